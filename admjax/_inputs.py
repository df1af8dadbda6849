"""The one reader of users' arrays. It goes by their types, and copies what they could change."""

import math
import numbers
import operator
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._frames import entries_of, with_labels
from admjax._precision import inexact_dtype
from admjax._pytree import is_concrete

Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]

# Indices are 32-bit, and the length of an axis stands for an index that is not on it.
MAX_LENGTH = 2**31 - 1
# A solve holds several arrays as large as its result, so this many would take about 100 GiB.
MAX_RESULT = 2**31
# On a CPU, JAX takes over a buffer that is aligned to this many bytes, and need not copy it again.
ALIGNMENT = 64


def as_numbers(name: str, values: Any) -> Any:
    """Copy to a NumPy array, unless the values already belong to JAX."""
    array = borrowed(name, values)
    return array if isinstance(array, Array) else with_labels(array.copy(), values)


def as_real(name: str, values: Any) -> Any:
    """The same, for an array of real floats."""
    array = as_numbers(name, values)
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real. Pass its magnitude or its real part.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def as_inexact(name: str, values: Any, integers: np.dtype | None = None) -> Array:
    """Convert to a JAX array of 32- or 64-bit numbers, with integers in the given precision."""
    array = borrowed(name, values)
    precision = array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else integers
    dtype = inexact_dtype(precision, jnp.iscomplexobj(array))
    if isinstance(array, Array):
        return array if array.dtype == dtype else array.astype(dtype)
    copy = aligned(array.shape, dtype)
    copy[...] = array
    return jax.device_put(copy)


