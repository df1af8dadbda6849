"""The sum of the 2-norms of groups of entries."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._frames import in_order, labels_of, with_labels
from admjax._inputs import as_axes, as_indices, as_integers, as_numbers, as_real
from admjax._numerics import clip_factor, ratio, real_product, root, shrink
from admjax._precision import promoting
from admjax._pytree import assign, is_concrete, pytree, replace, static
from admjax.operators import Operator, as_operator
from admjax.problem.functions import Step
from admjax.problem.regularizer import (
    Cone,
    Regularizer,
    Term,
    prox_by_terms,
    through_basis,
    value_by_terms,
)
from admjax.problem.regularizers.weights import (
    charged,
    fit_weights,
    some_weights,
    weight_faults,
    where_held,
)

# An axis this short, such as a gradient's, is summed slice by slice. XLA fuses those additions with
# the work around them, which it does not do for a reduction: a step of TV takes half the time.
SHORT_AXIS = 4


@pytree
class GroupL2(Regularizer):
    """Σ w_g·‖x_g‖₂, which keeps or drops each group whole. Give `groups` or `axis`.

    Args:
        groups: An integer label for each entry. Groups may differ in size. Labels that are
            traced must count from 0.
        axis: Take the 2-norm along this axis, or these. `operators.columnwise` applies one A to
            every column of X, and `axis=1` then makes the columns share their support.
        weights: w ≥ 0, one for each group, in the order of the sorted labels. By default 1.
            A zero leaves its group free, and `inf` holds it at zero.
        basis: Group the entries of W @ x instead. A W that repeats entries makes groups overlap.
        nonneg: Keep x real and at least 0.

    >>> pairs = admjax.GroupL2(groups=[0, 0, 1])
    >>> admjax.solve([[3.0, 4.0, 4.5]], [25.0], pairs, admjax.Exact()).x.round(2).tolist()
    [3.0, 4.0, 0.0]
    """

    groups: Array | None
    weights: Array | None
    basis: Operator | None
    axis: int | tuple[int, ...] | None = static()
    num_groups: int = static()
    nonneg: bool = static(default=False)

    def __init__(
        self,
        groups: Any = None,
        axis: Any = None,
        weights: Any = None,
        basis: Any = None,
        *,
        nonneg: bool = False,
    ) -> None:
        if (groups is None) == (axis is None):
            raise ValueError("GroupL2 needs either `groups` or `axis`, and not both.")
        weights = None if weights is None else as_real("weights", weights)
        if labels_of(weights) and groups is not None:  # They are labelled by group.
            wanted = np.unique(groups)
            weights = np.asarray(in_order("`weights`", weights, 0, wanted, "the groups"))
        labels, count = (None, 0) if groups is None else _number_groups(groups, weights)
        basis = None if basis is None else as_operator(basis)
        axis = as_integers("axis", axis) if np.iterable(axis) else axis
        assign(self, groups=labels, weights=weights, basis=basis, axis=axis, num_groups=count)
        assign(self, nonneg=bool(nonneg))

    real = property(lambda self: self.nonneg)  # type: ignore[assignment]
    definite = property(lambda self: self.weights is None)  # type: ignore[assignment]

    def as_terms(self, shape: tuple[int, ...]) -> list[Term]:
        if self.basis is not None:
            norm = replace(self, basis=None, nonneg=False)
            return through_basis(norm, self.basis, shape, self.nonneg)
        if self.groups is not None and self.groups.shape != shape:
            raise ValueError(
                f"`groups` has shape {self.groups.shape}, but the entries have shape {shape}. "
                "Pass one label for each entry."
            )
        axis = None if self.axis is None else tuple(sorted(as_axes(self.axis, shape, "axis")))
        kept = (self.num_groups,) if axis is None else np.delete(shape, axis).tolist()
        weights = fit_weights(self.weights, tuple(kept), "the groups")
        return [Term(replace(self, weights=weights, axis=axis))]

    def value(self, x: Array) -> Array:
        if self.basis is not None:
            return value_by_terms(self, x)
        return jnp.sum(self._w * self._norms(x))

    @promoting
    def prox(self, x: Array, step: Step) -> Array:
        if self.basis is not None:
            return prox_by_terms(self, x, step)
        norms = self._norms(x := self._allowed(x))
        if jnp.ndim(step):
            weights = self._each_weight()
            return where_held(weights, 0, shrink(x, step * charged(weights), self._spread(norms)))
        factors = shrink(jnp.ones_like(norms), step * self._w, norms)
        return self._times(x, where_held(self.weights, 0, factors))

    @promoting
    def prox_dual(self, z: Array, step: Step) -> Array:
        pull = self._allowed(z)
        factors = where_held(self.weights, 1, clip_factor(self._inners(pull, pull), self._w))
        inside = self._times(pull, factors)
        return jnp.where(z > 0, inside, z) if self.nonneg else inside

    def dual_norm(self, z: Array) -> Array:
        return jnp.max(ratio(self._norms(self._allowed(z)), self._w))

    def dual_norms(self, z: Array) -> Array:
        return self._spread(ratio(self._norms(self._allowed(z)), self._w))

    @property
    def restrictable(self) -> bool:  # type: ignore[override]
        return self.axis is None or bool(np.min(self.axis) > 0)

    def restricted(self, index: Array) -> Regularizer:
        if self.groups is not None:
            return replace(self, groups=self.groups[index])
        return replace(self, weights=some_weights(self.weights, index))

    def fenchel_gap(self, x: Array, z: Array) -> Array:
        return jnp.sum(self._w * self._norms(x) - self._inners(z, x))

    def known_domain(self) -> Cone:
        return Cone(self.nonneg)

    def dual_radius(self) -> Array | float:
        return 1.0 if (weights := self._each_weight()) is None else weights

    def share_steps(self, values: Array) -> Array:
        means = ratio(self._norms(root(values)), self._norms(jnp.ones_like(values))) ** 2
        return jnp.where(self.dual_radius() == 0, values, self._spread(means))

    def faults(self) -> dict[str, Array]:
        found = weight_faults(self.weights)
        if self.groups is not None:
            message = "Traced `groups` must be labelled from 0, up to the number of weights."
            found[message] = jnp.any((self.groups < 0) | (self.groups >= self.num_groups))
        return found

    def _allowed(self, x: Array) -> Array:
        return Cone(self.nonneg).prox(x, 1.0)

    def _each_weight(self) -> Array | None:
        if self.weights is None:
            return None
        count = self.weights.shape if self.axis is not None else self.num_groups
        return self._spread(jnp.broadcast_to(self.weights, count))

    def _norms(self, x: Array) -> Array:
        return root(self._inners(x, x))

    def _inners(self, a: Array, b: Array) -> Array:
        """Re(a*b), within each group."""
        if self.groups is not None:
            terms = real_product(a, b).ravel()
            return jax.ops.segment_sum(terms, self.groups.ravel(), self.num_groups)
        if (axes := self._short_axes(a)) is None:
            return jnp.sum(real_product(a, b), self.axis)
        first, *rest = map(real_product, _slices(a, axes), _slices(b, axes))
        return sum(rest, first)

    def _times(self, x: Array, per_group: Array) -> Array:
        axes = self._short_axes(x)
        return x * (self._spread(per_group) if axes is None else _repeat(per_group, axes, x.shape))

    def _short_axes(self, x: Array) -> tuple[int, ...] | None:
        axes = () if self.axis is None else tuple(sorted(as_axes(self.axis, x.shape, "axis")))
        return axes if axes and all(0 < x.shape[axis] <= SHORT_AXIS for axis in axes) else None

    def _spread(self, per_group: Array) -> Array:
        if self.axis is None:
            return per_group[self.groups]
        return jnp.expand_dims(per_group, self.axis)

    @property
    def _w(self) -> Array | float:
        return charged(self.weights)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _repeat(values: Array, axes: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """Give `values` these short axes, which are in order."""
    return jnp.broadcast_to(jnp.expand_dims(values, axes), shape)


@_repeat.defjvp
def _(axes: tuple[int, ...], shape: tuple[int, ...], values: Any, moves: Any) -> Any:
    """In reverse mode a broadcast would be a reduction, and a stack is a sum of slices."""
    (move,) = moves
    for axis in axes:
        move = jnp.stack([move] * shape[axis], axis)
    return _repeat(*values, axes, shape), move


def _slices(x: Array, axes: tuple[int, ...]) -> list[Array]:
    """x at each place along these axes, which are in order."""
    return (
        [s for a in jnp.unstack(x, axis=axes[-1]) for s in _slices(a, axes[:-1])] if axes else [x]
    )


def _number_groups(groups: Any, weights: Any) -> tuple[Any, int]:
    """Relabel the groups 0, 1, …, and count them."""
    labels = as_numbers("groups", groups)
    if not jnp.issubdtype(labels.dtype, jnp.integer):
        raise TypeError(f"`groups` must hold integer labels, but has dtype {labels.dtype}.")
    if not is_concrete(labels):
        count = labels.size if weights is None or weights.ndim == 0 else len(weights)
        return as_indices(labels, count), count
    distinct, numbered = np.unique(np.asarray(labels), return_inverse=True)
    return with_labels(np.array(numbered, np.int32).reshape(labels.shape), labels), len(distinct)
