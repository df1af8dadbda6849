"""Operators side by side, or one above another."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import Shape
from admjax._precision import promoting
from admjax._pytree import pytree, replace
from admjax.operators.base import (
    Adjoint,
    ColumnSpectrum,
    Identity,
    Operator,
    RowSpectrum,
    as_operator,
)
from admjax.operators.transforms.fourier import varying_axes
from admjax.operators.transforms.unitary import DCT


@pytree
class VStack(Operator):
    """Blocks that share an operand. Their results are flattened and joined."""

    blocks: tuple[Operator, ...]

    @property
    def children(self) -> tuple[Operator, ...]:
        return self.blocks

    @property
    def in_shape(self) -> Shape:
        return self.blocks[0].in_shape

    @property
    def out_shape(self) -> Shape:
        return (sum(block.shape[0] for block in self.blocks),)

    @property
    def H(self) -> Operator:
        return HStack(tuple(block.H for block in self.blocks))

    def apply(self, x: Array) -> Array:
        return jnp.concatenate(_alike([block.apply(x).ravel() for block in self.blocks]))

    def adjoint(self, y: Array) -> Array:
        parts = jnp.split(y, np.cumsum([block.shape[0] for block in self.blocks[:-1]], dtype=int))
        pairs = zip(self.blocks, parts, strict=True)
        return _total([block.adjoint(part.reshape(block.out_shape)) for block, part in pairs])

    def column_gain(self) -> Array | None:
        gains = _all_known(block.column_gain() for block in self.blocks)
        return None if gains is None else _total(gains)

    def column_spectrum(self) -> ColumnSpectrum | None:
        if (spectra := _all_known(block.column_spectrum() for block in self.blocks)) is None:
            return None
        shared, fits = shared_basis(spectra)
        return replace(shared, values=_total([s.values for s in spectra])) if all(fits) else None

    def squared(self) -> Operator | None:
        blocks = _all_known(block.squared() for block in self.blocks)
        return None if blocks is None else VStack(tuple(blocks))

    def _matrix(self, dtype: np.dtype) -> Array:
        return jnp.concatenate([block.matrix() for block in self.blocks])

    def __repr__(self) -> str:
        return f"vstack({list(self.blocks)})"


@pytree
class HStack(Operator):
    """Blocks whose results are added: the adjoint of their adjoints, one above another."""

    blocks: tuple[Operator, ...]

    @property
    def children(self) -> tuple[Operator, ...]:
        return self.blocks

    @property
    def in_shape(self) -> Shape:
        return (sum(block.shape[1] for block in self.blocks),)

    @property
    def out_shape(self) -> Shape:
        return self.blocks[0].out_shape

    @property
    def H(self) -> Operator:
        return VStack(tuple(block.H for block in self.blocks))

    def apply(self, x: Array) -> Array:
        return self.H.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.H.apply(y)

    def row_gain(self) -> Array | None:
        return self.H.column_gain()

    def row_spectrum(self) -> RowSpectrum | None:
        return Adjoint(self.H).row_spectrum()

    def norm_bound(self) -> Array | None:
        return self.H.norm_bound()

    def squared(self) -> Operator | None:
        blocks = _all_known(block.squared() for block in self.blocks)
        return None if blocks is None else HStack(tuple(blocks))

    def _matrix(self, dtype: np.dtype) -> Array:
        return jnp.concatenate([block.matrix() for block in self.blocks], 1)

    def __repr__(self) -> str:
        return f"hstack({list(self.blocks)})"


def hstack(blocks: Iterable[Any]) -> Operator:
    """Put operators or matrices side by side: [A B] (u, v) = A u + B v.

    The operand is one vector: the blocks' operands, flattened and joined.

    >>> print(hstack([Identity(2), [[10], [20]]]) @ [1, 2, 1])
    [11. 22.]
    """
    return HStack(_read_blocks(blocks, "hstack", "out_shape"))


def vstack(blocks: Iterable[Any]) -> Operator:
    """Put operators or matrices one above another: [A; B] x = (A x, B x).

    The result is one vector: the blocks' results, flattened and joined.

    >>> print(vstack([Identity(2), [[1, 1]]]) @ [1, 2])
    [1. 2. 3.]
    """
    return VStack(_read_blocks(blocks, "vstack", "in_shape"))


def shared_basis(spectra: Sequence[ColumnSpectrum]) -> tuple[ColumnSpectrum, list[bool]]:
    """The first of these that needs a basis, in one that suits the most, and whether each fits it.

    A multiple of the identity is diagonal in any basis.
    """
    lead = next((s for s in spectra if s.values.ndim), spectra[0])

    def fits(other: ColumnSpectrum) -> bool:
        diagonal = all(isinstance(s.basis, Identity) for s in (lead, other))
        alike = (lead.fourier and other.fourier) or (lead.cosine and other.cosine) or diagonal
        return other is lead or not other.values.ndim or alike

    found = [fits(s) for s in spectra]
    if not lead.cosine:
        return lead, found
    axes = varying_axes(*(s.values for s, fit in zip(spectra, found, strict=True) if fit))
    return replace(lead, basis=DCT(lead.basis.in_shape, axes=axes)), found


def _read_blocks(blocks: Iterable[Any], name: str, side: str) -> tuple[Operator, ...]:
    operators = tuple(map(as_operator, blocks))
    shapes = [getattr(block, side) for block in operators]
    if len(set(shapes)) != 1:
        raise ValueError(f"{name} needs one or more blocks of the same {side}, but got {shapes}.")
    return operators


def _total(terms: list[Array]) -> Array:
    first, *rest = _alike(terms)
    return sum(rest, first)


@promoting
def _alike(arrays: list[Array]) -> list[Array]:
    """Give real and complex arrays one dtype."""
    dtype = jnp.result_type(*arrays)
    return [array if array.dtype == dtype else array.astype(dtype) for array in arrays]


def _all_known(items: Iterable[Any]) -> list[Any] | None:
    found = list(items)
    return None if any(item is None for item in found) else found
