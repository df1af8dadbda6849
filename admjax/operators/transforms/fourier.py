"""The discrete Fourier transform, of complex and of real arrays."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admjax._inputs import Shape, ShapeLike
from admjax._numerics import by_parts
from admjax._precision import like, multiply
from admjax._pytree import assign, pytree, static
from admjax.operators.base import ColumnSpectrum, Operator
from admjax.operators.transforms.unitary import Transform
from admjax.transforms.cosine import FFT_AXES


def fftn(
    x: Array, axes: Sequence[int] | None = None, norm: str | None = None, inverse: bool = False
) -> Array:
    """The DFT over any number of axes."""
    transform = jnp.fft.ifftn if inverse else jnp.fft.fftn
    axes = range(x.ndim) if axes is None else axes
    for first in range(0, len(axes), FFT_AXES):
        x = transform(x, axes=axes[first : first + FFT_AXES], norm=norm)
    return x


def varying_axes(*spectra: Array) -> Shape:
    """The axes that need a transform: those along which some spectrum is not just broadcast."""
    shape = np.broadcast_shapes(*(values.shape for values in spectra))
    return tuple(axis for axis, n in enumerate(shape) if n > 1) or (0,)


def first_half(values: Array, axes: Shape) -> Array:
    """The part of a spectrum that goes with the DFT of a real array over these axes."""
    if not values.ndim:
        return values
    return lax.slice_in_dim(values, 0, values.shape[axes[-1]] // 2 + 1, axis=axes[-1])


@pytree
class DFT(Transform):
    """The unitary discrete Fourier transform, as `numpy.fft.fftn(x, axes=axes, norm="ortho")`.

    With `centered` it is `fftshift(fftn(ifftshift(x)))`, which is how MRI data is stored.

    >>> print(abs(DFT(4) @ [1, -1, 1, -1]), abs(DFT(4, centered=True) @ [1, -1, 1, -1]))
    [0. 0. 2. 0.] [2. 0. 0. 0.]
    """

    centered: bool = static()

    is_complex = True

    def __init__(self, shape: ShapeLike, *, axes: Any = None, centered: bool = False) -> None:
        super().__init__(shape, axes)
        assign(self, centered=bool(centered))

    @property
    def fourier(self) -> bool:
        return len(self.axes) == len(self.dims) and not self.centered

    def apply(self, x: Array) -> Array:
        return self._transform(x, inverse=False)

    def adjoint(self, y: Array) -> Array:
        return self._transform(y, inverse=True)

    def spectrum_of(self, values: Array) -> ColumnSpectrum:
        if not self.centered:
            return super().spectrum_of(values)
        return DFT(self.dims, axes=self.axes).spectrum_of(jnp.fft.ifftshift(values, self.axes))

    def _transform(self, x: Array, inverse: bool) -> Array:
        if not self.centered:
            return fftn(x, self.axes, "ortho", inverse)
        x = fftn(self._modulate(x, 0, inverse), self.axes, "ortho", inverse)
        return self._modulate(x, 1, inverse)

    def _modulate(self, x: Array, centres: int, inverse: bool) -> Array:
        """A shift on one side is a phase on the other, which XLA fuses with the work around it."""
        factors = []
        for axis in self.axes:
            n = self.dims[axis]
            turns = (np.arange(n) - centres * (n // 2)) * (n // 2) % n / n
            phases = np.exp((-2j if inverse else 2j) * np.pi * turns) if n % 2 else 1 - 4 * turns
            factors.append(like(phases.reshape([n if i == axis else 1 for i in range(x.ndim)]), x))
        if not any(map(np.iscomplexobj, factors)):
            return by_parts(lambda part: part * functools.reduce(jnp.multiply, factors), x)
        return functools.reduce(lambda x, factor: multiply(factor, x), factors, x)


@pytree
class HalfDFT(Operator):
    """The DFT of a real array, without the half of the last of `axes` that symmetry gives.

    It is weighted to keep lengths, so it is a basis for real arrays, at half the cost of the DFT.
    """

    dims: Shape = static()
    axes: Shape = static()

    is_complex = True
    real_input = True

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return tuple(n // 2 + 1 if axis == self.axes[-1] else n for axis, n in enumerate(self.dims))

    def apply(self, x: Array) -> Array:
        return jnp.fft.rfftn(x, axes=self.axes) * self._weights(x)

    def adjoint(self, y: Array) -> Array:
        lengths = [self.dims[axis] for axis in self.axes]
        return jnp.fft.irfftn(y * (1 / self._weights(y)), lengths, self.axes)

    def _weights(self, x: Array) -> Array:
        k = lax.broadcasted_iota(np.int32, self.out_shape, self.axes[-1])
        paired = (k > 0) & (2 * k < self.dims[self.axes[-1]])
        unit = math.prod(self.dims[axis] for axis in self.axes) ** -0.5
        return jnp.where(paired, 2**0.5 * unit, unit).astype(x.real.dtype)
