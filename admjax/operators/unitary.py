"""Fast unitary transforms over every axis of an array."""

import math
from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
from jax import Array

from admjax import transforms
from admjax._inputs import Shape, ShapeLike, as_shape
from admjax._pytree import assign, pytree, static
from admjax.operators.base import Operator
from admjax.operators.linear_map import show

# XLA transforms at most this many axes in one call.
FFT_AXES = 3


def _along_all(transform: Callable[[Array, int], Array], x: Array) -> Array:
    return reduce(transform, range(x.ndim), x)


def fftn(x: Array, norm: str | None = None, inverse: bool = False) -> Array:
    """The DFT over any number of axes."""
    transform = jnp.fft.ifftn if inverse else jnp.fft.fftn
    for first in range(0, x.ndim, FFT_AXES):
        x = transform(x, axes=range(x.ndim)[first : first + FFT_AXES], norm=norm)
    return x


@pytree
class Unitary(Operator):
    """A unitary map from arrays of one shape to arrays of the same."""

    dims: Shape = static()

    orthonormal_rows = True

    def __init__(self, shape: ShapeLike) -> None:
        assign(self, dims=as_shape(shape))

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return self.dims


@pytree
class Flatten(Unitary):
    """Arrays of a shape, read as vectors."""

    @property
    def out_shape(self) -> Shape:
        return (math.prod(self.dims),)

    def apply(self, x: Array) -> Array:
        return x.ravel()

    def adjoint(self, y: Array) -> Array:
        return y.reshape(self.dims)


@pytree
class WHT(Unitary):
    """The orthonormal Walsh–Hadamard transform, in Sylvester order. Lengths are powers of two.

    >>> print(WHT(4) @ [1, 1, 1, 1])
    [2. 0. 0. 0.]
    """

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)
        for n in self.dims:
            if n & (n - 1):
                raise ValueError(
                    f"A Walsh–Hadamard length must be a power of two, not {n}. Pad the signal to "
                    f"{1 << n.bit_length()}, or use the DCT, which takes any length."
                )

    def apply(self, x: Array) -> Array:
        return _along_all(transforms.wht, x)

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


@pytree
class DCT(Unitary):
    """The orthonormal DCT-II, as `scipy.fft.dctn(x, norm="ortho")`.

    >>> round(float((DCT((2, 2)) @ [[1, 1], [1, 1]])[0, 0]), 4)
    2.0
    """

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)

    def apply(self, x: Array) -> Array:
        return _along_all(transforms.dct, x)

    def adjoint(self, y: Array) -> Array:
        return _along_all(transforms.idct, y)


@pytree
class DFT(Unitary):
    """The unitary discrete Fourier transform, as `numpy.fft.fftn(x, norm="ortho")`.

    >>> print(abs(DFT(4) @ [1, -1, 1, -1]))
    [0. 0. 2. 0.]
    """

    is_complex = True
    fourier = True

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)

    def apply(self, x: Array) -> Array:
        return fftn(x, "ortho")

    def adjoint(self, y: Array) -> Array:
        return fftn(y, "ortho", inverse=True)


@pytree
class Wavelet(Unitary):
    """A periodised orthogonal wavelet transform, by its name in PyWavelets.

    The coefficients are packed in an array of the signal's shape, coarsest first.

    >>> W = Wavelet(4, "haar", levels=2)
    >>> print(W, round(float((W @ [1, 1, 1, 1])[0]), 4))
    Wavelet(4, 'haar', levels=2) 2.0
    """

    name: str = static()
    levels: int = static()

    def __init__(self, shape: ShapeLike, name: str = "db4", levels: int | None = None) -> None:
        dims = as_shape(shape)
        assign(self, dims=dims, name=name, levels=transforms.wavelet_levels(dims, name, levels))

    def apply(self, x: Array) -> Array:
        return transforms.dwt(x, self.name, self.levels)

    def adjoint(self, y: Array) -> Array:
        return transforms.idwt(y, self.name, self.levels)

    def __repr__(self) -> str:
        return f"Wavelet({show(self.dims)}, {self.name!r}, levels={self.levels})"
