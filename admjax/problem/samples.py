"""Sample weights w and an intercept c, as a change to A and b: both are centred, and scaled by √w.

The residual becomes √w·(b − Ax − c), at the c that is best for least squares.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import accurate_sum, epsilon, exact_products, magnitude, restrict, root
from admjax._pytree import pytree, replace
from admjax.operators import Operator
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Step

# What a plain weighted mean may be off by, in roundings.
MEAN_ROUNDING = 4


@pytree
class Samples:
    """The weights and, with an intercept, the mean of Ax: `shift`·x + `mean` @ x."""

    weights: Array
    mean: Operator | None = None
    shift: Array | None = None

    @property
    def scale(self) -> Array:
        """√w, with 1 for a weight at fault, so that nothing else is blamed for it."""
        return root(jnp.where(self._valid, self.weights, 1))

    def intercept(self, x: Array, level: Array) -> tuple[Array, Array]:
        """Return the c that goes with x, and its rounding. `level` adds up to the mean of b."""
        assert self.mean is not None
        rest = restrict(self.mean.apply(x), x)
        products = [] if self.shift is None else [-exact_products(self.shift, x)]
        terms = jnp.concatenate([level, -rest, *products])
        bound = 2 * jax.lax.stop_gradient(jnp.sum(magnitude(terms)))
        coarse, fine = accurate_sum(terms, restrict((1 + 1j) * bound, x))
        c = coarse + fine
        return c, jnp.abs((c - coarse) - fine) + MEAN_ROUNDING * epsilon(x) * jnp.abs(rest[0])

    def faults(self) -> dict[str, Array]:
        """Map each complaint about the weights to whether it applies."""
        wrong = "`sample_weight` is negative, NaN or Inf. Pass finite values that are at least 0."
        empty = "`sample_weight` is all zero. Give at least one measurement a positive weight."
        return {wrong: ~jnp.all(self._valid), empty: jnp.all(self.weights == 0)}

    @property
    def _valid(self) -> Array:
        return (self.weights >= 0) & jnp.isfinite(self.weights)


@pytree
class Repeated(Fidelity):
    """Σ wᵢ·f(rᵢ), as a function of √w·r, for a sum over entries that is not isotropic.

    `scale` is √w, or any positive number where w is 0, since that entry is always zero.
    """

    function: Fidelity
    scale: Array

    separable = True
    constrains = property(lambda self: self.function.constrains)  # type: ignore[assignment]

    def value(self, x: Array) -> Array:
        return self._total(self.function.value, x)

    def prox(self, x: Array, step: Step) -> Array:
        return self.scale * self.function.prox(x / self.scale, step)

    def prox_dual(self, z: Array, step: Step) -> Array:
        return self.scale * self.function.prox_dual(z / self.scale, step)

    def conjugate(self, y: Array) -> Array | None:
        known = self.function.conjugate(y) is not None
        return self._total(self.function.conjugate, y) if known else None

    def dual_norm(self, y: Array) -> Array:
        return self.function.dual_norm(y / self.scale)

    def fenchel_gap(self, r: Array, y: Array) -> Array:
        return self._total(self.function.fenchel_gap, r, y)

    def radius(self) -> Array:
        return self.function.radius() * jnp.max(self.scale)

    def slope(self, r: Array) -> Array:
        return self.scale * self.function.slope(r / self.scale)

    def implied_residual(self, y: Array, r: Array) -> Array:
        return self.scale * self.function.implied_residual(y / self.scale, r / self.scale)

    def faults(self) -> dict[str, Array]:
        return self.function.faults()

    def _total(self, f: Callable[..., Any], *arrays: Array) -> Array:
        terms = jax.vmap(f)(*((a / self.scale).reshape(-1, 1) for a in arrays))
        return jnp.sum(self.scale.ravel() ** 2 * terms)


def parameters(fidelity: Fidelity) -> Fidelity:
    """The part of a fidelity in which the members of a batch may differ."""
    return fidelity.function if isinstance(fidelity, Repeated) else fidelity


def with_parameters(fidelity: Fidelity, own: Fidelity) -> Fidelity:
    """Undo `parameters`."""
    return replace(fidelity, function=own) if isinstance(fidelity, Repeated) else own
