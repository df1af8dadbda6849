"""The fidelity that is quadratic for small residuals, and linear for outliers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_real
from admjax._numerics import abs2, clip, inner, magnitude, ratio, real_product
from admjax._precision import promoting
from admjax._pytree import assign, pytree
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Step, negative_or_not_finite


@pytree
class Huber(Fidelity):
    """Charge Σ h(rᵢ) / mu, where h(r) is |r|²/2 up to `threshold`, and linear beyond it.

    >>> A, b = [[1.0], [1.0], [1.0]], [2.0, 2.0, 90.0]
    >>> admjax.solve(A, b, admjax.L1(), admjax.Huber(0.5, threshold=1.0)).x.round(2).tolist()
    [2.25]
    """

    mu: Array
    threshold: Array

    separable = True
    smooth = True

    def __init__(self, mu: Any, threshold: Any) -> None:
        assign(self, mu=as_real("mu", mu), threshold=as_real("threshold", threshold))

    def value(self, x: Array) -> Array:
        inlier = clip(x, self.threshold)
        return ratio(inner(inlier, x - inlier / 2), self.mu)

    @promoting
    def prox(self, x: Array, step: Step) -> Array:
        shrunk = x * (self.mu / (self.mu + step))
        linear = magnitude(shrunk) > self.threshold
        return jnp.where(linear, x - step * self.slope(x), shrunk)

    @promoting
    def prox_dual(self, z: Array, step: Step) -> Array:
        inside = clip(z * (1 / (1 + step * self.mu)), ratio(self.threshold, self.mu))
        return jnp.where(self.mu > 0, inside, z)

    def conjugate(self, y: Array) -> Array:
        return inner(y, self.mu * y) / 2

    def dual_norm(self, y: Array) -> Array:
        return ratio(self.mu * jnp.max(magnitude(y)), self.threshold)

    def fenchel_gap(self, r: Array, y: Array) -> Array:
        inlier = clip(r, self.threshold)
        miss = inlier - self.mu * y
        terms = abs2(miss) / 2 + real_product(miss, r - inlier)
        return jnp.abs(ratio(jnp.sum(terms), self.mu, inner(y, r)))

    def radius(self) -> Array:
        return jnp.where(self.mu > 0, jnp.inf, self.mu)

    @promoting
    def slope(self, r: Array) -> Array:
        return jnp.where(self.mu > 0, clip(r, self.threshold) * ratio(1, self.mu), r)

    def faults(self) -> dict[str, Array]:
        message = "`threshold` must be positive and finite. For no threshold, use Squares."
        wrong = ~jnp.all((self.threshold > 0) & jnp.isfinite(self.threshold))
        return negative_or_not_finite("mu", self.mu) | {message: wrong}
