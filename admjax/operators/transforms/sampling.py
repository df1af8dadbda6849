"""Operators that keep some entries: masks, and the partial transforms built on them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._indexing import sum_into, take
from admjax._inputs import Shape, as_indices, as_numbers
from admjax._programs import compiled
from admjax._pytree import assign, is_concrete, pytree, static
from admjax._tuning import for_accelerator
from admjax.operators.base import ColumnSpectrum, Identity, Operator
from admjax.operators.transforms.fourier import DFT
from admjax.operators.transforms.unitary import DCT, WHT


@pytree
class Selection(Operator):
    """`x.ravel()[indices]`, for distinct indices. Traced ones cannot raise, so `faults` reports."""

    indices: Array
    dims: Shape = static()
    name: str = static()

    orthonormal_rows = True

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return self.indices.shape

    @property
    def selected(self) -> Array:
        """Whether each entry of x is kept."""
        return self.prepared().selected

    def apply(self, x: Array) -> Array:
        return take(x.ravel(), self.indices)

    def adjoint(self, y: Array) -> Array:
        return sum_into(self.indices, y, math.prod(self.dims)).reshape(self.dims)

    def prepared(self) -> "TwoWaySelection":
        m, n = self.shape
        # NumPy compiles nothing, but an accelerator would be sent its table for every stage.
        if is_concrete(self.indices) and not for_accelerator():
            table = np.full(n + 1, m, np.int32)
            table[as_indices(np.asarray(self.indices), n)] = np.arange(m, dtype=np.int32)
            places: Any = table[:n].reshape(self.dims)
        else:
            places = _places(self.indices, self.dims)
        return TwoWaySelection(self.indices, self.dims, self.name, places)

    def column_spectrum(self) -> ColumnSpectrum | None:
        if self.unitary:
            return super().column_spectrum()
        return ColumnSpectrum(Identity(self.in_shape), jnp.where(self.selected, 1.0, 0.0))

    def unpermuted(self) -> tuple[Operator, Operator] | None:
        same = self.in_shape == self.out_shape
        return (Identity(self.in_shape), self) if same else None

    def squared(self) -> Operator:
        return self

    def faults(self) -> dict[str, Array]:
        message = f"{self.name} has an index that is repeated or out of range."
        return {message: jnp.sum(self.selected) != self.shape[0]}


@compiled("dims")
def _places(indices: Array, dims: Shape) -> Array:
    m, n = len(indices), math.prod(dims)
    spots = jnp.full(n, m, np.int32).at[as_indices(indices, n)]
    return spots.set(jnp.arange(m, dtype=np.int32), mode="drop").reshape(dims)


@pytree
class TwoWaySelection(Selection):
    """A selection whose adjoint is a gather too, which is faster than a scatter.

    `places` holds each entry's index in the result, or the result's length if it is left out.
    """

    places: Array

    @property
    def selected(self) -> Array:
        return self.places < self.shape[0]

    def adjoint(self, y: Array) -> Array:
        x = take(y, self.places)
        return x if self.unitary else jnp.where(self.selected, x, 0)

    def prepared(self) -> "TwoWaySelection":
        return self


@pytree
class Mask(Selection):
    """`x[mask]`, for a boolean array in the shape of x.

    >>> print(Mask([[True, False], [False, True]]) @ [[1, 2], [3, 4]])
    [1. 4.]
    """

    def __init__(self, mask: Any) -> None:
        if not is_concrete(mask):
            raise TypeError(
                "A mask sets the shape of the result, so it cannot be traced. Build the Mask "
                "outside jit or vmap and pass it in, or use Diagonal(mask), which keeps the shape."
            )
        mask = np.asarray(as_numbers("mask", mask))
        if mask.dtype != bool or mask.ndim == 0:
            raise TypeError(
                f"A mask must be a boolean array in the shape of x, but has dtype {mask.dtype} "
                f"and shape {mask.shape}. For zeros and ones, pass mask != 0."
            )
        if not mask.any():
            raise ValueError("The mask keeps nothing: at least one entry must be True.")
        indices = jax.device_put(as_indices(np.flatnonzero(mask), mask.size))
        assign(self, indices=indices, dims=mask.shape, name="The mask")


def _select(indices: Any, n: int, name: str) -> Selection:
    """`x[indices]`, for a vector of length n."""
    _check_layout(indices, n, name)
    if is_concrete(indices):
        indices = np.asarray(indices)
        _check_values(indices, n, name)
    return Selection(jax.device_put(as_indices(indices, n)), (n,), name)


def _check_layout(indices: Any, n: int, name: str) -> None:
    if indices.ndim != 1 or not 1 <= indices.size <= n:
        raise ValueError(
            f"{name} must be a 1-D array of 1 to {n} distinct indices, "
            f"but has shape {indices.shape}."
        )
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        remedy = f"np.flatnonzero({name})" if indices.dtype == bool else f"{name}.astype(int)"
        raise TypeError(f"{name} must hold integers, not {indices.dtype}. Pass {remedy}.")


def _check_values(indices: np.ndarray, n: int, name: str) -> None:
    if (outside := indices[(indices < 0) | (indices >= n)]).size:
        raise ValueError(
            f"{name} has the index {outside[0]}, which is out of range: use 0 to {n - 1}."
        )
    distinct, counts = np.unique(indices, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"{name} has the index {distinct[counts.argmax()]} repeated. Each may appear once: "
            "draw them without replacement, as from a permutation."
        )


def _partial(transform: Operator, rows: Any, perm: Any) -> Operator:
    n = transform.shape[1]
    if transform.in_shape != (n,):
        raise ValueError("A partial transform is 1-D. For an image, write Mask(mask) @ DCT(shape).")
    if perm is not None:
        perm = as_numbers("perm", perm)
        if (shape := perm.shape) != (n,):
            raise ValueError(f"perm must be a permutation of 0 to {n - 1}, but has shape {shape}.")
        transform = transform @ _select(perm, n, "perm")
    return _select(as_numbers("rows", rows), n, "rows") @ transform


def partial_wht(n: int, rows: Any, perm: Any = None) -> Operator:
    """`WHT(x[perm])[rows]`: some rows of a Walsh–Hadamard matrix with permuted columns.

    >>> A = partial_wht(4, rows=[0, 3])
    >>> print(A @ [1, 0, 0, 3], A.orthonormal_rows)
    [2. 2.] True
    """
    return _partial(WHT(n), rows, perm)


def partial_dct(n: int, rows: Any, perm: Any = None) -> Operator:
    """`DCT(x[perm])[rows]`: some rows of the orthonormal DCT-II matrix, with permuted columns.

    >>> partial_dct(100, rows=[0, 7, 31]).shape
    (3, 100)
    """
    return _partial(DCT(n), rows, perm)


def partial_dft(n: int, rows: Any, perm: Any = None) -> Operator:
    """`DFT(x[perm])[rows]`: some rows of the unitary Fourier matrix, with permuted columns.

    >>> print(abs(partial_dft(4, rows=[0, 2]) @ [1, -1, 1, -1]))
    [0. 2.]
    """
    return _partial(DFT(n), rows, perm)
