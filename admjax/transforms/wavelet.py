"""Orthogonal, periodised wavelet transforms, with PyWavelets' filter banks and layout."""

import functools
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pywt
from jax import Array, lax
from numpy.lib.array_utils import normalize_axis_tuple

from admjax._control import compiled
from admjax.transforms._arrays import as_signal, on_parts

# The symlets are tabulated with errors of up to 1e-11; the nearest miss, dmey, is off by 2e-3.
_ORTHOGONALITY_TOLERANCE = 1e-9

# Up to this size, wrapping by a gather costs little time and compiles faster than padding.
_GATHER_SIZE = 2**14
# Up to this size, the butterflies of a level are one small matrix product with their gathered
# inputs. That takes about as long as a fused loop, and half the time to compile.
_PRODUCT_SIZE = 2**12

_FAMILIES = "Use 'haar', 'db1' to 'db38', 'sym2' to 'sym20' or 'coif1' to 'coif17'."


def dwt(
    x: Any, name: str = "db4", levels: int | None = None, axes: int | Sequence[int] | None = None
) -> Array:
    """Apply an orthogonal, periodised wavelet transform over `axes`, by default all of them.

    The result has the shape of `x`, with the coarsest coefficients first along each axis: the
    layout of `pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))`.

    Args:
        x: A real or complex array. Each transformed length must be a multiple of `2**levels`.
        name: An orthogonal wavelet of PyWavelets: "haar", "dbN", "symN" or "coifN".
        levels: How many times to halve. By default, as often as the lengths divide and the
            filter still fits, and at least once.
        axes: The axes to transform. The others are a batch.

    >>> print(dwt([1.0, 2.0, 4.0, 1.0], "haar").round(3))
    [ 4.    -1.    -0.707  2.121]
    """
    x = as_signal(x)
    levels, axes = _resolve(x.shape, name, levels, axes)
    return on_parts(partial(_decompose, name=name, levels=levels, axes=axes), x)


def idwt(
    x: Any, name: str = "db4", levels: int | None = None, axes: int | Sequence[int] | None = None
) -> Array:
    """Invert `dwt`, given the same arguments. This is also its adjoint.

    >>> print(np.asarray(idwt([4.0, -2.0, 0.0, 0.0], "haar")).round(3))
    [1. 1. 3. 3.]
    """
    x = as_signal(x)
    levels, axes = _resolve(x.shape, name, levels, axes)
    return on_parts(partial(_reconstruct, name=name, levels=levels, axes=axes), x)


def wavelet_levels(shape: Sequence[int], name: str, levels: int | None) -> int:
    """Check that the wavelet suits an array of this shape, and say how many levels it gets.

    >>> wavelet_levels((512, 512), "db4", None), wavelet_levels((512, 100), "db4", None)
    (6, 2)
    """
    taps = len(_lowpass(name))
    shape = tuple(map(operator.index, shape))
    if not shape or min(shape) < 1:
        raise ValueError(f"Shape {shape} has nothing to transform. Give an axis with entries.")
    halvings = min((n & -n).bit_length() - 1 for n in shape)
    if levels is None:
        levels = max(1, min(halvings, pywt.dwt_max_level(min(shape), taps)))
    levels = operator.index(levels)
    if levels < 0:
        raise ValueError(f"levels is {levels}. Give a count from 0 up, or None for the default.")
    if levels > halvings:
        padded = tuple(n + -n % 2**levels for n in shape)
        fewer = f", or use levels={halvings}" if halvings else ""
        raise ValueError(
            f"With levels={levels}, each transformed length must be a multiple of {2**levels}, "
            f"but the shape is {shape}. Pad it to {padded}{fewer}."
        )
    return levels


def _resolve(
    shape: tuple[int, ...], name: str, levels: int | None, axes: int | Sequence[int] | None
) -> tuple[int, tuple[int, ...]]:
    axes = normalize_axis_tuple(range(len(shape)) if axes is None else axes, len(shape), "axes")
    return wavelet_levels([shape[axis] for axis in axes], name, levels), tuple(sorted(axes))


