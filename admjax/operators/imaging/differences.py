"""Finite differences, which the DCT diagonalises."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admjax._inputs import Shape, ShapeLike, as_axes, as_shape
from admjax._pytree import assign, pytree, static
from admjax.operators.base import ColumnSpectrum, Operator
from admjax.operators.transforms.unitary import DCT


@pytree
class Differences(Operator):
    """Forward differences along `axes`, by default all, stacked in front. They do not wrap around.

    The last difference along each axis is zero, so the result has shape `(len(axes), *shape)`.

    >>> print(Differences(4) @ [1, 2, 4, 8])
    [[1. 2. 4. 0.]]
    """

    dims: Shape = static()
    axes: Shape = static()

    def __init__(self, shape: ShapeLike, *, axes: Any = None) -> None:
        dims = as_shape(shape)
        assign(self, dims=dims, axes=as_axes(axes, dims))

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return (len(self.axes), *self.dims)

    def apply(self, x: Array) -> Array:
        return jnp.stack([self._inner(_shift(x, axis, 1) - x, axis) for axis in self.axes])

    def adjoint(self, y: Array) -> Array:
        first, *rest = (_shift(y[i], a, -1) - self._inner(y[i], a) for i, a in enumerate(self.axes))
        return sum(rest, first)

    def _inner(self, x: Array, axis: int) -> Array:
        """x, with zeros in the last place along `axis`."""
        return jnp.where(
            lax.broadcasted_iota(np.int32, self.dims, axis) < self.dims[axis] - 1, x, 0
        )

    def column_spectrum(self) -> ColumnSpectrum:
        basis = DCT(self.dims, axes=self.axes)
        return ColumnSpectrum(basis, self._eigenvalues(np.pi / 2), cosine=True)

    def circular_values(self) -> Array:
        """The eigenvalues of D* D in the DFT basis, were D to wrap around. That bounds D* D."""
        return self._eigenvalues(np.pi)

    def _eigenvalues(self, angle: float) -> Array:
        # XLA would take every sine again for each point of a grid. A 1-D table is too big to store.
        xp = np if len(self.dims) > 1 else jnp
        lengths = [n if axis in self.axes else 1 for axis, n in enumerate(self.dims)]
        per_axis = [4 * xp.sin(angle / n * xp.arange(n)) ** 2 for n in lengths]
        return sum(jnp.meshgrid(*per_axis, indexing="ij", sparse=True), jnp.asarray(0.0))


def _shift(x: Array, axis: int, by: int) -> Array:
    """x[i + by] along `axis`, or zero where there is none."""
    margins = [(-by, by, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros_like(x, shape=()), margins)
