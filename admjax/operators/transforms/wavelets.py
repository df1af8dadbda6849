"""Wavelet transforms: the unitary one, and the shift-invariant one."""

from typing import Any

from jax import Array

from admjax import transforms
from admjax._inputs import MAX_LENGTH, Shape, ShapeLike, as_axes, as_count, as_shape
from admjax._pytree import assign, pytree, static
from admjax.operators.base import Operator
from admjax.operators.linear_map import show
from admjax.operators.transforms.unitary import Transform
from admjax.transforms import undecimated
from admjax.transforms.filter_banks import filter_bank
from admjax.transforms.wavelet import wavelet_levels


@pytree
class Wavelet(Transform):
    """A periodised orthogonal wavelet transform, for any shape, as `admjax.transforms.dwt`.

    The coefficients are packed in an array of the signal's shape, coarsest first.

    >>> W = Wavelet(4, "haar", levels=2)
    >>> print(W, round(float((W @ [1, 1, 1, 1])[0]), 4))
    Wavelet(4, 'haar', levels=2) 2.0
    """

    name: str = static()
    depths: Shape = static()

    def __init__(
        self, shape: ShapeLike, name: str = "db4", levels: Any = None, *, axes: Any = None
    ) -> None:
        super().__init__(shape, axes)
        axes = as_axes(axes, self.dims)
        depths = wavelet_levels([self.dims[axis] for axis in axes], name, levels)
        assign(self, name=name, depths=tuple(depths[axes.index(axis)] for axis in self.axes))

    @property
    def levels(self) -> int:
        """The most times that any axis is halved."""
        return max(self.depths)

    def apply(self, x: Array) -> Array:
        return transforms.dwt(x, self.name, self.depths, self.axes)

    def adjoint(self, y: Array) -> Array:
        return transforms.idwt(y, self.name, self.depths, self.axes)

    def __repr__(self) -> str:
        axes = f", axes={self.axes}" if len(self.axes) < len(self.dims) else ""
        levels = self.depths if len(set(self.depths)) > 1 else self.levels
        return f"Wavelet({show(self.dims)}, {self.name!r}, levels={levels}{axes})"


@pytree
class UndecimatedWavelet(Operator):
    """A shift-invariant, periodised wavelet transform, for any shape. Its columns are orthonormal.

    The result has shape `(bands, *shape)`: the approximation, then the details from coarse to fine,
    as `pywt.swtn(x, name, levels, axes=axes, trim_approx=True, norm=True)` has them.

    >>> print(np.asarray(UndecimatedWavelet(4, levels=1) @ [0, 2, 2, 6]).round(3))
    [[ 1.  2.  4.  3.]
     [-1.  0. -2.  3.]]
    """

    dims: Shape = static()
    name: str = static()
    levels: int = static()
    axes: Shape = static()

    orthonormal_columns = True

    def __init__(
        self, shape: ShapeLike, name: str = "haar", levels: int = 2, axes: Any = None
    ) -> None:
        dims, _ = as_shape(shape), filter_bank(name)
        assign(
            self, dims=dims, name=name, levels=as_count("levels", levels, MAX_LENGTH.bit_length())
        )
        assign(self, axes=as_axes(axes, dims))

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return (1 + self.levels * (2 ** len(self.axes) - 1), *self.dims)

    def apply(self, x: Array) -> Array:
        return undecimated.decompose(x, self.name, self.levels, self.axes)

    def adjoint(self, y: Array) -> Array:
        return undecimated.reconstruct(y, self.name, self.levels, self.axes)
