"""The record of how a solve went, in arrays of a fixed length."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._pytree import pytree

# Enough for a smooth plot, and short enough to cost a block of steps nothing.
LENGTH = 128


@pytree
class History:
    """How a solve with `history=True` went: an entry for each look at its error.

    A long run is thinned evenly. The last entry is the certified one of the `Solution`, and those
    before it are the method's estimates. Padding follows: −1 in `iterations`, and else NaN.

    Attributes:
        iterations: The steps taken so far.
        objective, gap, infeasibility: As in a `Solution`.

    >>> sol = admjax.lasso([[1.0, 2.0]], [4.0], mu=2.0, history=True)
    >>> seen = sol.history.iterations >= 0
    >>> print(sol.history.gap[seen][-1] == sol.gap)
    True
    """

    iterations: Array
    objective: Array
    gap: Array
    infeasibility: Array


def blank(dtype: Any) -> History:
    """Only padding."""
    return History(jnp.full(LENGTH, -1, jnp.int32), *jnp.full((3, LENGTH), jnp.nan, dtype))


def record(log: History | None, iterations: Array, figures: Array) -> History | None:
    """Add an entry, in place of any for the same iteration. If need be, drop the most crowded."""
    if log is None:
        return None
    times, places = log.iterations, jnp.arange(LENGTH)
    place = jnp.sum((times >= 0) & (times < iterations))
    dropped = jnp.where(place == LENGTH, 1 + jnp.argmin(times[2:] - times[:-2]), LENGTH)

    def add(column: Array, entry: Array) -> Array:
        column = jnp.where(places < dropped, column, jnp.roll(column, -1))
        return jnp.where(places == jnp.minimum(place, LENGTH - 1), entry, column)

    return jax.tree.map(add, log, History(iterations, *figures))
