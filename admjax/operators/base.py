"""`Operator`, and the operators that its arithmetic builds: I, `A.H`, `c * A` and `A @ B`.

Each is defined in terms of the others, so they share a file.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._frames import is_pandas
from admjax._inputs import Shape, ShapeLike, as_factor, as_inexact, as_shape, is_sparse
from admjax._numerics import abs2
from admjax._precision import multiply, promoting
from admjax._pytree import assign, pytree, replace, static
from admjax.operators.linear_map import LinearMap
from admjax.operators.matrices.reading import read_matrix


@pytree
class RowSpectrum:
    """A = Q* B, where Q = `rotation` has orthonormal rows, B = `rotated`, and B B* = diag(values).

    `values` is 0-d when A A* is a multiple of the identity, and then Q is the identity.
    `by_columns` says that Q is made of A and a `ColumnSpectrum`. Its rows for a value of 0 are 0.

    >>> ops.Diagonal([3.0, 4.0]).row_spectrum().values.tolist()
    [9.0, 16.0]
    """

    rotation: Operator
    rotated: Operator
    values: Array
    by_columns: bool = static(default=False)


@pytree
class ColumnSpectrum:
    """A* A = T* diag(values) T, where T = `basis` is unitary and fast.

    `values` is 0-d when A* A is a multiple of the identity, and then T is the identity.
    Otherwise it broadcasts to T's results. `fourier` says that T is the plain DFT over all axes,
    and `cosine` that the DCT over all axes would do for T.

    >>> ops.Diagonal([3.0, 4.0]).column_spectrum().values.tolist()
    [9.0, 16.0]
    """

    basis: Operator
    values: Array
    fourier: bool = static(default=False)
    cosine: bool = static(default=False)


class Columns(NamedTuple):
    """The squared length of each column, in the shape of x, and the room that it takes in a set.

    `restriction(index)(size)` is the operator on x[index[:size]]. It ends where the `loads` fill
    that size.
    """

    energies: Array
    loads: Array | float
    restriction: Callable[[Array], Callable[[int], Operator]]

    def wrapped(self, energies: Array, wrap: Callable[[Operator], Operator]) -> Columns:
        """Those of `wrap` of the operator, which have these `energies`."""

        def restriction(index: Array) -> Callable[[int], Operator]:
            inner = self.restriction(index)
            return lambda size: wrap(inner(size))

        return Columns(energies, self.loads, restriction)


class Operator(LinearMap):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`, and a pytree.

    >>> from admjax import operators as ops
    >>> A = 2 * ops.as_operator([[1, 0, 2], [0, 1, 0]]) @ ops.Diagonal([1, 2, 3])
    >>> print(A.shape, A @ [1, 1, 1], A.H @ [1, 0])
    (2, 3) [14.  4.] [ 2.  0. 12.]
    """

    __array_ufunc__ = None  # NumPy then leaves `array @ A` and `scalar * A` to this class.

    @property
    def children(self) -> tuple[Operator, ...]:
        return ()

    def row_spectrum(self) -> RowSpectrum | None:
        """A diagonalisation of A A*, if one is known. A dense matrix is factorised for it."""
        gain = self.row_gain()
        return None if gain is None else RowSpectrum(Identity(self.out_shape), self, gain)

    def column_spectrum(self) -> ColumnSpectrum | None:
        """A diagonalisation of A* A by a fast transform, if one is known."""
        gain = self.column_gain()
        return None if gain is None else ColumnSpectrum(Identity(self.in_shape), gain)

    def spectrum_of(self, values: Array) -> ColumnSpectrum:
        """For a unitary T: T* diag(values) T, in the plain DFT if that diagonalises it too."""
        return ColumnSpectrum(self, values, self.fourier)

    def norm_bound(self) -> Array | None:
        """A tight upper bound on the spectral norm, if one is known without iteration."""
        if (gain := self.row_gain()) is not None:
            return jnp.sqrt(gain)
        spectrum = self.column_spectrum()
        return None if spectrum is None else jnp.sqrt(jnp.max(spectrum.values))

    def unpermuted(self) -> tuple[Operator, Operator] | None:
        """B and P with A = B P, if A begins with a permutation P, which a method may skip."""
        return None

    def squared(self) -> Operator | None:
        """The operator with entries |aᵢⱼ|², if they are at hand."""
        return None

    def by_digits(self) -> tuple[Operator, ...]:
        """Operators that add up to it. If its entries are at hand, the first has few digits."""
        return (self,)

    def column_set(self) -> Columns | None:
        """Its columns, if some of them can be gathered into a smaller operator."""
        return None

    @property
    def H(self) -> Operator:
        """The adjoint: the conjugate transpose."""
        return Adjoint(self)

    @promoting
    def __matmul__(self, other: Any) -> Any:
        """Compose with an operator, or apply to an array, whose leading axes are a batch."""
        if isinstance(other, Operator) or is_sparse(other):
            return compose(self, as_operator(other))
        x = as_inexact("The operand", other, integers=self.float_dtype)
        batch = x.ndim - len(self.in_shape)
        if batch < 0 or x.shape[batch:] != self.in_shape:
            raise ValueError(
                f"{self!r} takes arrays of shape {self.in_shape}, with any batch axes in front, "
                f"but got shape {x.shape}. To compose with a matrix, wrap it in as_operator."
            )
        apply = self.apply
        for _ in range(batch):
            apply = jax.vmap(apply)
        return apply(x)

    def __rmatmul__(self, other: Any) -> Operator:
        return compose(as_operator(other), self)

    def __mul__(self, factor: Any) -> Operator:
        return Scaled(as_factor(factor), self)

    def __rmul__(self, factor: Any) -> Operator:
        return self * factor

    def __truediv__(self, divisor: Any) -> Operator:
        return self * (1 / as_factor(divisor))

    def __neg__(self) -> Operator:
        return self * -1


