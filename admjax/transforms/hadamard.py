"""The Walsh–Hadamard transform, as a few stages of high-radix butterflies."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.array_utils import normalize_axis_index

from admjax._programs import compiled
from admjax._tuning import for_accelerator, may_be_rough
from admjax.transforms._arrays import as_signal, on_parts

# Radix 16 at most: on a CPU, 4 makes too many passes over memory and 128 does too much arithmetic.
# An accelerator has the arithmetic to spare.
_CPU_BITS, _ACCELERATOR_BITS = 4, 7


def wht(x: Any, axis: int = -1) -> Array:
    """Apply the orthonormal Walsh–Hadamard transform along `axis`. It is its own inverse.

    For a vector, this is `scipy.linalg.hadamard(n) @ x / √n`, in O(n log n) time. The rows are in
    Sylvester's order, also called natural: entry (j, k) is ±1/√n, and negative where `j & k` has an
    odd number of bits set. They are not sorted by sequency, their number of changes of sign.

    Args:
        x: A real or complex array. Its length n along `axis` must be a power of two.
        axis: The axis to transform. The others are a batch.

    >>> print(wht([1.0, 2.0, 3.0, 4.0]))
    [ 5. -1. -2.  0.]
    >>> print(2 * wht(np.eye(4)))
    [[ 1.  1.  1.  1.]
     [ 1. -1.  1. -1.]
     [ 1.  1. -1. -1.]
     [ 1. -1. -1.  1.]]
    """
    x = as_signal(x)
    axis = normalize_axis_index(axis, x.ndim)
    n = x.shape[axis]
    if n.bit_count() != 1:
        raise ValueError(
            f"The Walsh-Hadamard transform needs a length that is a power of two, not {n}. "
            f"Pad with zeros to {1 << n.bit_length()}, or use the DCT, which takes any length."
        )
    return on_parts(partial(_wht, axis=axis), x)


@compiled("axis")
def _wht(x: Array, axis: int) -> Array:
    # Each stage transforms the last digit of the flat index and makes it the first. That is a
    # plain matrix product, with no transpose, and after the last stage the digits are in order.
    x, precision = jnp.moveaxis(x, axis, -1), "default" if may_be_rough() else "highest"
    *batch, n = x.shape
    for radix in _radices(n):
        butterfly = _hadamard(radix).astype(x.dtype)
        x = jnp.inner(butterfly, x.reshape(-1, radix), precision=precision)
    return jnp.moveaxis(x.reshape(n, *batch), 0, axis)


def _radices(n: int) -> list[int]:
    """Split a power of two into as few factors as allowed, of nearly equal size."""
    bits = n.bit_length() - 1
    stages = math.ceil(bits / (_ACCELERATOR_BITS if for_accelerator() else _CPU_BITS))
    return [2 ** ((bits + stage) // stages) for stage in range(stages)]


def _hadamard(n: int) -> np.ndarray:
    index = np.arange(n)
    return (-1.0) ** np.bitwise_count(index[:, None] & index) / math.sqrt(n)
