"""The operator that acts entry by entry."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import Shape, as_inexact
from admjax._numerics import abs2
from admjax._precision import multiply
from admjax._pytree import assign, pytree, replace
from admjax.operators.base import ColumnSpectrum, Identity, Operator, RowSpectrum


@pytree
class Diagonal(Operator):
    """Multiplication, entry by entry, by an array of any shape.

    >>> print(Diagonal([1, 2, 3]) @ [2, 2, 2])
    [2. 4. 6.]
    """

    d: Array

    def __init__(self, d: Any) -> None:
        d = as_inexact("The diagonal", d)
        if d.ndim == 0 or d.size == 0:
            raise ValueError(
                f"Diagonal needs an array in the shape of its operands, not of shape {d.shape}. "
                "For a multiple of the identity, write c * Identity(shape)."
            )
        assign(self, d=d)

    @property
    def in_shape(self) -> Shape:
        return self.d.shape

    @property
    def out_shape(self) -> Shape:
        return self.d.shape

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.d)

    @property
    def H(self) -> Operator:
        return replace(self, d=self.d.conj())

    def apply(self, x: Array) -> Array:
        return multiply(self.d, x)

    def adjoint(self, y: Array) -> Array:
        return multiply(self.d.conj(), y)

    def row_spectrum(self) -> RowSpectrum:
        return RowSpectrum(Identity(self.out_shape), self, abs2(self.d))

    def column_spectrum(self) -> ColumnSpectrum:
        return ColumnSpectrum(Identity(self.in_shape), abs2(self.d))

    def squared(self) -> Operator:
        return replace(self, d=abs2(self.d))
