"""An operator whose rows are weighted, and whose columns may be centred, with no matrix formed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._indexing import take
from admjax._inputs import Shape
from admjax._numerics import abs2, epsilon, inner, matmul, ratio, root
from admjax._precision import like, multiply
from admjax._pytree import pytree, replace, static
from admjax.operators.base import Columns, ColumnSpectrum, Composition, Operator, RowSpectrum
from admjax.operators.columns import Columnwise
from admjax.operators.diagonal import Diagonal
from admjax.operators.matrices.dense import Dense
from admjax.operators.matrices.sparse import Sparse
from admjax.operators.transforms.unitary import Flatten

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
    """x ↦ scale·(Ax − c). If `centred`, c is the mean of Ax with the weights scale², and else 0.

    If A acts on each column of x alone, each column of Ax has its own mean.
    """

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
        return self._weigh(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        y = self._each(across)(y, self.scale) if self.centred else y
        return self.inner.adjoint(multiply(self.scale, y))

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
        energies = squared.adjoint(jnp.ones_like(self.scale))
        sums = self.inner.adjoint(self.scale * root(self._each(shares)(self.scale)))
        left = 1 - ratio(abs2(sums), energies)
        return squared @ Diagonal(jnp.maximum(left, FLOOR * epsilon(left)))

    def column_set(self) -> Columns | None:
        if (inner := self.inner.column_set()) is None or (squared := self.squared()) is None:
            return None
        energies = squared.adjoint(jnp.ones_like(self.scale))
        return inner.wrapped(energies, lambda A: replace(self, inner=A))

    def _uncentred(self) -> Operator:
        return Diagonal(self.scale) @ self.inner

    def _each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return each_column(function, self.inner.by_column)

    def _weigh(self, image: Array) -> Array:
        image = self._each(centre)(image, self.scale)[0] if self.centred else image
        return multiply(self.scale, image)

    def _matrix(self, dtype: np.dtype) -> Array:
        images = self.inner.matrix().astype(dtype).reshape(*self.out_shape, -1)
        return jax.vmap(self._weigh, -1, -1)(images).reshape(self.shape)


@functools.singledispatch
def reweighted(A: Operator, scale: Array, centred: bool) -> Reweighted:
    """Build `Weighted(A, scale, centred)`, or the same map in a better form."""
    A, shift = _shifted(A, scale, centred)
    if not centred:
        return Reweighted(Weighted(A, scale, False))
    share = each_column(shares, A.by_column)(scale)
    if not A.by_column:
        return Reweighted(Weighted(A, scale, True), Dense(share.reshape(1, -1)) @ A, shift)
    total = Dense(jnp.ones((1, share[..., 0].size), share.dtype)) @ Flatten(share.shape[:-1])
    mean = Columnwise(total, share.shape[-1]) @ Diagonal(share) @ A
    return Reweighted(Weighted(A, scale, True), mean, shift)


@reweighted.register
def _(A: Dense, scale: Array, centred: bool) -> Reweighted:
    A, shift = _shifted(A, scale, centred)
    if not centred:
        return Reweighted(Dense(scale[:, None] * A.entries))
    mean = matmul(shares(scale)[None], A.entries)
    return Reweighted(Dense(scale[:, None] * (A.entries - mean)), Dense(mean), shift)


@reweighted.register
def _(A: Composition, scale: Array, centred: bool) -> Reweighted:
    if not A.left.stored:
        return reweighted.dispatch(Operator)(A, scale, centred)
    left, mean, shift = reweighted(A.left, scale, centred)
    if mean is not None and shift is not None:
        mean = Dense(mean.matrix() + shift[None])
    return Reweighted(left @ A.right, None if mean is None else mean @ A.right)


@functools.singledispatch
def _shifted(A: Operator, scale: Array, centred: bool) -> tuple[Any, Array | None]:
    """Clear any NaN from the rows of no weight. If `centred`, also take a shift off each column."""
    return A, None


@_shifted.register
def _(A: Dense, scale: Array, centred: bool) -> tuple[Any, Array | None]:
    entries, rows = like(A.entries, scale), scale[:, None]
    if not centred:
        return Dense(_cleared(entries, rows)), None
    # Measured from one row, a constant column is exactly zero. Clearing first would take a copy.
    first = entries[jnp.argmax(scale)][None]
    mean = matmul(shares(scale)[None], _cleared(entries - first, rows))
    shift = jax.lax.stop_gradient(first + mean)
    return Dense(_cleared(entries - shift, rows)), shift[0]


@_shifted.register
def _(A: Sparse, scale: Array, centred: bool) -> tuple[Any, Array | None]:
    """Only a column with no zeros can have a mean far above its spread. It fills nothing in."""
    scale = jnp.pad(scale, (0, 1))
    share = take(shares(scale), A.rows)
    data = _cleared(like(A.data, scale), share)
    if not centred:
        return replace(A, data=data), None
    used, shift = share > 0, jnp.zeros(A.in_shape, data.dtype)
    full = A.column_sums(used.astype(np.int32)) == jnp.count_nonzero(scale)
    for _ in range(2):  # The second pass makes a constant column exactly zero.
        mean = A.column_sums(share * (data - take(shift, A.owners)[:, None]))
        shift = jax.lax.stop_gradient(jnp.where(full, shift + mean, 0))
    held = A.rows < A.shape[0]
    return replace(A, data=jnp.where(held, data - take(shift, A.owners)[:, None], 0)), shift


@_shifted.register
def _(A: Columnwise, scale: Array, centred: bool) -> tuple[Any, Array | None]:
    inner, shift = _shifted(A.inner, jnp.max(scale, -1), centred)
    shift = None if shift is None else jnp.broadcast_to(shift[..., None], A.in_shape)
    return replace(A, inner=inner), shift


def _cleared(entries: Array, scale: Array) -> Array:
    return jnp.where((scale > 0) | jnp.isfinite(entries), entries, 0)


def each_column(function: Callable[..., Any], by_column: bool) -> Callable[..., Any]:
    """If `by_column`, map a function along the last axis of its arguments and its results."""
    return jax.vmap(function, -1, -1) if by_column else function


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