def as_operator(A: Any) -> Operator:
    """Wrap a matrix: an array, nested lists, a data frame, or a sparse matrix of SciPy or of JAX.

    An operator is returned as it is.

    >>> A = as_operator([[1, 2, 3], [4, 5, 6]])
    >>> print(A, A @ [1, 0, 1])
    Dense(3 -> 2) [ 4. 10.]
    """
    if isinstance(A, Operator):
        return A
    assign(operator := holding(read_matrix(A)), labels=A.axes if is_pandas(A) else None)
    return operator


@functools.singledispatch
def holding(entries: Any) -> Operator:
    """The operator that holds these entries. `Dense` and `Sparse` register for their types."""
    raise TypeError(f"No operator holds a {type(entries).__name__}.")


def compose(left: Operator, right: Operator) -> Operator:
    """Return `left @ right`. A flat side meets an N-D side of the same size in C order."""
    flat = min(len(left.in_shape), len(right.out_shape)) == 1
    if left.in_shape != right.out_shape and not (flat and left.shape[1] == right.shape[0]):
        raise ValueError(
            f"Cannot compose: {left!r} takes shape {left.in_shape}, "
            f"but {right!r} gives shape {right.out_shape}. Build both for one shape: a mask that "
            "coils or channels share needs np.broadcast_to(mask, shape)."
        )
    if left.in_shape == right.out_shape:
        if isinstance(left, Identity):
            return right
        if isinstance(right, Identity):
            return left
    return Composition(left, right)


@pytree
class Identity(Operator):
    """The identity on arrays of a shape.

    >>> print(Identity(3) @ [1, 2, 3])
    [1. 2. 3.]
    """

    dims: Shape = static()

    orthonormal_rows = True

    def __init__(self, shape: ShapeLike) -> None:
        assign(self, dims=as_shape(shape))

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return self.dims

    @property
    def H(self) -> Operator:
        return self

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def squared(self) -> Operator:
        return self

    def _matrix(self, dtype: np.dtype) -> Array:
        return jnp.eye(self.shape[0], dtype=dtype)


@pytree
class Adjoint(Operator):
    """The conjugate transpose of an operator."""

    inner: Operator

    real_input = False

    @property
    def children(self) -> tuple[Operator, ...]:
        return (self.inner,)

    @property
    def in_shape(self) -> Shape:
        return self.inner.out_shape

    @property
    def out_shape(self) -> Shape:
        return self.inner.in_shape

    @property
    def orthonormal_rows(self) -> bool:
        return self.inner.orthonormal_columns

    @property
    def orthonormal_columns(self) -> bool:
        return self.inner.orthonormal_rows

    @property
    def H(self) -> Operator:
        return self.inner

    def apply(self, x: Array) -> Array:
        return self.inner.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.apply(y)

    def row_gain(self) -> Array | None:
        return self.inner.column_gain()

    def column_gain(self) -> Array | None:
        return self.inner.row_gain()

    def row_spectrum(self) -> RowSpectrum | None:
        if (spectrum := self.inner.column_spectrum()) is None:
            return None
        return RowSpectrum(spectrum.basis, spectrum.basis @ self, spectrum.values)

    def norm_bound(self) -> Array | None:
        return self.inner.norm_bound()

    def squared(self) -> Operator | None:
        squared = self.inner.squared()
        return None if squared is None else squared.H

    def _matrix(self, dtype: np.dtype) -> Array:
        return self.inner.matrix().conj().T

    def __repr__(self) -> str:
        text = repr(self.inner)
        return f"({text}).H" if self.inner.children else f"{text}.H"


