"""An operator whose rows are weighted, and whose columns may be centred, with no matrix formed."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import Shape
from admjax._numerics import abs2, epsilon, inner, matmul, ratio
from admjax._precision import like, multiply
from admjax._pytree import pytree, replace, static
from admjax.operators.base import Columns, ColumnSpectrum, Composition, Operator, RowSpectrum
from admjax.operators.diagonal import Diagonal
from admjax.operators.matrices.dense import Dense

# A column's variance is a difference of two sums, and is not known below this many roundings.
FLOOR = 64


class Reweighted(NamedTuple):
    """The operator and, if it is centred, the mean that it takes from Ax: `shift`·x + `mean` @ x.

    `shift` was subtracted from the entries themselves, so that no product has to cancel it.
    """

    operator: Operator
    mean: Operator | None = None
    shift: Array | None = None


@pytree
class Weighted(Operator):
    """x ↦ scale·(Ax − c). If `centred`, c is the mean of Ax with the weights scale², and else 0."""

    inner: Operator
    scale: Array
    centred: bool = static()

    @property
    def children(self) -> tuple[Operator, ...]:
        return (self.inner,)

    @property
    def in_shape(self) -> Shape:
        return self.inner.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.inner.out_shape

    def apply(self, x: Array) -> Array:
        image = self.inner.apply(x)
        return multiply(self.scale, centre(image, self.scale)[0] if self.centred else image)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(
            multiply(self.scale, across(y, self.scale) if self.centred else y)
        )

    def row_spectrum(self) -> RowSpectrum | None:
        return None if self.centred else self._uncentred().row_spectrum()

    def column_spectrum(self) -> ColumnSpectrum | None:
        return None if self.centred else self._uncentred().column_spectrum()

    def norm_bound(self) -> Array | None:
        return self._uncentred().norm_bound()

    def squared(self) -> Operator | None:
        """If it is centred, only the sum of each column is exact."""
        if (squared := self.inner.squared()) is None:
            return None
        squared = Diagonal(self.scale**2) @ squared
        if not self.centred:
            return squared
        energies, sums = (
            squared.adjoint(jnp.ones_like(self.scale)),
            self.inner.adjoint(self.scale**2),
        )
        left = 1 - ratio(abs2(sums) * ratio(1, inner(self.scale, self.scale)), energies)
        return squared @ Diagonal(jnp.maximum(left, FLOOR * epsilon(left)))

    def column_set(self) -> Columns | None:
        if (inner := self.inner.column_set()) is None or (squared := self.squared()) is None:
            return None
        energies = squared.adjoint(jnp.ones_like(self.scale))
        return inner.wrapped(energies, lambda A: replace(self, inner=A))

    def _uncentred(self) -> Operator:
        return Diagonal(self.scale) @ self.inner

    def _matrix(self, dtype: np.dtype) -> Array:
        dense = Dense(self.inner.matrix().astype(dtype))
        return reweighted(dense, self.scale.ravel(), self.centred).operator.matrix()


@functools.singledispatch
def reweighted(A: Operator, scale: Array, centred: bool) -> Reweighted:
    """Build `Weighted(A, scale, centred)`, or the same map in a better form."""
    mean = Dense(shares(scale).reshape(1, -1)) @ A if centred else None
    return Reweighted(Weighted(A, scale, centred), mean)


@reweighted.register
def _(A: Dense, scale: Array, centred: bool) -> Reweighted:
    rows, entries = scale[:, None], like(A.entries, scale)
    if not centred:
        return Reweighted(Dense(rows * entries))
    # Measured from one row, a constant column is exactly zero.
    share, first = shares(rows).T, entries[jnp.argmax(scale)][None]
    shift = jax.lax.stop_gradient(first + matmul(share, entries - first))
    mean = matmul(share, entries := entries - shift)
    return Reweighted(Dense(rows * (entries - mean)), Dense(mean), shift[0])


@reweighted.register
def _(A: Composition, scale: Array, centred: bool) -> Reweighted:
    if not A.left.stored:
        return reweighted.dispatch(Operator)(A, scale, centred)
    left, mean, shift = reweighted(A.left, scale, centred)
    if mean is not None and shift is not None:
        mean = Dense(mean.matrix() + shift[None])
    return Reweighted(left @ A.right, None if mean is None else mean @ A.right)


def shares(scale: Array) -> Array:
    """The weights scale², as shares of their sum."""
    return scale**2 * ratio(1, inner(scale, scale))


def centre(values: Array, scale: Array) -> tuple[Array, Array]:
    """Return `values` less their mean, and that mean as a rough part and a correction."""
    # Measured from one entry, a constant is exactly zero.
    share, first = shares(like(scale, values)), values.ravel()[jnp.argmax(scale)]
    values = values - (rough := first + jnp.sum(share * (values - first)))
    return values - (rest := jnp.sum(share * values)), jnp.stack([rough, rest])


def across(y: Array, scale: Array) -> Array:
    """The part of y that is orthogonal to `scale`."""
    scale = like(scale, y)
    return y - scale * (jnp.sum(scale * y) * ratio(1, inner(scale, scale)))
