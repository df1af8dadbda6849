"""What an operator says of its own structure, as equations that a random vector can test."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from admjax._numerics import norm
from admjax.operators.base import Operator
from admjax.operators.transforms.fourier import fftn

NOT_ORTHONORMAL = (
    "The operator was declared with orthonormal_rows=True, but A(A*y) differs from y. "
    "Check its scale, or drop the claim."
)


class Sample(NamedTuple):
    """A random vector on each side of an operator, and their images."""

    x: Array
    Ax: Array
    y: Array
    Aty: Array


class Claim(NamedTuple):
    """`sides` returns two arrays that must be equal, and takes `calls` more products to do so."""

    complaint: str
    calls: int
    sides: Callable[[Sample], tuple[Array, Array]]


def claims(A: Operator) -> Iterator[Claim]:
    """Yield what A claims. What `Operator` infers from a claim is not listed again."""

    def own(name: str) -> bool:
        return A.external and getattr(type(A), name) is not getattr(Operator, name)

    def claim(name: str, calls: int, sides: Callable[[Sample], tuple[Array, Array]]) -> Claim:
        complaint = f"{type(A).__name__}.{name} does not agree with its apply and adjoint."
        return Claim(f"{complaint} Correct it, or leave it out.", calls, sides)

    if A.orthonormal_rows:
        yield Claim(NOT_ORTHONORMAL, 1, lambda s: (A.apply(s.Aty), s.y))
    if A.orthonormal_columns and not (A.orthonormal_rows and A.shape[0] == A.shape[1]):
        yield claim("orthonormal_columns", 1, lambda s: (A.adjoint(s.Ax), s.x))
    if own("H"):
        yield claim("H", 1, lambda s: (A.H.apply(s.y), s.Aty))
    if own("row_gain") and (row_gain := A.row_gain()) is not None:
        yield claim("row_gain", 1, lambda s: (row_gain * s.y, A.apply(s.Aty)))
    if own("column_gain") and (column_gain := A.column_gain()) is not None:
        yield claim("column_gain", 1, lambda s: (column_gain * s.x, A.adjoint(s.Ax)))
    if own("row_spectrum") and (rows := A.row_spectrum()):
        Q, B = rows.rotation, rows.rotated
        yield claim("row_spectrum", 1, lambda s: (_gram(Q, rows.values, s.y), A.apply(s.Aty)))
        yield claim("row_spectrum().rotated", 0, lambda s: (Q.adjoint(B.apply(s.x)), s.Ax))
    if own("column_spectrum") and (columns := A.column_spectrum()):
        T = columns.basis
        yield claim(
            "column_spectrum", 1, lambda s: (_gram(T, columns.values, s.x), A.adjoint(s.Ax))
        )
    if own("frequency_response") and (response := A.frequency_response()) is not None:
        yield claim("frequency_response", 0, lambda s: (response * fftn(s.x), fftn(s.Ax)))
    if own("norm_bound") and (bound := A.norm_bound()) is not None:
        yield claim("norm_bound", 0, lambda s: _at_most(norm(s.Ax), bound * norm(s.x)))


def _gram(T: Operator, values: Array, x: Array) -> Array:
    return T.adjoint(values * T.apply(x))


def _at_most(value: Array, limit: Array) -> tuple[Array, Array]:
    return jnp.minimum(value, limit), value
