"""The undecimated wavelet transform: each level spreads its taps, and drops no samples."""

import jax.numpy as jnp
from jax import Array, lax

from admjax._programs import compiled
from admjax.transforms.filter_banks import filter_bank, weighted_sum


@compiled("name", "levels", "axes")
def decompose(x: Array, name: str, levels: int, axes: tuple[int, ...]) -> Array:
    """Return the approximation and then the details, coarsest first, along a new first axis."""
    details: list[Array] = []
    bands = x[None]
    for level in range(levels):
        for axis in reversed(axes):
            windows = _windows(bands, name, 2**level, axis + 1)
            bands = jnp.concatenate([weighted_sum(taps, windows) for taps in _taps(name)])
        bands, finer = bands[:1], bands[1:]
        details.insert(0, finer)
    return jnp.concatenate([bands, *details])


@compiled("name", "levels", "axes")
def reconstruct(y: Array, name: str, levels: int, axes: tuple[int, ...]) -> Array:
    """The adjoint of `decompose`, which also undoes it."""
    bands, (h, g) = y[:1], _taps(name)
    for level, details in zip(reversed(range(levels)), jnp.split(y[1:], levels), strict=True):
        bands = jnp.concatenate([bands, details])
        for axis in axes:
            halves = [jnp.split(w, 2) for w in _windows(bands, name, -(2**level), axis + 1)]
            bands = weighted_sum([*h, *g], [pair[i] for i in (0, 1) for pair in halves])
    return bands[0]


def _taps(name: str) -> list[list[float]]:
    """With twice the samples, each filter must pass half the energy."""
    return [[tap * 0.5**0.5 for tap in f] for f in filter_bank(name)]


def _windows(x: Array, name: str, stride: int, axis: int) -> list[Array]:
    """x[i + stride·(k − delay)] along `axis`, periodically, for each tap k."""
    n, count = x.shape[axis], len(filter_bank(name)[0])
    shifts = [(stride * (k - count // 2 + 1) + n // 2) % n - n // 2 for k in range(count)]
    before, after = -min(shifts), max(shifts)
    x = jnp.pad(x, [(before, after) if i == axis else (0, 0) for i in range(x.ndim)], "wrap")
    return [lax.slice_in_dim(x, before + s, before + s + n, 1, axis) for s in shifts]
