"""The constraint that x fits the measurements exactly."""

import jax.numpy as jnp
from jax import Array

from admjax._pytree import pytree
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Step


@pytree
class Exact(Fidelity):
    """Require Ax = b.

    >>> admjax.solve([[1.0, 2.0]], [4.0], admjax.L1(), admjax.Exact()).x.round(3).tolist()
    [0.0, 2.0]
    """

    separable = True
    isotropic = True
    constrains = True

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.real.dtype)

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), y.real.dtype)

    def prox(self, x: Array, step: Step) -> Array:
        return jnp.zeros_like(x)

    def prox_dual(self, z: Array, step: Step) -> Array:
        return z

    def dual_curvature(self) -> float:
        return 0.0

    def radius(self) -> float:
        return 0.0