@pytree
class Scaled(Operator):
    """An operator times a real or complex number."""

    factor: Array
    inner: Operator

    by_column = property(lambda self: self.inner.by_column)
    labels = property(lambda self: self.inner.labels)

    @property
    def children(self) -> tuple[Operator, ...]:
        return (self.inner,)

    @property
    def in_shape(self) -> Shape:
        return self.inner.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.inner.out_shape

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.factor) or self.inner.is_complex

    @property
    def H(self) -> Operator:
        return Scaled(self.factor.conj(), self.inner.H)

    def apply(self, x: Array) -> Array:
        return multiply(self.factor, self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return multiply(self.factor.conj(), self.inner.adjoint(y))

    def row_gain(self) -> Array | None:
        return times(abs2(self.factor), self.inner.row_gain())

    def column_gain(self) -> Array | None:
        return times(abs2(self.factor), self.inner.column_gain())

    def row_spectrum(self) -> RowSpectrum | None:
        if (inner := self.inner.row_spectrum()) is None:
            return None
        rotated = Scaled(self.factor, inner.rotated)
        return RowSpectrum(inner.rotation, rotated, abs2(self.factor) * inner.values)

    def column_spectrum(self) -> ColumnSpectrum | None:
        if (inner := self.inner.column_spectrum()) is None:
            return None
        return replace(inner, values=abs2(self.factor) * inner.values)

    def frequency_response(self) -> Array | None:
        return times(self.factor, self.inner.frequency_response())

    def norm_bound(self) -> Array | None:
        return times(jnp.abs(self.factor), self.inner.norm_bound())

    def squared(self) -> Operator | None:
        squared = self.inner.squared()
        return None if squared is None else Scaled(abs2(self.factor), squared)

    def column_set(self) -> Columns | None:
        if (inner := self.inner.column_set()) is None:
            return None
        return inner.wrapped(abs2(self.factor) * inner.energies, lambda A: Scaled(self.factor, A))

    def _matrix(self, dtype: np.dtype) -> Array:
        return self.factor * self.inner.matrix()

    def __repr__(self) -> str:
        return f"c * {self.inner!r}"


@pytree
class Composition(Operator):
    """Apply `right`, then `left`."""

    left: Operator
    right: Operator

    by_column = property(lambda self: self.left.by_column)

    @property
    def children(self) -> tuple[Operator, ...]:
        return self.left, self.right

    @property
    def in_shape(self) -> Shape:
        return self.right.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.left.out_shape

    @property
    def orthonormal_rows(self) -> bool:
        return self.left.orthonormal_rows and self.right.orthonormal_rows

    @property
    def orthonormal_columns(self) -> bool:
        return self.left.orthonormal_columns and self.right.orthonormal_columns

    @property
    def real_input(self) -> bool:
        return self.right.real_input or (self.left.real_input and not self.right.is_complex)

    @property
    def survives_sampling(self) -> bool:
        return self.right.survives_sampling and self.left.unitary

    @property
    def H(self) -> Operator:
        return Composition(self.right.H, self.left.H)

    def apply(self, x: Array) -> Array:
        return self.left.apply(self.right.apply(x).reshape(self.left.in_shape))

    def adjoint(self, y: Array) -> Array:
        return self.right.adjoint(self.left.adjoint(y).reshape(self.right.out_shape))

    def row_gain(self) -> Array | None:
        return times(self.left.row_gain(), self.right.row_gain())

    def column_gain(self) -> Array | None:
        return times(self.left.column_gain(), self.right.column_gain())

    def row_spectrum(self) -> RowSpectrum | None:
        left, right = self.children
        if (gain := right.row_gain()) is not None and (outer := left.row_spectrum()):
            return RowSpectrum(outer.rotation, outer.rotated @ right, gain * outer.values)
        if left.unitary and (inner := right.row_spectrum()):
            return RowSpectrum(inner.rotation @ left.H, inner.rotated, inner.values)
        return None

    def column_spectrum(self) -> ColumnSpectrum | None:
        left, right = self.children
        if (gain := left.column_gain()) is not None and (inner := right.column_spectrum()):
            return replace(inner, values=gain * inner.values)
        if right.unitary and (outer := left.column_spectrum()):
            return (outer.basis @ right).spectrum_of(outer.values)
        return None

    def norm_bound(self) -> Array | None:
        # In any other case the product of the two norms can be far too large.
        sampled = self.right.survives_sampling and self.left.row_gain() is not None
        if self.right.row_gain() is None and self.left.column_gain() is None and not sampled:
            return None
        return times(self.left.norm_bound(), self.right.norm_bound())

    def unpermuted(self) -> tuple[Operator, Operator] | None:
        split = self.right.unpermuted()
        return None if split is None else (compose(self.left, split[0]), split[1])

    def _matrix(self, dtype: np.dtype) -> Array:
        left, right = self.children
        if left.stored:
            rows = left.matrix().astype(dtype).conj().reshape(-1, *right.out_shape)
            return right._map(right.adjoint, rows).conj()
        if right.stored:
            return left._map(
                left.apply, right.matrix().astype(dtype).T.reshape(-1, *left.in_shape)
            ).T
        return super()._matrix(dtype)

    def __repr__(self) -> str:
        return f"{self.left!r} @ {self.right!r}"


def times(a: Array | None, b: Array | None) -> Array | None:
    """Multiply two numbers, either of which may be unknown."""
    return None if a is None or b is None else a * b