def aligned(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """An empty array, which `jax.device_put` can take over."""
    size = math.prod(shape) * dtype.itemsize
    space = np.empty(size + ALIGNMENT, np.uint8)
    return space[-space.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def as_factor(value: Any) -> Array:
    """Convert a scalar. Python's own stay weakly typed, so that they set no precision."""
    if isinstance(value, int | np.integer | float):
        return jnp.asarray(float(value))
    if isinstance(value, complex):
        return jnp.asarray(complex(value))
    if not isinstance(value, Array | np.ndarray | np.generic) or value.ndim:
        raise TypeError(
            "An operator can only be scaled by a scalar. Use A @ x to apply it, A @ B to "
            "compose, and Diagonal(d) @ A to scale its rows."
        )
    return as_inexact("The factor", value)


def check_size(what: str, entries: int) -> None:
    """Refuse at once a result that could never be held."""
    if entries > MAX_RESULT:
        raise MemoryError(
            f"{what} needs {entries:,} numbers for its result, and the limit is {MAX_RESULT:,}. "
            "Work in pieces."
        )


def as_count(name: str, value: Any, most: int = MAX_LENGTH) -> int:
    """Read an integer from 1 to `most`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a Python integer, but is {value!r}.") from None
    if count < 1:
        raise ValueError(f"`{name}` is {count}. It must be at least 1.")
    if count > most:
        raise ValueError(f"`{name}` is {count:,}. The limit is {most:,}.")
    return count


def as_indices(indices: Any, length: int) -> Any:
    """Cast integers of any width to 32 bits. One outside 0 to `length` − 1 becomes `length`."""
    if length > MAX_LENGTH:
        raise ValueError(
            f"An axis of {length:,} entries is too long for 32-bit indices, which reach "
            f"{MAX_LENGTH:,}. Drop the rows or columns that are not used, or split the problem."
        )
    # Compared in their own dtype, since a cast could wrap them into range.
    last = indices.dtype.type(min(length - 1, jnp.iinfo(indices.dtype).max))
    where: Any = jnp.where if isinstance(indices, Array) else np.where
    return where((indices >= 0) & (indices <= last), indices.astype(np.int32), np.int32(length))


def as_shape(shape: Any) -> Shape:
    """Read a length, or a sequence of lengths."""
    lengths = as_integers("A shape", shape)
    if not lengths or min(lengths) < 1:
        raise ValueError(f"A shape needs at least one axis, and none of them empty: got {shape}.")
    return lengths


def as_integers(name: str, values: Any) -> tuple[int, ...]:
    """Read an integer, or a sequence of them."""
    try:
        return tuple(map(operator.index, values if np.iterable(values) else [values]))
    except TypeError:
        name = f"`{name}`" if name.isidentifier() else name
        raise TypeError(f"{name} is an integer or a tuple of integers, not {values!r}.") from None


def as_axes(axes: Any, shape: Shape, name: str = "axes") -> Shape:
    """Read an axis of this shape, or several, and count them from 0. None stands for all."""
    if axes is None:
        return tuple(range(len(shape)))
    given = as_integers(name, axes)
    for axis in given:
        if not -len(shape) <= axis < len(shape):
            raise np.exceptions.AxisError(
                f"`{name}` names axis {axis}, which is out of range for shape {shape}. "
                f"Use {-len(shape)} to {len(shape) - 1}."
            )
    found = tuple(axis % len(shape) for axis in given)
    if not found or len(set(found)) < len(found):
        raise ValueError(f"`{name}` is {given}. Name at least one axis, and none repeated.")
    return found


def is_sparse(values: Any) -> bool:
    """Recognise the sparse arrays of SciPy and of JAX. Whoever has one has imported its module."""
    scipy_sparse, jax_sparse = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    return bool(scipy_sparse and scipy_sparse.issparse(values)) or bool(
        jax_sparse and isinstance(values, jax_sparse.JAXSparse)
    )


def borrowed(name: str, values: Any) -> Any:
    """Return a JAX array, or a NumPy array in a dtype that JAX takes. It may be the user's own."""
    if isinstance(values, Array):
        return values
    name = f"`{name}`" if name.isidentifier() else name
    if is_sparse(values := entries_of(values, name)):
        return borrowed(name, values.todense())
    parts = jax.tree.leaves(values) if isinstance(values, list | tuple) else [values]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(
            f"{name} has masked entries, which hold no value. Leave them out, as with "
            "operators.Mask(~b.mask) @ A and b.compressed(), or choose a value with .filled()."
        )
    if _is_only_dlpack(values):
        return jnp.from_dlpack(_compact(values), copy=True)
    if hasattr(type(values), "__jax_array__") or not is_concrete(parts):
        return jnp.asarray(values)
    try:
        array = np.asarray(values)
        if array.dtype == object:
            array = np.array(array.tolist())
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if (dtype := _nearest_dtype(array)) is None:
        raise TypeError(
            f"{name} must hold numbers, with none missing, but this {type(values).__name__} "
            f"has dtype {array.dtype}."
        )
    return array.astype(dtype, copy=False)


def _is_only_dlpack(values: Any) -> bool:
    """Recognise an array that NumPy cannot read, such as CuPy's or PyTorch's on a GPU."""
    if isinstance(values, np.ndarray) or not hasattr(type(values), "__dlpack__"):
        return False
    try:
        return np.asarray(values).dtype == object
    except TypeError:
        return True


def _compact(values: Any) -> Any:
    """JAX cannot take a slice with gaps. These are PyTorch's way to close them, and CuPy's."""
    name = next((name for name in ("contiguous", "copy") if hasattr(values, name)), None)
    return values if name is None else getattr(values, name)()


def _nearest_dtype(array: np.ndarray) -> Any:
    """The dtype of JAX's that holds these values best, or None if they are not numbers."""
    dtype = array.dtype
    if dtype.kind == "O":  # Such as fractions, decimals, or integers past 64 bits.
        if not all(isinstance(entry, numbers.Number) for entry in array.flat):
            return None
        return complex if any(map(np.iscomplexobj, array.flat)) else float
    if dtype.type in (np.longdouble, np.clongdouble):
        return complex if dtype.kind == "c" else float
    known = dtype.kind in "biufc" or (dtype.kind == "V" and jnp.issubdtype(dtype, jnp.number))
    return dtype.type if known else None
