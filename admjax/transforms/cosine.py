"""The discrete cosine transform, from one real FFT of the same length (Makhoul's method).

Put the even entries of x first, then the odd ones backwards, and call the FFT of that V. With
z[k] = √(2/n)·exp(−iπk/2n)·V[k], the transform is Re z[k] at k and −Im z[k] at n − k, except
that entry 0 is smaller by √2. Several axes share one FFT. Along all but the last of them, where V
is not symmetric, the transform at k is the mean of z[k] and its mirror image.
"""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.array_utils import normalize_axis_index

from admjax._derivatives import self_adjoint
from admjax._programs import compiled
from admjax.transforms._arrays import as_signal, on_parts

# XLA transforms at most this many axes in one call.
FFT_AXES = 3

# The most twiddle factors in one table. A table of this size does not slow compilation.
_TABLE_SIZE = 8192

# On a CPU, one complex FFT of half the length beats the real FFT while the vector fits in cache.
_PACKED_LENGTHS = range(2**10, 2**18, 2)


def dct(x: Any, axis: int = -1) -> Array:
    """Apply the orthonormal DCT-II along `axis`, of any length, in O(n log n) time.

    This is `scipy.fft.dct(x, axis=axis, norm="ortho")`. The frequencies rise with k, from 0:

        y[k] = c[k] · Σⱼ x[j] · cos(πk(2j + 1) / 2n),  c[0] = √(1/n),  c[k] = √(2/n) for k > 0

    Args:
        x: A real or complex array. Its length n along `axis` is 1 or more.
        axis: The axis to transform. The others are a batch. For several, use `operators.DCT`.

    >>> print(np.asarray(dct([3.0, 1.0, 2.0])).round(3))
    [3.464 0.707 1.225]
    """
    x = as_signal(x)
    return dctn(x, (_checked_axis(x, axis),))


def idct(x: Any, axis: int = -1) -> Array:
    """Invert `dct` along `axis`. This is also its adjoint, the orthonormal DCT-III.

    It equals `scipy.fft.idct(x, axis=axis, norm="ortho")`.

    >>> print(np.asarray(idct(dct([3.0, 1.0, 2.0]))).round(3))
    [3. 1. 2.]
    """
    x = as_signal(x)
    return idctn(x, (_checked_axis(x, axis),))


def dctn(x: Array, axes: tuple[int, ...]) -> Array:
    """Apply `dct` along each of these axes."""
    for first in range(0, len(axes), FFT_AXES):
        x = on_parts(partial(_transform, axes=axes[first : first + FFT_AXES], inverse=False), x)
    return x


def idctn(x: Array, axes: tuple[int, ...]) -> Array:
    """Invert `dctn`."""
    for first in range(0, len(axes), FFT_AXES):
        x = on_parts(partial(_transform, axes=axes[first : first + FFT_AXES], inverse=True), x)
    return x


def _checked_axis(x: Array, axis: int) -> int:
    axis = normalize_axis_index(axis, x.ndim)
    if x.shape[axis] == 0:
        raise ValueError(f"Axis {axis} of shape {x.shape} is empty. Give an axis with entries.")
    return axis


