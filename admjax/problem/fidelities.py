"""The ways to charge for the residual r = b − Ax. A parameter of zero always means r = 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._derivatives import implicit
from admjax._inputs import as_real
from admjax._numerics import (
    accurate_norm,
    clip,
    epsilon,
    inner,
    magnitude,
    norm,
    ratio,
    real_product,
    root,
    shrink,
)
from admjax._precision import promoting
from admjax._pytree import assign, pytree
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Step, negative_or_not_finite

# Newton's method gains a factor of two or more a step, far from the root, and then doubles digits.
MAX_ROOT_STEPS = 60


class BuiltIn(Fidelity):
    """One whose conjugate is known, and whose only constraint is its `radius`."""

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.real.dtype)

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), y.real.dtype)

    def charge(self, r: Array, y: Array) -> Array:
        return -self.conjugate(y)

    def excess(self, r: Array) -> Array:
        return jnp.maximum(norm(r) - self.radius(), 0)


@pytree
class Exact(BuiltIn):
    """Require Ax = b.

    >>> admjax.solve([[1.0, 2.0]], [4.0], admjax.L1(), admjax.Exact()).x.round(3).tolist()
    [0.0, 2.0]
    """

    separable = True
    isotropic = True
    constrains = True

    def prox(self, x: Array, step: Step) -> Array:
        return jnp.zeros_like(x)

    def prox_dual(self, z: Array, step: Step) -> Array:
        return z

    def dual_curvature(self) -> float:
        return 0.0

    def radius(self) -> float:
        return 0.0

    def slope(self, r: Array) -> Array:
        return r

    def implied_residual(self, y: Array, r: Array) -> Array:
        return jnp.zeros_like(r)

    def solve_dual(self, r: Array, curvature: Array, outside: Array) -> tuple[Array, Array]:
        return r * ratio(1, curvature), jnp.zeros_like(outside)


@pytree
class Ball(BuiltIn):
    """Require ‖Ax − b‖₂ ≤ delta.

    >>> admjax.solve([[1.0, 2.0]], [4.0], admjax.L1(), admjax.Ball(1.0)).x.round(2).tolist()
    [0.0, 1.5]
    """

    delta: Array

    isotropic = True
    constrains = True

    def __init__(self, delta: Any) -> None:
        assign(self, delta=as_real("delta", delta))

    def prox(self, x: Array, step: Step) -> Array:
        return clip(x, self.delta, norm(x))

    def prox_dual(self, z: Array, step: Step) -> Array:
        if jnp.ndim(step):
            curvature = jnp.asarray(1 / step)
            return self.solve_dual(z * curvature, curvature, jnp.zeros_like(self.delta))[0]
        return shrink(z, step * self.delta, norm(z))

    def conjugate(self, y: Array) -> Array:
        return self.delta * norm(y)

    def fenchel_gap(self, r: Array, y: Array) -> Array:
        """δ‖y‖ − Re(y*r), as the parts due to the length of r and to its direction."""
        size, length = accurate_norm(r), norm(y)
        miss = r - y * ratio(size, length)
        slack = jnp.where(self.delta > 0, jnp.abs(self.delta - size), -size)
        return length * jnp.abs(slack + ratio(inner(miss, miss), 2 * size))

    def radius(self) -> Array:
        return self.delta

    def slope(self, r: Array) -> Array:
        return self.prox_dual(r, 1.0)

    def implied_residual(self, y: Array, r: Array) -> Array:
        size = norm(y)
        return jnp.where(size > 0, y * ratio(self.delta, size), self.prox(r, 1.0))

    def solve_dual(self, r: Array, curvature: Array, outside: Array) -> tuple[Array, Array]:
        # y = t·r/(1 + t·curvature), for the t at which the residual y/t has norm delta.
        energy = real_product(r, r)
        room = self.delta**2 - outside**2 - jnp.sum(jnp.where(curvature > 0, 0, energy))
        shares = ratio(jnp.where(curvature > 0, energy, 0), jnp.maximum(room, 0))
        t = _unit_norm_root(shares, curvature)
        return r * jnp.where(room > 0, t / (1 + t * curvature), ratio(1, curvature)), t

    def faults(self) -> dict[str, Array]:
        return negative_or_not_finite("delta", self.delta)


def _unit_norm_root(shares: Array, curvature: Array) -> Array:
    """Find the least t ≥ 0 with Σ shares/(1 + t·curvature)² ≤ 1.

    The inverse square root of that sum is concave in t, so Newton's method climbs from 0 without
    overshooting (Moré and Sorensen's trust-region iteration).
    """
    frozen = jax.lax.stop_gradient((shares, curvature))

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        count, before, t = carry
        return (count < MAX_ROOT_STEPS) & (t - before > epsilon(t) ** 0.5 * t)

    zero = jnp.zeros_like(jnp.sum(frozen[0] * frozen[1]))
    _, _, t = while_loop(
        unsettled,
        lambda c: (c[0] + 1, c[2], c[2] + _newton_move(frozen, c[2])),
        (zero, zero - 1, zero),
    )
    return implicit(_newton_move, (shares, curvature), t)


def _newton_move(given: tuple[Array, Array], t: Array) -> Array:
    shares, curvature = given
    damping = 1 / (1 + t * curvature)
    terms = shares * damping**2
    total = jnp.sum(terms)
    decay = jnp.sum(ratio(terms, total) * damping * curvature)
    return jnp.maximum(ratio(root(total) - 1, decay), -t)


@pytree
class Squares(BuiltIn):
    """Charge ‖Ax − b‖₂² / (2 mu).

    >>> admjax.solve([[1.0, 2.0]], [4.0], admjax.L1(), admjax.Squares(2.0)).x.round(2).tolist()
    [0.0, 1.5]
    """

    mu: Array

    isotropic = True

    def __init__(self, mu: Any) -> None:
        assign(self, mu=as_real("mu", mu))

    def value(self, x: Array) -> Array:
        return ratio(inner(x, x), 2 * self.mu)

    @promoting
    def prox(self, x: Array, step: Step) -> Array:
        return x * (self.mu / (self.mu + step))

    @promoting
    def prox_dual(self, z: Array, step: Step) -> Array:
        return z * (1 / (1 + step * self.mu))

    def conjugate(self, y: Array) -> Array:
        return inner(y, self.mu * y) / 2

    def fenchel_gap(self, r: Array, y: Array) -> Array:
        miss = r - self.mu * y
        return jnp.abs(inner(miss, jnp.where(self.mu > 0, miss * ratio(0.5, self.mu), y)))

    def dual_curvature(self) -> Array:
        return self.mu

    def radius(self) -> Array:
        return jnp.where(self.mu > 0, jnp.inf, self.mu)

    def slope(self, r: Array) -> Array:
        return r * ratio(1, self.mu, 1.0)

    def implied_residual(self, y: Array, r: Array) -> Array:
        return self.mu * y

    def solve_dual(self, r: Array, curvature: Array, outside: Array) -> tuple[Array, Array]:
        return r * ratio(1, self.mu + curvature), ratio(1, self.mu)

    def faults(self) -> dict[str, Array]:
        return negative_or_not_finite("mu", self.mu)


@pytree
class Absolute(BuiltIn):
    """Charge ‖Ax − b‖₁ / nu, which lets a few measurements be wrong by any amount.

    >>> A, b = [[1.0], [1.0], [1.0]], [2.0, 2.0, 90.0]
    >>> admjax.solve(A, b, admjax.L1(), admjax.Absolute(0.5)).x.round(2).tolist()
    [2.0]
    """

    nu: Array

    separable = True

    def __init__(self, nu: Any) -> None:
        assign(self, nu=as_real("nu", nu))

    def value(self, x: Array) -> Array:
        return ratio(jnp.sum(magnitude(x)), self.nu)

    def prox(self, x: Array, step: Step) -> Array:
        return jnp.where(self.nu > 0, shrink(x, ratio(step, self.nu)), 0)

    def prox_dual(self, z: Array, step: Step) -> Array:
        return jnp.where(self.nu > 0, clip(z, ratio(1, self.nu)), z)

    def fenchel_gap(self, r: Array, y: Array) -> Array:
        return jnp.abs(jnp.sum(magnitude(r) * ratio(1, self.nu) - real_product(y, r)))

    def charge(self, r: Array, y: Array) -> Array:
        return self.value(r)

    def dual_norm(self, y: Array) -> Array:
        return self.nu * jnp.max(magnitude(y))

    def radius(self) -> Array:
        return jnp.where(self.nu > 0, jnp.inf, self.nu)

    def slope(self, r: Array) -> Array:
        return jnp.where(self.nu > 0, ratio(r, self.nu * magnitude(r)), r)

    def implied_residual(self, y: Array, r: Array) -> Array:
        direction = self.nu * y
        on_edge = magnitude(direction) >= 1 - 4 * epsilon(y)
        return jnp.where(on_edge, direction * jnp.maximum(real_product(direction, r), 0), 0)

    def faults(self) -> dict[str, Array]:
        return negative_or_not_finite("nu", self.nu)
