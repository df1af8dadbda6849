"""The sensitivities of the receiver coils in MRI."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import Shape, as_inexact
from admjax._numerics import abs2
from admjax._precision import multiply
from admjax._pytree import assign, pytree, replace
from admjax.operators.base import ColumnSpectrum, Identity, Operator


@pytree
class Coils(Operator):
    """x ↦ `maps * x`: the picture as each coil sees it. The coils are the first axis of `maps`.

    >>> print(Coils([[1, 1], [2, 3]]) @ [10, 100])
    [[ 10. 100.]
     [ 20. 300.]]
    """

    maps: Array

    # The maps are smooth, and a scan samples the centre of k-space, where their energy lies.
    survives_sampling = True

    def __init__(self, maps: Any) -> None:
        maps = as_inexact("maps", maps)
        if maps.ndim < 2 or maps.size == 0:
            raise ValueError(
                f"`maps` has shape {maps.shape}, but needs the shape (coils, *shape of x), with no "
                "axis empty. For a single coil, pass maps[None]."
            )
        assign(self, maps=maps)

    @property
    def in_shape(self) -> Shape:
        return self.maps.shape[1:]

    @property
    def out_shape(self) -> Shape:
        return self.maps.shape

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.maps)

    def apply(self, x: Array) -> Array:
        return multiply(self.maps, x[None])

    def adjoint(self, y: Array) -> Array:
        return jnp.sum(multiply(self.maps.conj(), y), 0)

    def column_spectrum(self) -> ColumnSpectrum:
        return ColumnSpectrum(Identity(self.in_shape), jnp.sum(abs2(self.maps), 0))

    def squared(self) -> Operator:
        return replace(self, maps=abs2(self.maps))
