"""A matrix held as its nonzero entries, in slices of a fixed width from each column."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._indexing import sum_into, take
from admjax._inputs import Shape, aligned
from admjax._numerics import abs2
from admjax._precision import inexact_dtype, multiply, real_dtype
from admjax._programs import rounded_up
from admjax._pytree import pytree, replace, static
from admjax.operators.base import Columns, Operator, holding
from admjax.operators.matrices.reading import Compressed

# A slice is added up in registers, which halves the time of the adjoint. Its width is the largest
# of these that gives the average column this many slices, so padding adds at most a third.
WIDTHS = 1, 2, 4, 8
LEAST_SLICES = 3
# The number of slices is rounded up, to a multiple of a step that costs a product no time.
LEAST_STEP = 256
# Padding takes turns among this many rows past the last. In one, each addition would wait for the
# one before it, which makes a product twice as slow.
SPARE_ROWS = 8
# With this many entries a column, a product takes as long as about six FFTs.
LONG_COLUMNS = 32


@pytree
class Sparse(Operator):
    """`data` and `rows` have a row for each slice, and `owners` says which column it belongs to.

    The slices are in column order, and each column begins at its `starts`. Each place is held once.
    Padding is zero, and lies just outside the matrix.
    """

    data: Array
    rows: Array
    owners: Array
    starts: Array
    dims: tuple[int, int] = static()

    @property
    def in_shape(self) -> Shape:
        return self.dims[1:]

    @property
    def out_shape(self) -> Shape:
        return self.dims[:1]

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.data)

    @property
    def costly(self) -> bool:
        return self.data.size >= LONG_COLUMNS * self.dims[1]

    def apply(self, x: Array) -> Array:
        terms = multiply(self.data, take(x, self.owners)[:, None])
        return sum_into(self.rows.ravel(), terms.ravel(), self.dims[0] + SPARE_ROWS)[:-SPARE_ROWS]

    def adjoint(self, y: Array) -> Array:
        return self.column_sums(multiply(self.data.conj(), take(jnp.pad(y, (0, 1)), self.rows)))

    def squared(self) -> Operator:
        return replace(self, data=abs2(self.data))

    def column_set(self) -> Columns:
        loads = jnp.diff(self.starts).astype(np.float32) * (self.dims[1] / len(self.data))
        return Columns(self.column_sums(abs2(self.data)), jnp.fmax(loads, 1), self._restriction)

    def _restriction(self, index: Array) -> Callable[[int], Operator]:
        m, first = self.dims[0], take(self.starts, index)
        starts = _starts(take(self.starts, index + 1) - first)
        columns = _owners(starts, self._room(len(index)))
        places = jax.lax.iota(np.int32, len(columns)) + take(first - starts[:-1], columns)

        def leading(size: int) -> Operator:
            own, theirs = (a[: self._room(size)] for a in (columns, places))
            used, rows = (own < size)[:, None], take(self.rows, theirs)
            spare = jax.lax.iota(np.int32, rows.size).reshape(rows.shape) & (SPARE_ROWS - 1)
            entries = jnp.where(used, take(self.data, theirs), 0), jnp.where(used, rows, m + spare)
            return Sparse(*entries, own, starts[: size + 1], (m, size))

        return leading

    def _room(self, columns: int) -> int:
        """The slices that a restriction holds: as many as so many columns have on average."""
        return math.ceil(columns * len(self.data) / self.dims[1])

    def column_sums(self, terms: Array) -> Array:
        """Add up, for each column, terms in the shape of `data`."""
        # XLA's own sum along so short an axis is three times slower.
        first, *others = jnp.unstack(terms, axis=1)
        return sum_into(self.owners, sum(others, first), self.dims[1])

    def _matrix(self, dtype: np.dtype) -> Array:
        places = self.rows, self.owners[:, None]
        return jnp.zeros(self.dims, dtype).at[places].add(self.data, mode="drop")


@holding.register
def _(entries: Compressed) -> Sparse:
    (m, n), data = entries.shape, entries.data
    width = max(w for w in WIDTHS if w == 1 or w * LEAST_SLICES * n <= len(data))
    dtype = inexact_dtype(real_dtype(data), jnp.iscomplexobj(data))
    lengths = (entries.starts[1:] - entries.starts[:-1]).astype("int32")
    starts = _starts(-(-lengths // width))
    if isinstance(data, Array):
        count = rounded_up((len(data) + n * (width - 1)) // width, LEAST_STEP)
        shifts = take(width * starts - entries.starts, _owners(entries.starts, len(data)))
        places: Any = jax.lax.iota(shifts.dtype, len(data)) + shifts
    else:
        count = rounded_up(int(starts[-1]), LEAST_STEP)
        gaps = width * np.diff(starts[:-1], append=count) - lengths
        places = np.repeat(np.tile([True, False], n), np.c_[lengths, gaps].ravel())

    def laid_out(values: Any, padding: np.ndarray) -> Array:
        if isinstance(values, Array):
            blank = jnp.tile(padding, count * width // len(padding))
            padded = blank.at[places].set(values.astype(blank.dtype), mode="drop")
            return padded.reshape(count, width)
        copy = aligned((count * width,), padding.dtype)
        copy.reshape(-1, len(padding))[:] = padding
        copy[places] = values[: entries.starts[-1]]
        return jax.device_put(copy.reshape(count, width))

    data = laid_out(data, np.zeros(LEAST_STEP, dtype))
    rows = laid_out(entries.rows, m + np.arange(LEAST_STEP, dtype=np.int32) % SPARE_ROWS)
    columns, starts = jax.device_put((_owners(starts, count), starts))
    return Sparse(data, rows, columns, starts, (m, n))


def _starts(lengths: Any) -> Any:
    xp = jnp if isinstance(lengths, Array) else np
    return xp.pad(xp.cumsum(lengths, dtype=np.int32), (1, 0))


def _owners(starts: Any, count: int) -> Any:
    """The column of each of `count` items in column order. That of padding is past the last."""
    if isinstance(starts, Array):
        return jnp.cumsum(sum_into(starts[1:], jnp.ones_like(starts[1:]), count), dtype=np.int32)
    return np.repeat(np.arange(len(starts), dtype=np.int32), np.diff(starts, append=count))
