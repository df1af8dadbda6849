"""Parallel-beam tomography, by Joseph's method: a ray interpolates linearly in each row or column.

The weight of a pixel in a ray is a triangle of the distance between them. Each pixel then meets two
rays of a view, and each ray two pixels of a line, so both products are gathers.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admjax._control import uniform
from admjax._derivatives import self_adjoint
from admjax._indexing import take
from admjax._inputs import Shape, ShapeLike, as_count, as_inexact, as_real, as_shape
from admjax._precision import like, multiply
from admjax._programs import compiled
from admjax._pytree import assign, is_concrete, pytree, static
from admjax._tuning import for_accelerator
from admjax._warnings import warn
from admjax.operators.base import Operator

# A sine that is cut to this spacing has exact products with the coordinates, even in 32-bit.
COARSE = 2.0**-9
# No scan in radians needs more than two turns.
LARGEST_ANGLE = 4 * math.pi
# A view takes about half as long as an FFT of the picture.
MANY_VIEWS = 12
# So many entries of the terms of a sum fill an accelerator, and a derivative can hold them.
FUSED_ENTRIES = 2**24


@pytree
class Radon(Operator):
    """The sums of a picture along parallel rays, of shape `(len(angles), detectors)`.

    Pixels and detectors have unit size, and both are centred on the middle of the picture.

    Args:
        shape: The two lengths of the picture.
        angles: In radians. A view at 0 is `x.sum(0)`, and they turn as those of scikit-image do.
        detectors: By default, enough to cover the diagonal, and in line with the columns.

    >>> print(np.asarray(Radon((2, 2), [0, np.pi / 2], 2) @ [[1, 2], [30, 40]]).round(3))
    [[31. 42.]
     [70.  3.]]
    """

    angles: Array
    dims: Shape = static()
    detectors: int = static()

    nearly_shift_invariant = True

    def __init__(self, shape: ShapeLike, angles: Any, detectors: int | None = None) -> None:
        dims, angles = as_shape(shape), as_real("angles", angles)
        if len(dims) != 2:
            raise ValueError(
                f"Radon takes a picture with two axes, not shape {dims}. For a stack of slices, "
                "use columnwise(Radon(shape, angles), slices), or put them on a leading axis of b."
            )
        if angles.ndim != 1 or not angles.size:
            raise ValueError(f"`angles` has shape {angles.shape}. Pass a list of one or more.")
        if is_concrete(angles) and (largest := np.abs(np.asarray(angles)).max()) > LARGEST_ANGLE:
            warn(
                f"`angles` reach {largest:g}, which looks like degrees. Pass np.radians(angles). "
                "If they are radians already, pass angles % (2 * np.pi)."
            )
        if detectors is None:
            detectors = dims[1] + 2 * math.ceil((math.hypot(*dims) - dims[1]) / 2)
        detectors = as_count("detectors", detectors)
        assign(self, angles=as_inexact("angles", angles), dims=dims, detectors=detectors)

    @property
    def in_shape(self) -> Shape:
        return self.dims

    @property
    def out_shape(self) -> Shape:
        return len(self.angles), self.detectors

    @property
    def costly(self) -> bool:
        return len(self.angles) >= MANY_VIEWS

    def apply(self, x: Array) -> Array:
        return _both(self.angles, x, jnp.zeros(self.out_shape, x.dtype))[1]

    def adjoint(self, y: Array) -> Array:
        return _both(self.angles, jnp.zeros(self.dims, y.dtype), y)[0]


@compiled()
def _both(angles: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """(A*y, Ax), so that each is the other's transpose, and not a scatter. One is dropped."""

    def products(slopes: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = pair
        return _back_project(slopes, y, x.shape), _project(slopes, x, y.shape[1])

    # How far along the detectors a step to the next row moves, and a step to the next column.
    slopes = like(jnp.stack([-jnp.sin(angles), jnp.cos(angles)], 1), x)
    return self_adjoint(products, slopes, (x, y))


def _project(slopes: Array, x: Array, detectors: int) -> Array:
    """A ray crosses every row, or else every column. A term is all rays at one line."""
    side, sizes = max(x.shape), np.array(x.shape, slopes.dtype)[:, None, None, None]
    # The zeros stand for what lies outside.
    padded = [jnp.pad(a, [(0, side - len(a)), (1, side + 1 - len(a.T))]) for a in (x, x.T)]
    slope = slopes.T[..., None, None]
    by_columns = jnp.abs(slope[:1]) > jnp.abs(slope[1:])
    slope = jnp.where(by_columns, slope[::-1], slope)
    middle = (jnp.where(by_columns, sizes[::-1], sizes) - 1) / 2
    weight, inverse = _weights(slope), 1 / slope[1]
    t = lax.broadcasted_iota(slopes.dtype, (len(slopes), detectors, 1), 1) - (detectors - 1) / 2

    def cross(index: Array, lines: Array) -> Array:
        def term(along: Array) -> Array:
            value = _entries(lines, start + jnp.clip(along + 1, 0, side + 1).astype(np.int32))
            return multiply(weight(across, along - middle[1], t), value)

        across, start = index[None, None] - middle[0], by_columns[0] * np.int32(side + 2)
        before = jnp.floor((t - across * slope[0]) * inverse + middle[1])
        return term(before) + term(before + 1)

    zero = jnp.zeros(t.shape[:2], x.dtype)
    return _total(cross, zero, jnp.arange(side, dtype=t.dtype), jnp.concatenate(padded, 1))


def _back_project(slopes: Array, y: Array, dims: Shape) -> Array:
    """A term is all pixels in one view."""
    detectors, middle = y.shape[1], (y.shape[1] - 1) / 2
    iotas = (lax.broadcasted_iota(slopes.dtype, (*dims, 1), axis) for axis in (0, 1))
    row, column = (iota - (length - 1) / 2 for iota, length in zip(iotas, dims, strict=True))

    def smear(slopes: Array, views: Array) -> Array:
        def term(t: Array) -> Array:
            value = _entries(views, jnp.clip(t + 1, 0, detectors + 1).astype(np.int32))
            return multiply(weight(row, column, t - middle), value)

        slope = slopes.T[:, None, None]
        weight, before = _weights(slope), jnp.floor(row * slope[0] + column * slope[1] + middle)
        return term(before) + term(before + 1)

    return _total(smear, jnp.zeros(dims, y.dtype), slopes, jnp.pad(y, [(0, 0), (1, 1)]))


def _entries(rows: Array, places: Array) -> Array:
    """Those at these places in each of the rows, along which the last axis of `places` runs."""
    starts = lax.broadcasted_iota(np.int32, places.shape, 2) * np.int32(rows.shape[1])
    return take(rows.ravel(), starts + places)


def _weights(slope: Array) -> Callable[[Array, Array, Array], Array]:
    """From the two coordinates of a pixel and that of a ray, the weight of the one in the other.

    Their distance is free of cancellation, so that both products use the same weights.
    """
    coarse = lax.stop_gradient(jnp.round(slope / COARSE) * COARSE)
    fine, height = slope - coarse, 1 / jnp.max(jnp.abs(slope), 0)

    def weight(i: Array, j: Array, t: Array) -> Array:
        distance = (t - i * coarse[0] - j * coarse[1]) - (i * fine[0] + j * fine[1])
        return height * jnp.maximum(1 - height * jnp.abs(distance), 0)

    return weight


def _total(terms: Callable[..., Array], zero: Array, *arrays: Array) -> Array:
    """Sum a term for each row of the arrays. `terms` gives those of some rows, along a last axis.

    A CPU takes one at a time, which is seven times faster. An accelerator takes many in one kernel.
    A derivative works each out again, and stores none.
    """
    some = jax.checkpoint(lambda *rows: jnp.sum(terms(*rows), -1))
    width = max(FUSED_ENTRIES // zero.size, 1) if for_accelerator() else 1
    rest = len(arrays[0]) % width
    total = some(*(a[:rest] for a in arrays)) if rest else zero
    if rest == len(arrays[0]):
        return total
    total, pieces = uniform((total, [a[rest:].reshape(-1, width, *a.shape[1:]) for a in arrays]))
    return lax.scan(lambda total, rows: (total + some(*rows), None), total, pieces)[0]
