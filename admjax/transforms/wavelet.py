"""Orthogonal, periodised wavelet transforms, with PyWavelets' filter banks and layout."""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pywt
from jax import Array, lax
from numpy.lib.array_utils import normalize_axis_tuple

from admjax._inputs import Shape, as_integers
from admjax._programs import compiled
from admjax._tuning import for_accelerator
from admjax.transforms._arrays import as_signal, on_parts
from admjax.transforms.filter_banks import filter_bank, weighted_sum

# Up to this size, wrapping by a gather costs little time and compiles faster than padding.
_GATHER_SIZE = 2**14
# Up to this size, the butterflies of a level are one small matrix product with their gathered
# inputs. That takes about as long as a fused loop, and half the time to compile.
_PRODUCT_SIZE = 2**12

Integers = int | Sequence[int] | None


def dwt(x: Any, name: str = "db4", levels: Integers = None, axes: Integers = None) -> Array:
    """Apply an orthogonal, periodised wavelet transform over `axes`, by default all of them.

    The result has the shape of `x`. Along each of `axes`, a level turns n entries into ⌈n/2⌉ of
    approximation and then ⌊n/2⌋ of detail. The next level splits the corner that is approximation
    along all of them. So three levels of 64 samples give:

        [approximation: 8 | detail 3: 8 | detail 2: 16 | detail 1: 32]

    One level of a picture gives four blocks, and the next level splits the top left one:

        [approximation       | detail along axis 1]
        [detail along axis 0 | detail along both  ]

    With one count of `levels`, and lengths that divide by `2**levels`, the result is that of
    PyWavelets:
    `pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels, axes), axes=axes)[0]`.
    Any other length will do too. Where it is odd, PyWavelets pads, but here the last sample ends
    the approximation as it is, which keeps the transform unitary. A length of 1 is left alone.

    Args:
        x: A real or complex array, with no empty axis among `axes`.
        name: An orthogonal wavelet of PyWavelets: "haar", "db1" to "db38", "sym2" to "sym20", or
            "coif1" to "coif17". The biorthogonal ones and "dmey" raise ValueError.
        levels: How many times to halve, from 0, which returns x, to ⌈log₂ n⌉ for the longest of
            `axes`, or a count for each of them. By default each is halved as often as the filter
            fits it (`pywt.dwt_max_level`). One that is too short for that, such as an axis of
            colours, is halved as often as the longest, and at least once.
        axes: The axis or axes to transform. The others are a batch.

    >>> print(dwt([1.0, 2.0, 4.0, 1.0], "haar").round(3))
    [ 4.    -1.    -0.707  2.121]
    >>> print(np.asarray(dwt([[1.0, 2.0], [3.0, 8.0]], "haar")).round(3))
    [[ 7. -3.]
     [-4.  2.]]
    >>> print(np.asarray(dwt([1.0, 3.0, 5.0], "haar", levels=1)).round(3))
    [ 2.828  5.    -1.414]
    """
    x = as_signal(x)
    return on_parts(partial(_decompose, name=name, levels=_resolve(x.shape, name, levels, axes)), x)


def idwt(x: Any, name: str = "db4", levels: Integers = None, axes: Integers = None) -> Array:
    """Invert `dwt`, given the same arguments. This is also its adjoint.

    `x` holds the coefficients, in the layout of `dwt`. The default `levels` depends only on the
    shape and the wavelet, so it is the same in both directions.

    >>> print(np.asarray(idwt([4.0, -2.0, 0.0, 0.0], "haar")).round(3))
    [1. 1. 3. 3.]
    """
    x = as_signal(x)
    return on_parts(
        partial(_reconstruct, name=name, levels=_resolve(x.shape, name, levels, axes)), x
    )


def wavelet_levels(shape: Sequence[int], name: str, levels: Integers) -> tuple[int, ...]:
    """Check that the wavelet suits an array of this shape, and say how many levels each axis gets.

    >>> wavelet_levels((512, 512, 4), "db4", None), wavelet_levels((511, 100), "db4", None)
    ((6, 6, 6), (6, 3))
    """
    taps = len(filter_bank(name)[0])
    shape = tuple(map(operator.index, shape))
    if not shape or min(shape) < 1:
        raise ValueError(f"Shape {shape} has nothing to transform. Give an axis with entries.")
    most = (max(shape) - 1).bit_length()
    if levels is None:
        fits = [pywt.dwt_max_level(n, taps) for n in shape]
        return tuple(fit or min(max(1, *fits), most) for fit in fits)
    counts = as_integers("levels", levels) * (1 if np.iterable(levels) else len(shape))
    if len(counts) != len(shape):
        raise ValueError(f"levels is {levels}, for shape {shape}. Give one count for each axis.")
    if min(counts) < 0:
        raise ValueError(f"levels is {levels}. Give a count from 0 up, or None for the default.")
    if max(counts) > most:
        raise ValueError(
            f"levels is {levels}, but shape {shape} has nothing left to halve after {most}. "
            f"Use levels={most} or fewer."
        )
    return counts


def _resolve(shape: Shape, name: str, levels: Integers, axes: Integers) -> tuple[Shape, ...]:
    """The axes that each level halves."""
    axes = normalize_axis_tuple(range(len(shape)) if axes is None else axes, len(shape), "axes")
    counts = dict(zip(axes, wavelet_levels([shape[a] for a in axes], name, levels), strict=True))
    return tuple(
        tuple(axis for axis in sorted(axes) if counts[axis] > level)
        for level in range(max(counts.values()))
    )


