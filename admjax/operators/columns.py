"""One operator, applied to many columns at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._inputs import Shape, as_shape
from admjax._pytree import pytree, static
from admjax.operators.base import Columns, ColumnSpectrum, Operator, RowSpectrum, as_operator


@pytree
class Columnwise(Operator):
    """One operator, applied to every slice along a last axis."""

    inner: Operator
    num_columns: int = static()

    stored = False
    by_column = True
    labels = property(lambda self: self.inner.labels)

    @property
    def children(self) -> tuple[Operator, ...]:
        return (self.inner,)

    @property
    def in_shape(self) -> Shape:
        return (*self.inner.in_shape, self.num_columns)

    @property
    def out_shape(self) -> Shape:
        return (*self.inner.out_shape, self.num_columns)

    @property
    def orthonormal_rows(self) -> bool:
        return self.inner.orthonormal_rows

    @property
    def orthonormal_columns(self) -> bool:
        return self.inner.orthonormal_columns

    def apply(self, x: Array) -> Array:
        return jax.vmap(self.inner.apply, -1, -1)(x)

    def adjoint(self, y: Array) -> Array:
        return jax.vmap(self.inner.adjoint, -1, -1)(y)

    def row_gain(self) -> Array | None:
        return self.inner.row_gain()

    def column_gain(self) -> Array | None:
        return self.inner.column_gain()

    def row_spectrum(self) -> RowSpectrum | None:
        if self.row_gain() is not None or (inner := self.inner.row_spectrum()) is None:
            return super().row_spectrum()
        rotation, rotated = self._lift(inner.rotation), self._lift(inner.rotated)
        return RowSpectrum(rotation, rotated, inner.values[..., None])

    def column_spectrum(self) -> ColumnSpectrum | None:
        if self.column_gain() is not None or (inner := self.inner.column_spectrum()) is None:
            return super().column_spectrum()
        return ColumnSpectrum(self._lift(inner.basis), inner.values[..., None])

    def norm_bound(self) -> Array | None:
        return self.inner.norm_bound()

    def squared(self) -> Operator | None:
        squared = self.inner.squared()
        return None if squared is None else self._lift(squared)

    def column_set(self) -> Columns | None:
        if (inner := self.inner.column_set()) is None:
            return None
        return inner.wrapped(jnp.broadcast_to(inner.energies[..., None], self.in_shape), self._lift)

    def _lift(self, A: Operator) -> Operator:
        return Columnwise(A, self.num_columns)

    def __repr__(self) -> str:
        return f"columnwise({self.inner!r}, {self.num_columns})"


def columnwise(A: Any, num_columns: int) -> Operator:
    """Apply one operator to every column of X, which has shape `(*A.in_shape, num_columns)`.

    With `intercept=True`, a solve fits one for each column.

    >>> print(columnwise([[1, 1, 1]], 2) @ [[1, 10], [2, 20], [3, 30]])
    [[ 6. 60.]]
    """
    (num_columns,) = as_shape([num_columns])
    return Columnwise(as_operator(A), num_columns)
