"""Gathers and scatters, which XLA runs with no code to mend their indices."""

import jax.numpy as jnp
from jax import Array, lax


def take(x: Array, indices: Array) -> Array:
    """Return `x[indices]`. An index that is out of range reads the nearer end."""
    others = tuple(range(indices.ndim, indices.ndim + x.ndim - 1))
    axes = lax.GatherDimensionNumbers(others, collapsed_slice_dims=(0,), start_index_map=(0,))
    return lax.gather(x, indices[..., None], axes, (1, *x.shape[1:]), mode="clip")


def sum_into(indices: Array, terms: Array, size: int) -> Array:
    """Add each term to a vector of zeros, at its index. One that is out of range is dropped."""
    axes = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter_add(jnp.zeros(size, terms.dtype), indices[:, None], terms, axes, mode="drop")


def places_of(chosen: Array, count: int) -> tuple[Array, Array]:
    """Put the indices that are `chosen` in `count` slots, and return those and each entry's slot.

    A slot that is left over holds len(chosen).
    """
    n, slots = len(chosen), jnp.cumsum(chosen, dtype=jnp.int32) - 1
    places = jnp.full(count, n, jnp.int32).at[jnp.where(chosen, slots, count)]
    return places.set(lax.iota(jnp.int32, n), mode="drop"), slots
