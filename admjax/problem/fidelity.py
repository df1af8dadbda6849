"""The interface of a fidelity: a charge for r = b − Ax, whose gradient is the dual variable y."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import ROUNDINGS, clip, epsilon, inner, magnitude, median, norm, ratio
from admjax.problem.functions import Convex, project

# A residual counts as an outlier from this many times the typical measurement.
OUTLYING = 30


class Fidelity(Convex):
    """Subclass this as a pytree, with `value` and `prox`, to charge for r = b − Ax in your own way.

    It must be convex, zero at zero and nowhere negative. Each leaf is one number, or one for each
    member of a batch.

    >>> import dataclasses
    >>> @jax.tree_util.register_dataclass
    ... @dataclasses.dataclass(frozen=True)
    ... class Shortfall(admjax.Fidelity):
    ...     def value(self, r):
    ...         return jnp.sum(jnp.maximum(r, 0))
    ...     def prox(self, r, step):
    ...         return r - jnp.clip(r, 0, step)
    >>> admjax.solve([[2.0], [2.0]], [2.0, 6.0], admjax.L1(), Shortfall()).x.round(2).tolist()
    [3.0]
    """

    #: Whether F depends on ‖r‖₂ alone. With `solve_dual`, that allows an exact y-step.
    isotropic: bool = False
    #: Whether F is a constraint for every value of its parameter, and not a charge.
    constrains: bool = False
    #: Whether it is a sum over entries with a continuous `slope`, so that Newton's method applies.
    smooth: bool = False

    def given(self, b: Array) -> "Fidelity":
        """For a loss that depends on b itself, and not only on r: the loss for this b.

        It may hold arrays in the shape of b, and need not be zero at r = 0.
        """
        return self

    def conjugate(self, y: Array) -> Array | None:
        """F*(y), for a y whose `dual_norm` is at most 1. It makes the gap a strict bound."""
        return None

    def dual_norm(self, y: Array) -> Array:
        """The least factor by which y must be divided for F*(y) to be finite."""
        return jnp.zeros((), y.real.dtype)

    def fenchel_gap(self, r: Array, y: Array) -> Array:
        """F(r) + F*(y) − Re(y*r), for such a y. Where r is not allowed, its size."""
        conjugate = self.conjugate(y)
        assert conjugate is not None
        return jnp.abs(self.value(r) + conjugate - inner(y, r))

    def dual_curvature(self) -> Array | float | None:
        """The μ with F*(y) = μ‖y‖²/2, if F* is of that form, so that its steps are linear."""
        return None

    def radius(self) -> Array | float:
        """A bound on the ‖r‖₂ that is allowed. It lets a solve prove that no x is feasible."""
        return jnp.inf

    def slope(self, r: Array) -> Array:
        """A gradient of F at r or, where r is not allowed, a direction that leads out."""
        return jax.grad(self.value)(r).conj() + (r - project(self, r))

    def implied_residual(self, y: Array, r: Array) -> Array:
        """A residual near r at which y is a gradient. It is r, if y is one there."""
        if (mu := self.dual_curvature()) is not None:
            return mu * y
        step = ratio(norm(r), norm(y), 1.0)
        return self.prox(r + step * y, step)

    def solve_dual(self, r: Array, curvature: Array, outside: Array) -> tuple[Array, Array]:
        """Minimise F*(y) + Σ curvatureᵢ·|yᵢ|²/2 − Re(r*y), for an isotropic F.

        r goes on in further entries of zero curvature, whose norm is `outside`. Return y, and
        the factor that takes those entries of r to theirs of y.
        """
        mu: Any = self.dual_curvature()
        return r * ratio(1, mu + curvature), ratio(1, mu + jnp.zeros_like(outside))


def allows_all(F: Fidelity) -> Array | bool:
    """Tell whether every residual is allowed, so that any x is feasible."""
    return False if F.constrains else jnp.isinf(F.radius())


def outlier_level(F: Fidelity, b: Array) -> Array:
    """The size of a residual beyond which it is an outlier. With no outliers, it is 0."""
    sizes = magnitude(jax.lax.stop_gradient(b))
    return jnp.zeros((), sizes.dtype) if F.isotropic else OUTLYING * median(sizes, sizes > 0)


def may_trim(F: Fidelity) -> bool:
    """Tell whether F could have outliers, whose size makes no difference to its slope."""
    return not (F.isotropic or F.constrains)


def at_bound(F: Fidelity, r: Array, y: Array) -> Array:
    """Mark the entries of y that r holds at their bound, where F is linear, as on an outlier."""
    step = ratio(norm(y), norm(r := trimmed(F, r)), 1.0)
    slope = jax.jvp(lambda u: F.prox_dual(u, step), (y + step * r,), (y,))[1]
    return magnitude(slope) < epsilon(y) ** 0.5 * magnitude(y)


def trimmed(F: Fidelity, r: Array, level: Array | None = None) -> Array:
    """Shorten the outliers in r to `level`, wherever that leaves the slope of F as it is.

    How far out they lie then makes no difference to the answer, though it may be all of the cost.
    """
    if not may_trim(F):
        return r
    short = clip(r, outlier_level(F, r) if level is None else level)
    slope = F.slope(r)
    return jnp.where(
        magnitude(F.slope(short) - slope) <= ROUNDINGS * epsilon(r) * magnitude(slope), short, r
    )
