"""Total variation: a norm of the differences between neighbours."""

from typing import Any

import numpy as np
from jax import Array

from admjax._inputs import as_axes, as_integers, as_real
from admjax._pytree import assign, pytree, static
from admjax.operators import Differences
from admjax.problem.functions import Step
from admjax.problem.regularizer import (
    Regularizer,
    Term,
    prox_by_terms,
    through_basis,
    value_by_terms,
)
from admjax.problem.regularizers.groups import GroupL2
from admjax.problem.regularizers.l1 import L1
from admjax.problem.regularizers.weights import fit_weights


@pytree
class TV(Regularizer):
    """The total variation of an N-D array, by forward differences with no wrap-around.

    Args:
        isotropic: Sum the 2-norm of the gradient at each pixel. Otherwise, its 1-norm.
        nonneg: Keep x real and at least 0.
        axes: The axes to take differences along. By default, all but `channel_axis`.
        channel_axis: An axis, such as colour, whose entries share one 2-norm, and so their edges.
        weights: w ≥ 0, which multiplies each pixel's norm. It has no axis for the channels.

    >>> steps = admjax.solve(ops.Identity(4), [0, 0, 4, 4], admjax.TV(), admjax.Squares(2.0))
    >>> steps.x.round(2).tolist()
    [1.0, 1.0, 3.0, 3.0]
    """

    weights: Array | None
    isotropic: bool = static()
    nonneg: bool = static()
    axes: tuple[int, ...] | None = static()
    channel_axis: int | None = static()

    def __init__(
        self,
        isotropic: bool = True,
        nonneg: bool = False,
        *,
        axes: Any = None,
        channel_axis: int | None = None,
        weights: Any = None,
    ) -> None:
        if channel_axis is not None:
            (channel_axis,) = as_integers("channel_axis", [channel_axis])
        assign(
            self,
            weights=None if weights is None else as_real("weights", weights),
            isotropic=bool(isotropic),
            nonneg=bool(nonneg),
            axes=None if axes is None else as_integers("axes", axes),
            channel_axis=channel_axis,
        )

    real = property(lambda self: self.nonneg)  # type: ignore[assignment]

    def as_terms(self, shape: tuple[int, ...]) -> list[Term]:
        coupled = self.channel_axis is not None
        channels = as_axes(self.channel_axis, shape, "channel_axis") if coupled else ()
        others = [axis for axis in range(len(shape)) if axis not in channels]
        D = Differences(shape, axes=others if self.axes is None else self.axes)
        if set(D.axes) & set(channels):
            raise ValueError(f"`axes` holds `channel_axis`, {self.channel_axis}. Leave it out.")
        weights = fit_weights(self.weights, tuple(np.take(shape, others).tolist()), "the pixels")
        shared = (0,) * self.isotropic + tuple(1 + axis for axis in channels)
        norm = GroupL2(axis=shared, weights=weights) if shared else L1(weights)
        return through_basis(norm, D, shape, self.nonneg)

    def value(self, x: Array) -> Array:
        return value_by_terms(self, x)

    def prox(self, x: Array, step: Step) -> Array:
        return prox_by_terms(self, x, step)
