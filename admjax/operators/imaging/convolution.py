"""Convolutions, by the FFT. One with edges is a window on a longer circular one."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax

from admjax._inputs import Shape, ShapeLike, as_axes, as_inexact, as_shape
from admjax._numerics import abs2
from admjax._precision import like, multiply
from admjax._programs import jit
from admjax._pytree import assign, pytree, replace, static
from admjax.operators.base import ColumnSpectrum, Operator, RowSpectrum
from admjax.operators.diagonal import Diagonal
from admjax.operators.transforms.fourier import DFT, fftn, first_half, varying_axes
from admjax.transforms.cosine import FFT_AXES

MODES = "circular", "same", "valid", "full"


@pytree
class Convolution(Operator):
    """Convolution with a kernel. A real kernel takes real arrays to real arrays.

    Args:
        kernel: It has an axis for each of `axes`.
        shape: The shape of x.
        mode: "circular" is `ifftn(fftn(kernel, s=shape) * fftn(x))`. "same", "valid" and "full"
            take x to be zero outside, as `scipy.signal.convolve(x, kernel, mode)` does.
        centered: Put the origin of a circular kernel at its middle, and not at index 0, so that a
            blur does not shift x. That is `scipy.ndimage.convolve(x, kernel, mode="wrap")`.
        axes: The axes to convolve along, by default all.

    >>> print(np.asarray(Convolution([1, 2], 4) @ [1, 1, 1, 5]).round(3))
    [11.  3.  3.  7.]
    >>> print(np.asarray(Convolution([1, 2], 4, mode="valid") @ [1, 1, 1, 5]).round(3))
    [3. 3. 7.]
    """

    kernel: Array
    dims: Shape = static()
    axes: Shape = static()
    mode: str = static()
    centered: bool = static()
    correlates: bool = static()

    nearly_shift_invariant = True

    def __init__(
        self,
        kernel: Any,
        shape: ShapeLike,
        *,
        mode: str = "circular",
        centered: bool = False,
        axes: Any = None,
    ) -> None:
        kernel, dims = as_inexact("The kernel", kernel), as_shape(shape)
        axes = as_axes(axes, dims)
        _check_kernel(kernel.shape, tuple(dims[axis] for axis in axes), mode)
        centered = bool(centered) and mode == "circular"
        assign(self, kernel=kernel, dims=dims, axes=axes, mode=mode, centered=centered)
        assign(self, correlates=False)

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return self.dims if self.mode == "circular" else self._window().out_shape

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.kernel)

    @property
    def response(self) -> Array | None:
        """The DFT of a circular kernel."""
        return self.frequency_response()

    @property
    def H(self) -> Operator:
        circular = self.mode == "circular"
        return replace(self, correlates=not self.correlates) if circular else super().H

    def apply(self, x: Array) -> Array:
        return replace(self, kernel=like(self.kernel, x)).prepared().apply(x)

    def adjoint(self, y: Array) -> Array:
        return replace(self, kernel=like(self.kernel, y)).prepared().adjoint(y)

    def frequency_response(self) -> Array | None:
        return self.prepared().frequency_response()

    def row_spectrum(self) -> RowSpectrum | None:
        return self.prepared().row_spectrum()

    def column_spectrum(self) -> ColumnSpectrum | None:
        return self.prepared().column_spectrum()

    def prepared(self) -> Operator:
        window = None if self.mode == "circular" else self._window()
        dims = self.dims if window is None else window.in_shape
        response = _response(self.kernel, dims, self.axes, self.centered)
        circulant = Circulant(response, dims, not self.is_complex)
        if window is None:
            return circulant.H if self.correlates else circulant
        return window @ circulant @ Window(dims, (0,) * len(dims), self.dims).H

    def _window(self) -> "Window":
        """The part to keep of a circular convolution that is too long to wrap around into it."""
        lengths, starts, kept = list(self.dims), [0] * len(self.dims), list(self.dims)
        for axis, k in zip(self.axes, self.kernel.shape, strict=True):
            n = self.dims[axis]
            start, kept[axis] = {
                "same": ((k - 1) // 2, n),
                "valid": (min(n, k) - 1, abs(n - k) + 1),
                "full": (0, n + k - 1),
            }[self.mode]
            enough = max(n + k - 1 - start, k)
            starts[axis], lengths[axis] = start, scipy.fft.next_fast_len(enough, real=True)
        return Window(tuple(lengths), tuple(starts), tuple(kept))


def _check_kernel(kernel: Shape, lengths: Shape, mode: str) -> None:
    if mode not in MODES:
        raise ValueError(f"`mode` is {mode!r}. Choose one of {', '.join(map(repr, MODES))}.")
    misfit = f"A kernel of shape {kernel} does not fit signals of shape {lengths}"
    if len(kernel) != len(lengths) or 0 in kernel:
        raise ValueError(
            f"{misfit}: it needs as many axes, and none empty. To leave out some axes of x, such "
            "as its colours, pass `axes`."
        )
    longer, shorter = np.greater(kernel, lengths).any(), np.less(kernel, lengths).any()
    if longer and (mode == "circular" or (mode == "valid" and shorter)):
        raise ValueError(f'{misfit} in mode "{mode}". Make it no longer, or use mode="same".')


@functools.partial(jit, static_argnums=(1, 2, 3))
def _response(kernel: Array, dims: Shape, axes: Shape, centered: bool) -> Array:
    """The kernel's DFT, with a length of 1 along the other axes."""
    padded = jnp.pad(kernel, [(0, dims[a] - k) for a, k in zip(axes, kernel.shape, strict=True)])
    if centered:
        padded = jnp.roll(padded, [-(k // 2) for k in kernel.shape], range(kernel.ndim))
    others = [axis for axis in range(len(dims)) if axis not in axes]
    return jnp.expand_dims(fftn(padded).transpose(np.argsort(axes)), others)


@pytree
class Circulant(Operator):
    """DFT* diag(`response`) DFT: a circular convolution whose kernel has been transformed."""

    response: Array
    dims: Shape = static()
    real_kernel: bool = static()

    nearly_shift_invariant = True

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return self.dims

    @property
    def is_complex(self) -> bool:
        return not self.real_kernel

    @property
    def H(self) -> Operator:
        return replace(self, response=self.response.conj())

    def apply(self, x: Array) -> Array:
        real, axes = self.real_kernel and not jnp.iscomplexobj(x), varying_axes(self.response)
        if real and len(axes) <= FFT_AXES:
            product = multiply(first_half(self.response, axes), jnp.fft.rfftn(x, axes=axes))
            return jnp.fft.irfftn(product, [x.shape[axis] for axis in axes], axes)
        result = fftn(multiply(self.response, fftn(x, axes)), axes, inverse=True)
        return result.real if real else result

    def adjoint(self, y: Array) -> Array:
        return self.H.apply(y)

    def frequency_response(self) -> Array:
        return self.response

    def row_spectrum(self) -> RowSpectrum:
        F = DFT(self.dims, axes=varying_axes(self.response))
        response = jnp.broadcast_to(self.response, self.dims)
        return RowSpectrum(F, Diagonal(response) @ F, abs2(response))

    def column_spectrum(self) -> ColumnSpectrum:
        return ColumnSpectrum(DFT(self.dims), abs2(self.response), fourier=True)


@pytree
class Window(Operator):
    """The block of x that has the shape `kept`, and begins at `starts`."""

    dims: Shape = static()
    starts: Shape = static()
    kept: Shape = static()

    orthonormal_rows = True

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return self.kept

    def apply(self, x: Array) -> Array:
        return lax.slice(x, self.starts, np.add(self.starts, self.kept).tolist())

    def adjoint(self, y: Array) -> Array:
        sides = zip(self.dims, self.starts, self.kept, strict=True)
        return jnp.pad(y, [(start, n - start - kept) for n, start, kept in sides])
