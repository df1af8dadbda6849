"""A matrix held as its nonzero entries."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._indexing import sum_into, take
from admjax._inputs import Shape, placed
from admjax._numerics import abs2
from admjax._precision import inexact_dtype, multiply, real_dtype
from admjax._pytree import pytree, replace, static
from admjax.operators._matrices import Compressed
from admjax.operators.base import Operator, holding

# Entries are dealt from this many runs in turn. In column order each addition waits for the one
# before it, which makes a product twice as slow.
STREAMS = 8
# The number of entries is rounded up, so that similar matrices share a compiled program: to one of
# this many sizes in each doubling, and to a multiple of a step that costs a product no time.
SIZES_PER_DOUBLING = 4
LEAST_STEP = 256


@pytree
class Sparse(Operator):
    """Coordinates and values, each place once. Padding lies outside the matrix, and is dropped.

    Before the entries were dealt, they were in column order, and each column began at its `starts`.
    """

    data: Array
    rows: Array
    columns: Array
    starts: Array
    dims: tuple[int, int] = static()

    restrictable = True

    @property
    def in_shape(self) -> Shape:
        return self.dims[1:]

    @property
    def out_shape(self) -> Shape:
        return self.dims[:1]

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.data)

    def apply(self, x: Array) -> Array:
        return sum_into(self.rows, multiply(self.data, take(x, self.columns)), self.dims[0])

    def adjoint(self, y: Array) -> Array:
        return sum_into(self.columns, multiply(self.data.conj(), take(y, self.rows)), self.dims[1])

    def squared(self) -> Operator:
        return replace(self, data=abs2(self.data))

    def column_energies(self) -> Array:
        return sum_into(self.columns, abs2(self.data), self.dims[1])

    def column_loads(self) -> Array:
        return jnp.diff(self.starts).astype(np.float32) * (self.dims[1] / len(self.data))

    def restriction(self, index: Array) -> Callable[[int], Operator]:
        run, first = np.int32(len(self.data) // STREAMS), take(self.starts, index)
        starts = jnp.pad(jnp.cumsum(take(self.starts, index + 1) - first, dtype=np.int32), (1, 0))
        columns = _columns(starts, self._room(len(index)))
        places = jax.lax.iota(np.int32, len(columns)) + take(first - starts[:-1], columns)
        places = jax.lax.rem(places, run) * STREAMS + jax.lax.div(places, run)
        values = jnp.where(columns < len(index), take(self.data, places), 0)
        entries = values, take(self.rows, places), columns

        def leading(size: int) -> Operator:
            data, rows, own = (_dealt(a[: self._room(size)]) for a in entries)
            return Sparse(data, rows, own, starts[: size + 1], (self.dims[0], size))

        return leading

    def _room(self, columns: int) -> int:
        """The entries that a restriction holds: as many as so many columns have on average."""
        return STREAMS * math.ceil(columns * len(self.data) / (STREAMS * self.dims[1]))

    def _matrix(self, dtype: np.dtype) -> Array:
        return jnp.zeros(self.dims, dtype).at[self.rows, self.columns].add(self.data, mode="drop")


@holding.register
def _(entries: Compressed) -> Sparse:
    (m, n), count = entries.shape, max(len(entries.data), 1)
    step = max(LEAST_STEP, (1 << count.bit_length() - 1) // SIZES_PER_DOUBLING)
    count += -count % step

    def laid_out(values: Any, padding: int, dtype: Any) -> Array:
        pad = jnp.pad if isinstance(values, Array) else np.pad
        padded = pad(values, (0, count - len(values)), constant_values=padding)
        if isinstance(padded, Array):
            return _dealt(padded).astype(dtype)
        return placed(padded.reshape(STREAMS, -1).T, np.dtype(dtype), (count,))

    data, starts = entries.data, entries.starts.astype("int32")
    data = laid_out(data, 0, inexact_dtype(real_dtype(data), jnp.iscomplexobj(data)))
    rows = laid_out(entries.rows, m, "int32")
    columns = laid_out(_columns(starts, count), n, "int32")
    return Sparse(data, rows, columns, jax.device_put(starts), (m, n))


def _columns(starts: Any, count: int) -> Any:
    """The column of each of `count` entries in column order. That of padding is past the last."""
    if isinstance(starts, Array):
        return jnp.cumsum(sum_into(starts[1:], jnp.ones_like(starts[1:]), count), dtype=np.int32)
    return np.repeat(np.arange(len(starts), dtype=np.int32), np.diff(starts, append=count))


def _dealt(values: Any) -> Any:
    return values.reshape(STREAMS, -1).T.ravel()
