"""Sample weights w and an intercept, and the way back from the problem that holds them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._inputs import Shape
from admjax._numerics import (
    ROUNDINGS,
    accurate_sum,
    epsilon,
    exact_products,
    magnitude,
    restrict,
    root,
)
from admjax._pytree import pytree, static
from admjax.operators import Operator
from admjax.operators.weighted import across


@pytree
class Samples:
    """What the user asked for, and what `canonical` then took from A and b for an intercept.

    The mean of Ax is `shift`·x + `mean` @ x, and `level` adds up to the mean of b. If x has gained
    free entries, `unpadded` is its shape without them.
    """

    weights: Any
    has_intercept: bool = static()
    mean: Operator | None = None
    shift: Array | None = None
    level: Any = None
    unpadded: Shape = static(default=())

    @property
    def scale(self) -> Array:
        """√w, with 1 for a weight at fault, so that nothing else is blamed for it."""
        return root(jnp.where(self._valid, self.weights, 1))

    def intercept(self, x: Array) -> tuple[Array, Array]:
        """Return the intercept that goes with x, and its rounding."""
        assert self.mean is not None
        rest = restrict(self.mean.apply(x), x)
        products = [] if self.shift is None else [-exact_products(self.shift, x)]
        terms = jnp.concatenate([self.level, -rest, *products])
        bound = 2 * jax.lax.stop_gradient(jnp.sum(magnitude(terms)))
        coarse, fine = accurate_sum(terms, restrict((1 + 1j) * bound, x))
        c = coarse + fine
        return c, jnp.abs((c - coarse) - fine) + ROUNDINGS * epsilon(x) * jnp.abs(rest[0])

    def dual(self, y: Array) -> Array:
        """Give y the units of the user's residual."""
        return self.scale * (across(y, self.scale) if self.has_intercept else y)

    def faults(self) -> dict[str, Array]:
        """Map each complaint about the weights to whether it applies."""
        wrong = "`sample_weight` is negative, NaN or Inf. Pass finite values that are at least 0."
        empty = "`sample_weight` is all zero. Give at least one measurement a positive weight."
        return {wrong: ~jnp.all(self._valid), empty: jnp.all(self.weights == 0)}

    @property
    def _valid(self) -> Array:
        return (self.weights >= 0) & jnp.isfinite(self.weights)
