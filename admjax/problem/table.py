"""What must be done to a table before it is rounded: match its labels, and move its origin."""

import functools
from typing import Any

import jax
import numpy as np

from admjax._frames import Labelled, entries_of, in_order, labels_of
from admjax._inputs import borrowed, is_sparse
from admjax._numerics import ROUNDINGS
from admjax.operators import Operator
from admjax.operators.matrices.reading import read_matrix
from admjax.problem.samples import Origin

# A column is moved if it lies this many times its range from zero. Nearer than that, rounding takes
# less than two of its digits.
FAR = 64


def matched(A: Any, by_row: dict[str, Any], by_column: dict[str, Any]) -> dict[str, Any]:
    """Put whatever has labels in the order of the rows or the columns of A, or else of the first.

    Each of `by_column` may be a pytree, such as a regularizer.
    """
    rows, columns = (A.labels if isinstance(A, Operator) else labels_of(A)) or (None, None)
    axis = -2 if isinstance(A, Operator) and A.by_column else -1
    by_row = _all_in_order(by_row, axis, rows, "A's rows")
    return by_row | _all_in_order(by_column, axis, columns, "A's columns")


def _all_in_order(given: dict[str, Any], axis: int, wanted: Any, owner: str) -> dict[str, Any]:
    known = [] if wanted is None else [(wanted, owner)]

    def ordered(name: str, path: Any, leaf: Any) -> Any:
        if (axes := labels_of(leaf)) is None:
            return leaf
        names = [name, *(key.name for key in path if isinstance(key, jax.tree_util.GetAttrKey))]
        name, own = f"`{names[-1]}`", max(axis + len(axes), 0)
        known.append((axes[own], name))
        if len(axes[own]) == len(known[0][0]):  # A wrong shape has its own message.
            leaf = in_order(name, leaf, own, *known[0])
        return np.asarray(leaf) if isinstance(leaf, Labelled) else leaf

    def each(name: str, value: Any) -> Any:
        if isinstance(value, list | tuple) or not any(map(labels_of, jax.tree.leaves(value))):
            return value
        return jax.tree.map_with_path(functools.partial(ordered, name), value)

    return {name: each(name, value) for name, value in given.items()}


def from_origin(A: Any, b: Any, weights: Any) -> tuple[Any, Any, Origin | None]:
    """For a fit with an intercept: subtract a constant from b and from each column that needs it.

    In 32 bits, ten minutes of Unix time would otherwise be five distinct values.
    """
    tasks = A.out_shape[-1:] if isinstance(A, Operator) and A.by_column else ()
    weights = None if weights is None else borrowed("sample_weight", weights)
    used = weights != 0 if isinstance(weights, np.ndarray) and weights.ndim == 1 else None
    (moved, level), row = _moved(borrowed("b", b), tasks, used), None
    if level is not None:  # A list takes the precision of what it meets.
        b = moved.tolist() if isinstance(b, list | tuple) else moved
    if is_sparse(A := entries_of(A)):
        A, row = _moved_sparse(read_matrix(A), used)
    elif isinstance(A, np.ndarray | list | tuple) and (entries := borrowed("A", A)).ndim == 2:
        A, row = _moved(entries, entries.shape[1:], used)
    return A, b, None if row is None and level is None else Origin(row, level)


def _moved(values: Any, shape: tuple[int, ...], used: Any) -> tuple[Any, Any]:
    """Return the values less an origin of this shape, and that origin, or None if it is all 0."""
    fits = values.size and values.shape[values.ndim - len(shape) :] == shape
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and fits):
        return values, None
    rows = values.reshape(-1, *shape)
    places = np.flatnonzero(used) if np.shape(used) == (len(rows),) else np.arange(len(rows))
    with np.errstate(all="ignore"):  # NaN and Inf are for the solve to name.
        for some in places[:8], places:  # A few rows are enough to clear most tables.
            part = rows[some].astype(float)
            low = np.fmin.reduce(part, initial=np.inf)
            spread, origin = np.fmax.reduce(part, initial=-np.inf) - low, low.astype(np.float32)
            if not np.any(np.abs(origin) > FAR * spread):
                return values, None
        origin = np.where((np.abs(origin) > FAR * spread) & np.isfinite(origin), origin, 0)
        # Values that differ only by 64-bit rounding, as 0.1 + 0.2 and 0.3 do, are one constant.
        constant = spread <= ROUNDINGS * np.spacing(np.abs(low))
        moved = np.where(constant & (np.abs(values - low) <= spread), low, values) - origin
    return moved.astype(values.dtype if values.dtype.kind == "f" else float, copy=False), origin


def _moved_sparse(A: Any, used: Any) -> tuple[Any, Any]:
    """Only a column with no zeros can be moved, and no other needs to be."""
    m, n = A.shape
    if not isinstance(A.data, np.ndarray) or not (full := np.diff(A.starts) == m).any():
        return A, None
    places = A.starts[:-1][full] + np.arange(m)[:, None]
    moved, origin = _moved(A.data[places], places.shape[1:], used)
    if origin is None:
        return A, None
    data, row = A.data.astype(moved.dtype), np.zeros(n, origin.dtype)
    data[places], row[full] = moved, origin
    return A._replace(data=data), row
