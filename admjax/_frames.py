"""pandas' frames and series: their numbers, and their labels, which are never read by position."""

import sys
from typing import Any

import numpy as np


class Labelled(np.ndarray):
    """The numbers of a series or a frame, with its `axes` of labels, until they are matched."""

    axes: Any = None

    def __array_finalize__(self, source: Any) -> None:
        self.axes = getattr(source, "axes", None) if np.shape(source) == self.shape else None


def is_pandas(values: Any) -> bool:
    """Recognise a series or a frame. Whoever has one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def labels_of(values: Any) -> list[Any] | None:
    """An index for each axis, if it has them."""
    return values.axes if is_pandas(values) or isinstance(values, Labelled) else None


def with_labels(array: np.ndarray, source: Any) -> np.ndarray:
    """Let `array` remember any labels of the `source` that it was read from."""
    if (axes := labels_of(source)) is None:
        return array
    labelled = array.view(Labelled)
    labelled.axes = axes
    return labelled


def entries_of(values: Any, name: str = "`A`") -> Any:
    """A frame's or a series' numbers, with NaN where one is missing. Sparse columns stay sparse."""
    if not is_pandas(values):
        return values
    pandas, kinds = (
        sys.modules["pandas"],
        set(values.dtypes if values.ndim == 2 else [values.dtype]),
    )
    if len(kinds) == 1 and all(isinstance(d, np.dtype) and d.kind in "biufc" for d in kinds):
        return values.to_numpy()
    frame = pandas.DataFrame(values)
    columns = (_numbers(frame.iloc[:, j], name, values.ndim) for j in range(frame.shape[1]))
    if not any(isinstance(dtype, pandas.SparseDtype) for dtype in kinds):
        return np.array(list(columns)).T.reshape(values.shape)
    import scipy.sparse

    pairs = [(rows := np.flatnonzero(column), column[rows]) for column in columns]
    rows, data = map(np.concatenate, zip(*pairs, strict=True))
    starts = np.cumsum([0, *(len(rows) for rows, _ in pairs)])
    matrix = scipy.sparse.csc_array((data, rows, starts), frame.shape)
    return matrix if values.ndim == 2 else matrix.toarray().ravel()


def _numbers(column: Any, name: str, ndim: int) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype == object:
        array = np.array(np.where(column.isna(), np.nan, array).tolist())
    try:
        if array.dtype.kind in "Obiufc":
            return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        pass
    where = f"Column {column.name!r} of {name}" if ndim == 2 else name
    raise TypeError(
        f"{where} must hold numbers, but has dtype {column.dtype}. Convert it, as with "
        "pandas.get_dummies for a category or pandas.to_numeric, or leave it out."
    )


def in_order(name: str, values: Any, axis: int, wanted: Any, owner: str) -> Any:
    """Reorder an axis of a series or a frame to have the `wanted` labels, which are `owner`'s."""
    pandas = sys.modules["pandas"]
    wanted = wanted if isinstance(wanted, pandas.Index) else pandas.Index(wanted)
    if (given := values.axes[axis]).equals(wanted):
        return values
    places = given.get_indexer(wanted) if given.is_unique and wanted.is_unique else [-1]
    # Beside labels in another order, 0, 1, 2, … may be labels too, or only positions.
    counting = pandas.RangeIndex(len(given))
    if len(given) != len(wanted) or min(places) < 0 or any(map(counting.equals, (given, wanted))):
        raise ValueError(
            f"The labels of {name} are {_first(given)}, but those of {owner} are {_first(wanted)}. "
            "To match them by label, use .loc or .reindex. To go by position, pass .to_numpy()."
        )
    return values.take(places, axis)


def _first(labels: Any) -> str:
    return ", ".join(map(repr, labels[:4].tolist())) + f", … ({len(labels)})" * (len(labels) > 4)
