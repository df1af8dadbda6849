"""A matrix held in full."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer

from admjax._indexing import take
from admjax._inputs import Shape
from admjax._numerics import abs2, by_parts, leading_digits, matmul
from admjax._precision import inexact_dtype, like
from admjax._pytree import pytree
from admjax._tuning import for_accelerator
from admjax.operators.base import Columns, Operator, RowSpectrum, holding
from admjax.operators.matrices import svd

# A wide matrix's columns are summed this many rows at a time. On a CPU, XLA's own sum can take as
# long as 100 products.
ROWS = 8


@pytree
class Dense(Operator):
    """A 2-D array of floats. `as_operator` checks and converts anything else."""

    entries: Array

    stored = True
    by_matrices = True

    @property
    def in_shape(self) -> Shape:
        return self.entries.shape[-1:]

    @property
    def out_shape(self) -> Shape:
        return self.entries.shape[-2:-1]

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.entries)

    def apply(self, x: Array) -> Array:
        A = like(self.entries, x)
        return self._extend(lambda v: matmul(A, v), x)

    def adjoint(self, y: Array) -> Array:
        # As (y* A)*, which conjugates two vectors and never copies the matrix.
        A = like(self.entries, y)
        return self._extend(lambda v: matmul(v.conj(), A).conj(), y)

    def _extend(self, product: Callable[[Array], Array], x: Array) -> Array:
        if self.is_complex:
            return product(x.astype(inexact_dtype(x.dtype, is_complex=True)))
        return by_parts(product, x)

    def matrix(self) -> Array:
        return self.entries

    def row_spectrum(self) -> RowSpectrum | None:
        if not svd.affordable(*self.shape):
            return None
        Q, B, values = svd.decompose(self.entries)
        return RowSpectrum(Dense(Q), Dense(B), values)

    def squared(self) -> Operator:
        return Dense(abs2(self.entries))

    def by_digits(self) -> tuple[Operator, ...]:
        leading = leading_digits(self.entries, jnp.max(jnp.abs(self.entries), 0, keepdims=True))
        return Dense(leading), Dense(self.entries - leading)

    def column_set(self) -> Columns:
        def restriction(index: Array) -> Callable[[int], Operator]:
            return lambda size: Dense(take(self.entries.T, index[:size]).conj()).H

        return Columns(_column_energies(self.entries), 1.0, restriction)


def _column_energies(A: Array) -> Array:
    def add(i: Array, total: Array) -> Array:
        return sum(map(abs2, jnp.unstack(lax.dynamic_slice_in_dim(A, i * ROWS, ROWS))), total)

    if for_accelerator() or not ROWS <= len(A) <= A.shape[1]:
        return jnp.sum(abs2(A), 0)
    rest = jnp.sum(abs2(A[len(A) - len(A) % ROWS :]), 0)
    return lax.fori_loop(0, len(A) // ROWS, add, rest)


holding.register(Array, Dense)
holding.register(Tracer, Dense)
