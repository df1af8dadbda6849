"""Sample weights w and an intercept, and the way back from the problem that holds them."""

from typing import Any, NamedTuple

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
    norm,
    ratio,
    restrict,
    root,
)
from admjax._precision import like
from admjax._pytree import pytree, static
from admjax.operators import Operator
from admjax.operators.weighted import across, each_column

# An entry of x may move by up to this many roundings, to find an intercept that can be stored.
NUDGES = 2048


class Origin(NamedTuple):
    """What was subtracted from each row of A, and from b, before they were rounded."""

    row: Any
    level: Any


@pytree
class Samples:
    """What the user asked for, and what `canonical` then took from A and b for an intercept.

    The mean of Ax is `shift`·x + `mean` @ x, and `level` adds up to the centre of b. If x has
    gained free entries, `unpadded` is its shape without them. The shape of the intercept is
    `tasks`, and None if there is none.
    """

    weights: Any
    tasks: Shape | None = static()
    origin: Origin | None = None
    mean: Operator | None = None
    shift: Array | None = None
    level: Any = None
    unpadded: Shape = static(default=())

    @property
    def has_intercept(self) -> bool:
        return self.tasks is not None

    @property
    def scale(self) -> Array:
        """√w, with 1 for a weight at fault, so that nothing else is blamed for it."""
        return root(jnp.where(self._valid, self.weights, 1))

    def intercept(self, x: Array, signal: Array) -> tuple[Array, Array, Array]:
        """The intercept for x and its `signal`, its rounding, and any other error."""
        assert self.mean is not None
        rest, terms = restrict(self.mean.apply(x), x), [self.level]
        products = each_column(exact_products, bool(self.tasks))
        if self.shift is not None:
            terms.append(
                -products(self.shift, x.ravel()[: self.shift.size].reshape(self.shift.shape))
            )
        if self.origin is not None and self.origin.row is not None:
            terms.append(-products(like(self.origin.row, x), signal))
        if self.origin is not None and self.origin.level is not None:
            terms.append(like(self.origin.level, x)[None])
        c, rounding = each_column(_rounded_once, bool(self.tasks))(jnp.concatenate([*terms, -rest]))
        return c, rounding, ROUNDINGS * epsilon(x) * jnp.abs(rest[0])

    def nudged(self, x: Array, signal: Array, A: Operator) -> Array:
        """Move one entry of x by a few roundings, so that the intercept is hardly rounded.

        Beside a column of timestamps the intercept is huge, and one rounding of it would spoil
        every prediction. Each rounding of that column's entry moves it by about as much, though.
        """
        assert self.origin is not None
        c, rounding, _ = self.intercept(x, signal)
        row = like(self.origin.row, x)
        j, moves = jnp.argmax(jnp.abs(row * signal)), jnp.arange(2 * NUDGES + 1, dtype=x.dtype)
        moves, spacing = moves - NUDGES, jnp.spacing(jnp.abs(c))
        unit = jnp.zeros_like(x).at[j].set(jnp.spacing(x[j]))
        misses = rounding - moves * (row[j] * unit[j])
        misses -= spacing * jnp.round(ratio(misses, spacing))
        harms = (norm(self.scale) * misses) ** 2 + (moves * norm(A.apply(unit))) ** 2
        return x + (x[j] != 0) * moves[jnp.argmin(harms)] * unit

    def weighted(self, c: Array) -> Array:
        """What a change c of the intercept takes from the residual."""
        return self.scale * jnp.broadcast_to(c, self.scale.shape)

    def dual(self, y: Array) -> Array:
        """Give y the units of the user's residual."""
        if self.has_intercept:
            y = each_column(across, bool(self.tasks))(y, self.scale)
        return self.scale * y

    def faults(self) -> dict[str, Array]:
        """Map each complaint about the weights to whether it applies."""
        wrong = "`sample_weight` is negative, NaN or Inf. Pass finite values that are at least 0."
        empty = "`sample_weight` is all zero. Give at least one measurement a positive weight."
        return {wrong: ~jnp.all(self._valid), empty: jnp.all(self.weights == 0)}

    @property
    def _valid(self) -> Array:
        return (self.weights >= 0) & jnp.isfinite(self.weights)


def _rounded_once(terms: Array) -> tuple[Array, Array]:
    """Their sum, and what its rounding leaves out."""
    bound = 2 * jax.lax.stop_gradient(jnp.sum(magnitude(terms)))
    coarse, fine = accurate_sum(terms, restrict((1 + 1j) * bound, terms))
    total = coarse + fine
    return total, (coarse - total) + fine