@compiled("axes", "inverse")
def _transform(x: Array, axes: tuple[int, ...], inverse: bool) -> Array:
    """Each direction is declared to be the transpose of the other. The compiler drops one.

    JAX's own would hand a real inverse FFT an input that is not Hermitian, which cuFFT forbids.
    """

    def both(_: None, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return _idct(pair[1], axes), _dct(pair[0], axes)

    zero = jnp.zeros_like(x)
    return self_adjoint(both, None, (zero, x) if inverse else (x, zero))[not inverse]


@compiled("axes")
def _dct(x: Array, axes: tuple[int, ...]) -> Array:
    last = range(-len(axes), 0)
    v = jnp.moveaxis(x, axes, last)
    *_, n = lengths = v.shape[-len(axes) :]
    for axis in last[:-1]:
        v = _take(v, _order(v.shape[axis]), axis)
    z = _rfft(jnp.concatenate([v[..., ::2], jnp.flip(v[..., 1::2], -1)], -1), lengths)
    for axis in last[:-1]:
        factors = _factors(z, axis)
        z = factors * z + factors.conj() * _mirror(z, axis)
    z = _twiddle(z, angle=-math.pi / (2 * n), scale=math.sqrt(2 / n))
    first, lower, upper = z.real[..., :1], z.real[..., 1:], z.imag[..., 1 : (n + 1) // 2]
    y = jnp.concatenate([first * math.sqrt(0.5), lower, -jnp.flip(upper, -1)], -1)
    return jnp.moveaxis(y, last, axes)


@compiled("axes")
def _idct(y: Array, axes: tuple[int, ...]) -> Array:
    last = range(-len(axes), 0)
    y = jnp.moveaxis(y, axes, last)
    *_, n = lengths = y.shape[-len(axes) :]
    half = (n + 1) // 2
    first, lower, upper = y[..., :1], y[..., 1 : n // 2 + 1], y[..., half:]
    real = jnp.concatenate([first * math.sqrt(2), lower], -1)
    imag = jnp.concatenate([jnp.zeros_like(first), -jnp.flip(upper, -1)], -1)
    z = _twiddle(lax.complex(real, imag), angle=math.pi / (2 * n), scale=math.sqrt(n / 2))
    for axis in last[:-1]:
        factors = z.shape[axis] * _factors(z, axis)
        z = factors.conj() * z + np.roll(np.flip(factors, axis), 1, axis) * _mirror(z, axis)
    v = _irfft(z, lengths)
    x = _interleave(v[..., :half], jnp.flip(v[..., -half:], -1))[..., :n]
    for axis in last[:-1]:
        x = _take(x, np.argsort(_order(x.shape[axis])), axis)
    return jnp.moveaxis(x, last, axes)


def _order(n: int) -> np.ndarray:
    """The even indices, then the odd ones backwards."""
    return np.r_[np.arange(0, n, 2), np.arange(1, n, 2)[::-1]]


def _take(x: Array, indices: np.ndarray, axis: int) -> Array:
    return jnp.take(x, indices.astype(np.int32), axis, mode="clip")


def _mirror(z: Array, axis: int) -> Array:
    """z[−k] along `axis`."""
    return _take(z, -np.arange(z.shape[axis]) % z.shape[axis], axis)


def _factors(z: Array, axis: int) -> np.ndarray:
    """Half the twiddle factors along an axis before the last."""
    n = z.shape[axis]
    factors = np.exp(-0.5j * np.pi / n * np.arange(n)) / math.sqrt(2 * n)
    factors[0] *= math.sqrt(0.5)
    return np.expand_dims(factors, np.delete(range(z.ndim), axis).tolist()).astype(z.dtype)


def _rfft(v: Array, lengths: tuple[int, ...]) -> Array:
    if not _should_pack(v, lengths[-1]):
        return jnp.fft.rfftn(v, axes=range(-len(lengths), 0))
    z = jnp.fft.fft(lax.complex(v[..., ::2], v[..., 1::2]))
    return _butterfly(jnp.concatenate([z, z[..., :1]], -1), sign=-1)


def _irfft(z: Array, lengths: tuple[int, ...]) -> Array:
    if not _should_pack(z, lengths[-1]):
        return jnp.fft.irfftn(z, lengths, range(-len(lengths), 0))
    v = jnp.fft.ifft(_butterfly(z, sign=1)[..., :-1])
    return _interleave(v.real, v.imag)


def _should_pack(x: Array, n: int) -> bool:
    """Tell whether to treat n real numbers as n/2 complex ones, for an FFT of half the length."""
    return x.ndim == 1 and n in _PACKED_LENGTHS


def _butterfly(z: Array, sign: int) -> Array:
    """Turn the FFT of the packed vector into that of the real one (sign −1), or back (sign 1)."""
    mirror = jnp.flip(z, -1).conj()
    angle = sign * math.pi / (z.shape[-1] - 1)
    return 0.5 * (z + mirror) + _twiddle(z - mirror, angle, scale=0.5j * sign)


def _interleave(even: Array, odd: Array) -> Array:
    return lax.collapse(jnp.stack([even, odd], -1), even.ndim - 1)


def _twiddle(z: Array, angle: float, scale: complex) -> Array:
    """Multiply `z[..., k]` by `scale * exp(1j * angle * k)`.

    The factors are the outer product of a coarse and a fine table, so that a program holds no
    constant of the size of z and evaluates no sines.
    """
    count = z.shape[-1]
    coarse = np.exp(1j * angle * np.arange(0, count, _TABLE_SIZE))
    fine = np.exp(1j * angle * np.arange(min(count, _TABLE_SIZE))) * scale
    factors = jnp.outer(jnp.asarray(coarse, z.dtype), jnp.asarray(fine, z.dtype)).ravel()[:count]
    return z * jnp.broadcast_to(factors, z.shape)