@compiled("name", "levels")
def _decompose(x: Array, name: str, levels: tuple[Shape, ...]) -> Array:
    if not levels:
        return x
    for axis in levels[0]:
        x = _split_any(x, name, axis)
    coarse = _decompose(_corner(x, levels[0]), name, levels[1:])
    return lax.dynamic_update_slice(x, coarse, (0,) * x.ndim)


@compiled("name", "levels")
def _reconstruct(x: Array, name: str, levels: tuple[Shape, ...]) -> Array:
    if not levels:
        return x
    coarse = _reconstruct(_corner(x, levels[0]), name, levels[1:])
    x = lax.dynamic_update_slice(x, coarse, (0,) * x.ndim)
    for axis in reversed(levels[0]):
        x = _merge_any(x, name, axis)
    return x


def _corner(x: Array, axes: tuple[int, ...]) -> Array:
    """Take the block that is low-pass along every transformed axis."""
    return x[tuple(slice((n + 1) // 2 if axis in axes else n) for axis, n in enumerate(x.shape))]


def _split_any(x: Array, name: str, axis: int) -> Array:
    """`_split`, with the last of an odd number of samples put between the two bands."""
    n = x.shape[axis]
    if n == 1 or n % 2 == 0:
        return x if n == 1 else _split(x, name, axis)
    paired, last = jnp.split(x, [n - 1], axis)
    low, high = jnp.split(_split(paired, name, axis), 2, axis)
    return jnp.concatenate([low, last, high], axis)


def _merge_any(x: Array, name: str, axis: int) -> Array:
    """Transpose `_split_any`."""
    n = x.shape[axis]
    if n == 1 or n % 2 == 0:
        return x if n == 1 else _merge(x, name, axis)
    low, last, high = jnp.split(x, [n // 2, n // 2 + 1], axis)
    return jnp.concatenate([_merge(jnp.concatenate([low, high], axis), name, axis), last], axis)


def _split(x: Array, name: str, axis: int) -> Array:
    """Compute band[i] = Σₖ f[k]·x[2i + k − delay] for each filter f, and join the two bands."""
    h, g = filter_bank(name)
    n, delay = x.shape[axis], len(h) // 2 - 1
    if _by_table(x, axis):
        places = (2 * np.arange(n // 2) + np.arange(len(h))[:, None] - delay) % n
        return _butterflies([h, g], x, places, axis, interleave=False)
    if x.size > _GATHER_SIZE:
        x = jnp.pad(x, [(delay, delay) if i == axis else (0, 0) for i in range(x.ndim)], "wrap")
    else:
        x = _wrap(x, delay, axis)
    windows = [lax.slice_in_dim(x, k, k + n - 1, 2, axis) for k in range(len(h))]
    return jnp.concatenate([weighted_sum(f, windows) for f in (h, g)], axis)


def _merge(x: Array, name: str, axis: int) -> Array:
    """Transpose `_split`. The even entries use every other tap, and the odd entries the rest."""
    h, g = filter_bank(name)
    n, delay, margin = x.shape[axis] // 2, len(h) // 2 - 1, len(h) // 4
    if _by_table(x, axis):
        shifts = np.arange(-margin, margin + 1)
        places = (np.arange(n) + shifts[:, None]) % n
        # The zeros stand for the taps past either end.
        used = np.arange(2)[:, None] + delay - 2 * shifts + 1
        taps = np.hstack([np.pad(f, 1)[used] for f in (h, g)])
        return _butterflies(taps, x, np.vstack([places, places + n]), axis, interleave=True)
    bands = [_wrap(band, margin, axis) for band in jnp.split(x, 2, axis)]

    def phase(parity: int) -> Array:
        ks = range((parity + delay) % 2, len(h), 2)
        starts = [margin + (parity + delay - k) // 2 for k in ks]
        windows = [lax.slice_in_dim(band, i, i + n, 1, axis) for band in bands for i in starts]
        return weighted_sum([f[k] for f in (h, g) for k in ks], windows)

    return jnp.stack([phase(0), phase(1)], axis + 1).reshape(x.shape)


def _by_table(x: Array, axis: int) -> bool:
    """An accelerator gathers as fast as it slices, so there only the table's size is a limit."""
    return (x.shape[axis] if for_accelerator() else x.size) <= _PRODUCT_SIZE


def _butterflies(taps: Any, x: Array, places: np.ndarray, axis: int, interleave: bool) -> Array:
    """Apply two rows of taps to each column of `places` along `axis`, and join the two results."""
    if for_accelerator():  # As a sum, it is one small kernel with its gather.
        inputs = jnp.expand_dims(
            jnp.take(x, np.int32(places.T), axis, mode="clip"), axis + interleave
        )
        rows = np.expand_dims(np.asarray(taps, x.dtype), 0 if interleave else 1)
        rows = np.expand_dims(rows, [*range(axis), *range(axis + 3, inputs.ndim)])
        return jnp.sum(rows * inputs, axis + 2).reshape(x.shape)
    x = jnp.moveaxis(x, axis, 0)
    inputs = x.at[places.astype(np.int32)].get(mode="promise_in_bounds")
    pair = jnp.tensordot(np.asarray(taps, x.dtype), inputs, 1, precision="highest")
    return jnp.moveaxis((pair.swapaxes(0, 1) if interleave else pair).reshape(x.shape), 0, axis)


def _wrap(x: Array, margin: int, axis: int) -> Array:
    """Extend `x` periodically by `margin` entries at both ends of `axis`."""
    # Given a start, the `arange` of JAX 0.7 bakes its result into the program.
    index = jnp.arange(x.shape[axis] + 2 * margin) - margin
    return jnp.take(x, index, axis, mode="wrap")
