"""The lasso's fidelity: least squares."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_real
from admjax._numerics import inner, ratio
from admjax._precision import promoting
from admjax._pytree import assign, pytree
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Step, negative_or_not_finite


@pytree
class Squares(Fidelity):
    """Charge ‖Ax − b‖₂² / (2 mu).

    >>> admjax.solve([[1.0, 2.0]], [4.0], admjax.L1(), admjax.Squares(2.0)).x.round(2).tolist()
    [0.0, 1.5]
    """

    mu: Array

    isotropic = True
    smooth = True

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

    def faults(self) -> dict[str, Array]:
        return negative_or_not_finite("mu", self.mu)