@functools.cache
def _lowpass(name: str) -> tuple[float, ...]:
    """Look up the scaling filter h, made orthonormal to its even shifts to the last digit."""
    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"There is no discrete wavelet named {name!r}. {_FAMILIES}")
    wavelet = pywt.Wavelet(name)
    h = np.array(wavelet.rec_lo)
    shifts = np.stack([np.eye(h.size, k=k) for k in range(0, h.size, 2)])
    defect = shifts @ h @ h - np.eye(len(shifts))[0]
    if not wavelet.orthogonal or abs(defect).max() > _ORTHOGONALITY_TOLERANCE:
        raise ValueError(f"The filters of the wavelet {name!r} are not orthogonal. {_FAMILIES}")
    # One Newton step. Its cut-off skips the conditions on the tiny outer taps, which already hold.
    jacobian = shifts @ h + h @ shifts
    return tuple((h - np.linalg.lstsq(jacobian, defect, rcond=1e-6)[0]).tolist())


def _filter_bank(name: str) -> tuple[Sequence[float], Sequence[float]]:
    """Pair the scaling filter with its mirror image, the wavelet filter."""
    h = _lowpass(name)
    return h, [(-1) ** k * tap for k, tap in enumerate(reversed(h))]


@compiled("name", "levels", "axes")
def _decompose(x: Array, name: str, levels: int, axes: tuple[int, ...]) -> Array:
    if levels == 0:
        return x
    for axis in axes:
        x = _split(x, name, axis)
    coarse = _decompose(_corner(x, axes), name, levels - 1, axes)
    return lax.dynamic_update_slice(x, coarse, (0,) * x.ndim)


@compiled("name", "levels", "axes")
def _reconstruct(x: Array, name: str, levels: int, axes: tuple[int, ...]) -> Array:
    if levels == 0:
        return x
    coarse = _reconstruct(_corner(x, axes), name, levels - 1, axes)
    x = lax.dynamic_update_slice(x, coarse, (0,) * x.ndim)
    for axis in reversed(axes):
        x = _merge(x, name, axis)
    return x


def _corner(x: Array, axes: tuple[int, ...]) -> Array:
    """Take the block that is low-pass along every transformed axis."""
    return x[tuple(slice(n // 2 if axis in axes else n) for axis, n in enumerate(x.shape))]


def _split(x: Array, name: str, axis: int) -> Array:
    """Compute band[i] = Σₖ f[k]·x[2i + k − delay] for each filter f, and join the two bands."""
    h, g = _filter_bank(name)
    n, delay = x.shape[axis], len(h) // 2 - 1
    if x.size <= _PRODUCT_SIZE:
        places = (2 * np.arange(n // 2) + np.arange(len(h))[:, None] - delay) % n
        return _butterflies([h, g], x, places, axis, interleave=False)
    if x.size > _GATHER_SIZE:
        x = jnp.pad(x, [(delay, delay) if i == axis else (0, 0) for i in range(x.ndim)], "wrap")
    else:
        x = _wrap(x, delay, axis)
    windows = [lax.slice_in_dim(x, k, k + n - 1, 2, axis) for k in range(len(h))]
    return jnp.concatenate([_weighted_sum(f, windows) for f in (h, g)], axis)


def _merge(x: Array, name: str, axis: int) -> Array:
    """Transpose `_split`. The even entries use every other tap, and the odd entries the rest."""
    h, g = _filter_bank(name)
    n, delay, margin = x.shape[axis] // 2, len(h) // 2 - 1, len(h) // 4
    if x.size <= _PRODUCT_SIZE:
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
        return _weighted_sum([f[k] for f in (h, g) for k in ks], windows)

    return jnp.stack([phase(0), phase(1)], axis + 1).reshape(x.shape)


def _butterflies(taps: Any, x: Array, places: np.ndarray, axis: int, interleave: bool) -> Array:
    """Apply two rows of taps to each column of `places` along `axis`, and join the two results."""
    x = jnp.moveaxis(x, axis, 0)
    inputs = x.at[places.astype(np.int32)].get(mode="promise_in_bounds")
    pair = jnp.tensordot(np.asarray(taps, x.dtype), inputs, 1, precision="highest")
    return jnp.moveaxis((pair.swapaxes(0, 1) if interleave else pair).reshape(x.shape), 0, axis)


def _wrap(x: Array, margin: int, axis: int) -> Array:
    """Extend `x` periodically by `margin` entries at both ends of `axis`."""
    # Given a start, the `arange` of JAX 0.7 bakes its result into the program.
    index = jnp.arange(x.shape[axis] + 2 * margin) - margin
    return jnp.take(x, index, axis, mode="wrap")


def _weighted_sum(taps: Sequence[float], windows: Sequence[Array]) -> Array:
    # XLA fuses this into one loop, where its own convolution is slow on a CPU.
    return functools.reduce(operator.add, map(operator.mul, taps, windows))
