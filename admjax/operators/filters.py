"""Shift-invariant operators, which a fast transform diagonalises."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admjax._inputs import Shape, ShapeLike, as_inexact, as_shape
from admjax._numerics import abs2
from admjax._precision import like, multiply
from admjax._pytree import assign, pytree, replace, static
from admjax.operators.base import ColumnSpectrum, Operator, RowSpectrum
from admjax.operators.diagonal import Diagonal
from admjax.operators.unitary import DCT, DFT, FFT_AXES, fftn


class Filter(Operator):
    """DFT* diag(`response`) DFT, for the `response` and the `dims` of a subclass."""

    dims: Shape
    response: Array

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return self.dims

    def adjoint(self, y: Array) -> Array:
        return self.H.apply(y)

    def frequency_response(self) -> Array:
        return self.response

    def row_spectrum(self) -> RowSpectrum:
        F, response = DFT(self.dims), self.response
        return RowSpectrum(F, Diagonal(response) @ F, abs2(response))

    def column_spectrum(self) -> ColumnSpectrum:
        return ColumnSpectrum(DFT(self.dims), abs2(self.response), fourier=True)


@pytree
class Convolution(Filter):
    """Circular convolution: `ifftn(fftn(kernel, s=shape) * fftn(x))`.

    The kernel's origin is its index 0. A real kernel takes real arrays to real arrays.

    >>> print(np.asarray(Convolution([1, 2], 4) @ [1, 1, 1, 5]).round(3))
    [11.  3.  3.  7.]
    """

    kernel: Array
    dims: Shape = static()
    correlates: bool = static()

    def __init__(self, kernel: Any, shape: ShapeLike) -> None:
        kernel, dims = as_inexact("The kernel", kernel), as_shape(shape)
        if kernel.ndim != len(dims) or kernel.size == 0 or np.greater(kernel.shape, dims).any():
            raise ValueError(
                f"A kernel of shape {kernel.shape} does not fit signals of shape {dims}: it needs "
                "as many axes, each no longer than the signal's and none empty."
            )
        assign(self, kernel=kernel, dims=dims, correlates=False)

    @property
    def response(self) -> Array:  # type: ignore[override]
        return _response(self.kernel, self.dims, self.correlates)

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.kernel)

    @property
    def H(self) -> Operator:
        return replace(self, correlates=not self.correlates)

    def apply(self, x: Array) -> Array:
        response = _response(like(self.kernel, x), self.dims, self.correlates)
        return Circulant(response, self.dims, not self.is_complex).apply(x)

    def prepared(self) -> Operator:
        return Circulant(self.response, self.dims, not self.is_complex)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _response(kernel: Array, dims: Shape, conjugate: bool) -> Array:
    response = fftn(jnp.pad(kernel, [(0, n - k) for k, n in zip(kernel.shape, dims, strict=True)]))
    return response.conj() if conjugate else response


@pytree
class Circulant(Filter):
    """A convolution whose kernel has been transformed already."""

    response: Array
    dims: Shape = static()
    real_kernel: bool = static()

    @property
    def is_complex(self) -> bool:
        return not self.real_kernel

    @property
    def H(self) -> Operator:
        return replace(self, response=self.response.conj())

    def apply(self, x: Array) -> Array:
        real = self.real_kernel and not jnp.iscomplexobj(x)
        if real and x.ndim <= FFT_AXES:
            half = self.response[..., : x.shape[-1] // 2 + 1]
            return jnp.fft.irfftn(multiply(half, jnp.fft.rfftn(x)), x.shape, range(x.ndim))
        result = fftn(multiply(self.response, fftn(x)), inverse=True)
        return result.real if real else result


@pytree
class HalfDFT(Operator):
    """The DFT of a real array, without the half of the last axis that symmetry gives.

    It is weighted to keep lengths, so it is a basis for real arrays, at half the cost of the DFT.
    """

    dims: Shape = static()

    is_complex = True
    real_input = True

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return (*self.dims[:-1], self.dims[-1] // 2 + 1)

    def apply(self, x: Array) -> Array:
        return jnp.fft.rfftn(x) * self._weights(x)

    def adjoint(self, y: Array) -> Array:
        return jnp.fft.irfftn(y * (1 / self._weights(y)), self.dims, range(y.ndim))

    def _weights(self, x: Array) -> Array:
        k = lax.broadcasted_iota(np.int32, self.out_shape, len(self.dims) - 1)
        paired, unit = (k > 0) & (2 * k < self.dims[-1]), self.shape[1] ** -0.5
        return jnp.where(paired, 2**0.5 * unit, unit).astype(x.real.dtype)


@pytree
class Differences(Operator):
    """Forward differences along every axis, stacked in front. They do not wrap around.

    The last difference along each axis is zero, so the result has shape `(ndim, *shape)`.

    >>> print(Differences(4) @ [1, 2, 4, 8])
    [[1. 2. 4. 0.]]
    """

    dims: Shape = static()

    def __init__(self, shape: ShapeLike) -> None:
        assign(self, dims=as_shape(shape))

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return (len(self.dims), *self.dims)

    def apply(self, x: Array) -> Array:
        return jnp.stack([_pad(jnp.diff(x, axis=axis), axis, 0, 1) for axis in range(x.ndim)])

    def adjoint(self, y: Array) -> Array:
        x = jnp.zeros(self.dims, y.dtype)
        for axis, n in enumerate(self.dims):
            used = lax.slice_in_dim(y[axis], 0, n - 1, axis=axis)
            x += _pad(used, axis, 1, 0) - _pad(used, axis, 0, 1)
        return x

    def column_spectrum(self) -> ColumnSpectrum:
        return ColumnSpectrum(DCT(self.dims), self._eigenvalues(np.pi / 2))

    def circular_values(self) -> Array:
        """The eigenvalues of D* D in the DFT basis, were D to wrap around. That bounds D* D."""
        return self._eigenvalues(np.pi)

    def _eigenvalues(self, angle: float) -> Array:
        # XLA would take every sine again for each point of a grid. A 1-D table is too big to store.
        xp = np if len(self.dims) > 1 else jnp
        per_axis = [4 * xp.sin(angle / n * xp.arange(n)) ** 2 for n in self.dims]
        return sum(jnp.meshgrid(*per_axis, indexing="ij", sparse=True), jnp.asarray(0.0))


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(x, [(before, after) if i == axis else (0, 0) for i in range(x.ndim)])
