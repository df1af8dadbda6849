"""Read a user's matrix, dense or sparse, as the library that it comes from would."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._frames import entries_of
from admjax._inputs import (
    MAX_LENGTH,
    Shape,
    as_indices,
    as_inexact,
    as_numbers,
    borrowed,
    is_sparse,
)
from admjax._precision import inexact_dtype, real_dtype
from admjax._programs import jit
from admjax._pytree import is_concrete


class Compressed(NamedTuple):
    """A sparse matrix by columns, each place once. Any entries from `starts[-1]` on are zeros."""

    data: Any
    rows: Any
    starts: Any
    shape: tuple[int, int]


def read_matrix(A: Any) -> Array | Compressed:
    """Check that A is a matrix, and return its entries."""
    if isinstance(A, Compressed):
        return A
    if callable(A) or hasattr(type(A), "matvec"):
        raise TypeError(
            f"A {type(A).__name__} is not a matrix. Write the product with JAX, and wrap it with "
            "admjax.operators.from_function(f, in_shape, dtype)."
        )
    A = entries_of(A)
    A = A if is_sparse(A) else as_inexact("A", A)
    _check_shape(A.shape)
    if isinstance(A, Array):
        return A
    import scipy.sparse

    return _from_scipy(A) if scipy.sparse.issparse(A) else _from_jax(A)


def _check_shape(shape: Shape) -> None:
    if len(shape) != 2:
        advice = (
            "For a batch of matrices, use jax.vmap."
            if len(shape) > 2
            else "For one row write A.reshape(1, -1), and for one column A.reshape(-1, 1)."
        )
        raise ValueError(f"A must be a 2-D matrix, but has shape {shape}. {advice}")
    if 0 in shape:
        raise ValueError(f"A is empty: it has shape {shape}, and needs a row and a column.")


def _from_scipy(A: Any) -> Compressed:
    m, n = map(int, A.shape)
    if _is_compressed(A) and max(m, n) <= MAX_LENGTH:
        A = A.tocsc()
        return Compressed(_summable(borrowed("A", A.data)), A.indices, A.indptr, (m, n))
    A = A.tocoo()
    return _summed(as_numbers("A", A.data), as_indices(A.row, m), as_indices(A.col, n), (m, n))


def _is_compressed(A: Any) -> bool:
    """Tell whether it can be taken as it is. SciPy does not check indices that it was handed."""
    if A.format not in ("csr", "csc") or not A.has_canonical_format:
        return False
    length = A.shape[A.format == "csr"]
    return A.indices.min(initial=0) >= 0 and A.indices.max(initial=0) < length


def _from_jax(A: Any) -> Compressed:
    from jax.experimental import sparse

    if isinstance(A, sparse.BCOO) and (A.n_batch or A.n_dense):
        A = A.update_layout(n_batch=0, n_dense=0)
    if isinstance(A, sparse.BCSR) and A.n_batch:
        A = A.to_bcoo()
    # What is read on the host compiles nothing, whatever the number of entries.
    host, (m, n) = is_concrete(A), map(int, A.shape)
    xp = np if host else jnp
    if isinstance(A, sparse.BCOO):
        rows, columns = xp.asarray(A.indices).T
    elif isinstance(A, sparse.COO):
        rows, columns = xp.asarray(A.row), xp.asarray(A.col)
    else:
        ends, minor = xp.asarray(A.indptr)[1:], xp.asarray(A.indices)
        major = xp.searchsorted(ends.astype(int), xp.arange(len(minor)), "right")
        rows, columns = (minor, major) if isinstance(A, sparse.CSC) else (major, minor)
    summed = _summed if host else _summed_traced
    return summed(xp.asarray(A.data), _wrapped(rows, m, xp), _wrapped(columns, n, xp), (m, n))


def _wrapped(indices: Any, length: int, xp: Any) -> Any:
    """JAX counts a negative index from the end, and takes one that is out of range for padding."""
    forward, backward = as_indices(indices, length), as_indices(~indices, length)
    return xp.where((indices < 0) & (backward < length), length - 1 - backward, forward)


def _summed(data: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Compressed:
    import scipy.sparse

    used = (rows < shape[0]) & (columns < shape[1])
    entries = _summable(data[used]), (rows[used], columns[used])
    A = scipy.sparse.coo_array(entries, shape).tocsc()
    return Compressed(A.data, A.indices, A.indptr, shape)


def _summed_traced(data: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Compressed:
    data, rows, starts = _sum_duplicates(_summable(data), rows, columns, shape)
    return Compressed(data, rows, starts, shape)


def _summable(data: Any) -> Any:
    """Duplicates of small integers must not overflow, and those of True are True."""
    if data.dtype == bool:
        return data
    if isinstance(data, np.ndarray) and data.real.itemsize == 8:  # They are rounded after the sum.
        return data.astype(np.result_type(data, float), copy=False)
    return data.astype(inexact_dtype(real_dtype(data), jnp.iscomplexobj(data)), copy=False)


@functools.partial(jit, static_argnums=3)
def _sum_duplicates(data: Array, rows: Array, columns: Array, shape: Shape) -> tuple[Array, ...]:
    from jax.experimental import sparse

    A = sparse.BCOO((data, jnp.stack([columns, rows], 1)), shape=shape[::-1])
    A = A.sum_duplicates(nse=A.nse, remove_zeros=False)
    columns, rows = A.indices.T
    return A.data, rows, jnp.searchsorted(columns, jnp.arange(shape[1] + 1, dtype=columns.dtype))
