"""A matrix held as its nonzero entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import Shape, as_inexact
from admjax._numerics import abs2
from admjax._precision import multiply
from admjax._pytree import pytree, replace, static
from admjax.operators._indexing import sum_into, take
from admjax.operators._matrices import Coordinates
from admjax.operators.base import Operator, holding

# Entries are dealt from this many runs in turn. In row order each addition waits for the one
# before it, which makes a product twice as slow.
STREAMS = 8
# The number of entries is rounded up, so that similar matrices share a compiled program: to one of
# this many sizes in each doubling, and to a multiple of a step that costs a product no time.
SIZES_PER_DOUBLING = 4
LEAST_STEP = 256


@pytree
class Sparse(Operator):
    """Coordinates and values, each place once. Padding lies outside the matrix, and is dropped."""

    data: Array
    rows: Array
    columns: Array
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

    def apply(self, x: Array) -> Array:
        return sum_into(self.rows, multiply(self.data, take(x, self.columns)), self.dims[0])

    def adjoint(self, y: Array) -> Array:
        return sum_into(self.columns, multiply(self.data.conj(), take(y, self.rows)), self.dims[1])

    def squared(self) -> Operator:
        return replace(self, data=abs2(self.data))

    def _matrix(self, dtype: np.dtype) -> Array:
        return jnp.zeros(self.dims, dtype).at[self.rows, self.columns].add(self.data, mode="drop")


@holding.register
def _(entries: Coordinates) -> Sparse:
    (m, n), count = entries.shape, max(len(entries.data), 1)
    step = max(LEAST_STEP, (1 << count.bit_length() - 1) // SIZES_PER_DOUBLING)

    def laid_out(values: Any, padding: int) -> Any:
        pad = jnp.pad if isinstance(values, Array) else np.pad
        padded = pad(values, (0, count + -count % step - len(values)), constant_values=padding)
        return padded.reshape(STREAMS, -1).T.ravel()

    places = [
        laid_out(entries.rows, m).astype("int32"),
        laid_out(entries.columns, n).astype("int32"),
    ]
    rows, columns = jax.device_put(places)
    return Sparse(as_inexact("A", laid_out(entries.data, 0)), rows, columns, (m, n))
