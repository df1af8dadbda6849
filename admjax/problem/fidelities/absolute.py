"""The ℓ1 fidelity, for measurements with outliers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_real
from admjax._numerics import ROUNDINGS, clip, epsilon, magnitude, ratio, real_product, shrink
from admjax._pytree import assign, pytree
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Step, negative_or_not_finite


@pytree
class Absolute(Fidelity):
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

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), y.real.dtype)

    def fenchel_gap(self, r: Array, y: Array) -> Array:
        return jnp.abs(jnp.sum(magnitude(r) * ratio(1, self.nu) - real_product(y, r)))

    def dual_norm(self, y: Array) -> Array:
        return self.nu * jnp.max(magnitude(y))

    def radius(self) -> Array:
        return jnp.where(self.nu > 0, jnp.inf, self.nu)

    def slope(self, r: Array) -> Array:
        return jnp.where(self.nu > 0, ratio(r, self.nu * magnitude(r)), r)

    def implied_residual(self, y: Array, r: Array) -> Array:
        direction = self.nu * y
        on_edge = magnitude(direction) >= 1 - ROUNDINGS * epsilon(y)
        return jnp.where(on_edge, direction * jnp.maximum(real_product(direction, r), 0), 0)

    def faults(self) -> dict[str, Array]:
        return negative_or_not_finite("nu", self.nu)
