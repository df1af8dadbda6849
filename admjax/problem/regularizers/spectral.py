"""Shrinkage of a matrix's spectrum, written so that its derivatives hold where values repeat.

Singular vectors have no derivative there, so they are held fixed, as a basis in which the matrix
begins diagonal. What moves is a square root, which is smooth: max(Y, 0) = (Y + √Y²)/2.
"""

import jax
import jax.numpy as jnp
from jax import Array

from admjax._derivatives import implicit
from admjax._numerics import matmul, ratio
from admjax._precision import multiply


def eigenvalues_shrunk(x: Array, threshold: Array) -> Array:
    """max(x − threshold, 0), for a Hermitian x."""
    held, t = jax.lax.stop_gradient((x, threshold))
    s, V = jnp.linalg.eigh(held)
    moved = matmul(V.conj().T, matmul(x - held, V)) + _diagonal(s - threshold, x)
    return matmul(V, matmul(_positive_part(moved, s - t), V.conj().T))


def singular_values_shrunk(x: Array, threshold: Array) -> Array:
    """x − threshold·max(xx*, threshold²)^(−1/2)·x, for a wide or square x."""
    held, t = jax.lax.stop_gradient((x, threshold))
    U, s, Vh = jnp.linalg.svd(held, full_matrices=False)
    unit = ratio(1, jnp.maximum(s[0], t), 1.0)  # Fourth powers are taken.
    s, t, threshold = unit * s, unit * t, unit * threshold
    start, change = multiply(s[:, None], Vh), matmul(U.conj().T, unit * (x - held))

    cross = matmul(start + change / 2, change.conj().T)
    excess = cross + cross.conj().T + _diagonal(s**2 - threshold**2, x)
    floor = _diagonal(jnp.broadcast_to(threshold**2, s.shape), x)
    square = _positive_part(excess, s**2 - t**2) + floor
    sizes = jnp.maximum(s, t)
    given = _square_root(square, sizes), start + change, sizes[:, None]
    turned = implicit(_division_move, given, ratio(start, sizes[:, None]))
    return matmul(U, start + change - threshold * turned) / unit


def _positive_part(Y: Array, values: Array) -> Array:
    """max(Y, 0), for a Y that is now diag(`values`)."""
    return (Y + _square_root(matmul(Y, Y), jnp.abs(values))) / 2


def _square_root(square: Array, roots: Array) -> Array:
    """The root of a matrix that is now diag(`roots`)²."""
    return implicit(_root_move, (square, roots), _diagonal(roots, square))


def _root_move(given: tuple[Array, Array], Z: Array) -> Array:
    square, roots = given
    return ratio(square - matmul(Z, Z), roots[:, None] + roots[None, :])


def _division_move(given: tuple[Array, Array, Array], quotient: Array) -> Array:
    divisor, dividend, diagonal = given
    return ratio(dividend - matmul(divisor, quotient), diagonal)


def _diagonal(values: Array, like: Array) -> Array:
    return jnp.diag(values).astype(like.dtype)
