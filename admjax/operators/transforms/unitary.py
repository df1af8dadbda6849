"""What unitary transforms share, and the two real ones that need no parameters."""

import math
from functools import reduce
from typing import Any

from jax import Array

from admjax import transforms
from admjax._inputs import Shape, ShapeLike, as_axes, as_shape
from admjax._pytree import assign, pytree, static
from admjax.operators.base import ColumnSpectrum, Operator
from admjax.transforms import cosine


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
class Transform(Unitary):
    """One that acts along some `axes`, by default all, and alike at each place along the others."""

    axes: Shape = static()

    def __init__(self, shape: ShapeLike, axes: Any) -> None:
        super().__init__(shape)
        assign(self, axes=tuple(sorted(as_axes(axes, self.dims))))


@pytree
class WHT(Transform):
    """The orthonormal Walsh–Hadamard transform, in Sylvester order. Lengths are powers of two.

    >>> print(WHT(4) @ [1, 1, 1, 1])
    [2. 0. 0. 0.]
    """

    by_matrices = True

    def __init__(self, shape: ShapeLike, *, axes: Any = None) -> None:
        super().__init__(shape, axes)
        for n in (self.dims[axis] for axis in self.axes):
            if n & (n - 1):
                raise ValueError(
                    f"A Walsh–Hadamard length must be a power of two, not {n}. Pad the signal to "
                    f"{1 << n.bit_length()}, or use the DCT, which takes any length."
                )

    def apply(self, x: Array) -> Array:
        return reduce(transforms.wht, self.axes, x)

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


@pytree
class DCT(Transform):
    """The orthonormal DCT-II, as `scipy.fft.dctn(x, axes=axes, norm="ortho")`.

    >>> round(float((DCT((2, 2)) @ [[1, 1], [1, 1]])[0, 0]), 4)
    2.0
    """

    def __init__(self, shape: ShapeLike, *, axes: Any = None) -> None:
        super().__init__(shape, axes)

    def apply(self, x: Array) -> Array:
        return cosine.dctn(x, self.axes)

    def adjoint(self, y: Array) -> Array:
        return cosine.idctn(y, self.axes)

    def spectrum_of(self, values: Array) -> ColumnSpectrum:
        return ColumnSpectrum(self, values, cosine=len(self.axes) == len(self.dims))
