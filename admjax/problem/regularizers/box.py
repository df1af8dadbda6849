"""Bounds on x, alone or on top of another regularizer."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from admjax._inputs import as_inexact, as_real
from admjax._numerics import norm, ratio
from admjax._precision import like
from admjax._pytree import assign, is_concrete, pytree, replace
from admjax.problem.functions import Step
from admjax.problem.regularizer import Parts, Regularizer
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
    is_indicator = True

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        lower, upper = as_real("lower", lower), as_real("upper", upper)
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

    def parts(self, shape: tuple[int, ...]) -> Parts:
        names = "lower", "upper"
        bounds = {n: fit_weights(getattr(self, n), shape, "the entries of x", n) for n in names}
        return Parts(replace(self, **bounds))

    def value(self, x: Array) -> Array:
        return jnp.zeros((), as_inexact("x", x).real.dtype)

    def prox(self, x: Array, step: Step) -> Array:
        x = as_inexact("x", x).real
        lower, upper = self._bounds(x)
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def prox_dual(self, z: Array, step: Step) -> Array:
        inside = self.prox(z / step, 1.0)
        return jnp.where(inside == z / step, 0, z - step * inside)

    def faults(self) -> dict[str, Array]:
        return {EMPTY: _is_empty(*jnp.broadcast_arrays(self.lower, self.upper))}

    def dual_radius(self) -> float:
        return 0.0

    def nearest_subgradient(self, x: Array, z: Array) -> Array:
        lower, upper = self._bounds(x)
        return jnp.where(jnp.where(z > 0, x >= upper, x <= lower), z, 0)

    def envelope(self, x: Array, z: Array) -> Array:
        return -self.support(self.nearest_subgradient(x, z))[0]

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


@pytree
class Bounded(Regularizer):
    """A sum over entries, inside a box. Each entry's prox is then its own, clipped."""

    function: Regularizer
    box: Box

    real = True
    separable = True

    def value(self, x: Array) -> Array:
        return self.function.value(x)

    def prox(self, x: Array, step: Step) -> Array:
        return self.box.prox(self.function.prox(x, step), step)

    def faults(self) -> dict[str, Array]:
        return self.function.faults() | self.box.faults()

    def dual_radius(self) -> Array | float | None:
        return self.function.dual_radius()

    def known_domain(self) -> Regularizer:
        return self.box

    def nearest_subgradient(self, x: Array, z: Array) -> Array:
        own = self.function.nearest_subgradient(x, z)
        return own + self.box.nearest_subgradient(x, z - own)

    def envelope(self, x: Array, z: Array) -> Array:
        # A short step from x leaves the box where a bound holds it, and says how hard it pulls.
        x, z, held = stop_gradient((x, z, self.function))
        step = 1e-3 * ratio(norm(x), norm(z), 1.0)
        return self.function.value(x) + self.box.envelope(
            x, (held.prox(x + step * z, step) - x) / step
        )
