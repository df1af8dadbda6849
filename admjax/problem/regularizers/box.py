"""Bounds on x."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._frames import in_order, labels_of, with_labels
from admjax._inputs import as_inexact, as_real
from admjax._precision import like
from admjax._pytree import assign, is_concrete, pytree, replace
from admjax.problem.functions import Step
from admjax.problem.regularizer import Regularizer, Term
from admjax.problem.regularizers.weights import fit_weights

EMPTY = (
    "`lower` is above `upper`, or a bound is NaN or leaves no finite x. "
    "Pass lower ≤ upper, with -inf or inf where there is no bound."
)


@pytree
class Box(Regularizer):
    """Keep x real, with lower ≤ x ≤ upper. The bounds broadcast to x, and may be infinite.

    >>> bounded = admjax.L1() + admjax.Box(0, 1.5)
    >>> admjax.solve([[1.0, 2.0]], [4.0], bounded, admjax.Exact()).x.round(1).tolist()
    [1.0, 1.5]
    """

    lower: Array
    upper: Array

    real = True
    separable = True

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        lower, upper = as_real("lower", lower), as_real("upper", upper)
        if (axes := labels_of(lower)) and labels_of(upper):
            upper = with_labels(in_order("`upper`", upper, 0, axes[0], "`lower`"), lower)
        try:
            np.broadcast_shapes(lower.shape, upper.shape)
        except ValueError:
            raise ValueError(
                f"`lower` has shape {lower.shape} and `upper` has shape {upper.shape}. "
                "Both must broadcast to the shape of x."
            ) from None
        if is_concrete((lower, upper)) and _is_empty(np.asarray(lower), np.asarray(upper)):
            raise ValueError(EMPTY)
        assign(self, lower=lower, upper=upper)

    def as_terms(self, shape: tuple[int, ...]) -> list[Term]:
        names = "lower", "upper"
        bounds = {n: fit_weights(getattr(self, n), shape, "the entries of x", n) for n in names}
        return [Term(replace(self, **bounds))]

    def value(self, x: Array) -> Array:
        return jnp.zeros((), as_inexact("x", x).real.dtype)

    def prox(self, x: Array, step: Step) -> Array:
        x = as_inexact("x", x).real
        lower, upper = self._bounds(x)
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def faults(self) -> dict[str, Array]:
        return {EMPTY: _is_empty(*jnp.broadcast_arrays(self.lower, self.upper))}

    def normal(self, x: Array, z: Array) -> Array:
        """The part of z that pushes x against a bound."""
        lower, upper = self._bounds(x)
        return jnp.where(jnp.where(z > 0, x >= upper, x <= lower), z, 0)

    def support(self, z: Array) -> tuple[Array, Array]:
        """The most that ⟨z, x⟩ can be over the entries that have a bound, and the rest of z."""
        lower, upper = self._bounds(z)
        bound = jnp.where(z > 0, upper, lower)
        endless = jnp.isinf(bound)
        return jnp.sum(z * jnp.where(endless, 0, bound)), jnp.where(endless, z, 0)

    def intersection(self, other: "Box") -> "Box":
        """The x that both allow, for boxes with as many axes."""
        return Box(jnp.maximum(self.lower, other.lower), jnp.minimum(self.upper, other.upper))

    def _bounds(self, x: Array) -> list[Array]:
        return [jnp.broadcast_to(like(bound, x), x.shape) for bound in (self.lower, self.upper)]


def _is_empty(lower: Any, upper: Any) -> Any:
    return ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all()
