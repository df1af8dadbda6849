"""Functions of a matrix's spectrum from matrix products alone, which suit an accelerator.

Newton and Schulz's step X ← (3X − XX*X)/2 takes every singular value towards 1, and keeps the
singular vectors. Its limit is the polar factor, which for a Hermitian X is the matrix sign.
The count of steps is fixed. A value that is too small to arrive is itself only rounding.
"""

import jax.numpy as jnp
from jax import Array

from admjax._numerics import ROUNDINGS, epsilon, inner, matmul, norm, ratio
from admjax._precision import promoting
from admjax._programs import compiled

# Scaling X before a step speeds up its small values, but sends the large ones down. The scale is
# the best for values from at least this much to 1, so that none falls far enough to lose digits.
CUSHION = 0.15


@compiled()
@promoting
def singular_values_shrunk(x: Array, threshold: Array) -> Array:
    """For a wide or square x."""
    threshold, U = jnp.minimum(threshold, _size(x)), _polar_factor(x)
    P = _above(matmul(x, U.conj().T), threshold)
    return matmul(P, x - threshold * U)


@compiled()
@promoting
def eigenvalues_shrunk(x: Array, threshold: Array) -> Array:
    """For a Hermitian x."""
    P = _above(x, threshold := jnp.minimum(threshold, _size(x)))
    return matmul(P, matmul(x, P) - threshold * P)


@compiled()
@promoting
def nuclear_norm(x: Array) -> Array:
    """For a wide or square x."""
    return inner(_polar_factor(x), x)


@compiled()
@promoting
def spectral_norm(x: Array) -> Array:
    """For a wide or square x. It is a high root of the norm of a high power of xx*."""
    size, power, exponent = _size(x), x * ratio(1, _size(x)), 1.0
    while len(x) ** (exponent / 2) > 1 + ROUNDINGS * epsilon(x):  # The most that it can be over.
        power, exponent = matmul(power, power.conj().T), exponent / 2
        size, power = size * norm(power) ** exponent, power * ratio(1, norm(power))
    return size


def _above(x: Array, threshold: Array) -> Array:
    """The projection on the eigenvectors of x that lie above `threshold`. Without any, it is 0."""
    one = jnp.eye(len(x), dtype=x.dtype)
    P = (one + _polar_factor((x + x.conj().T) / 2 - threshold * one)) / 2
    # As a square, it lets through only the square of the rounding.
    return jnp.where(inner(P, P) > 0.5, matmul(P.conj().T, P), 0)


def _polar_factor(x: Array) -> Array:
    x, least = x * ratio(1, _size(x)), epsilon(x) / 2
    while least < 1 - epsilon(x):
        low = max(least, CUSHION)
        scale = (3 / (1 + low + low**2)) ** 0.5
        x = 1.5 * scale * x - 0.5 * scale**3 * matmul(matmul(x, x.conj().T), x)
        least = 1.5 * scale * least - 0.5 * (scale * least) ** 3
    return x


def _size(x: Array) -> Array:
    """The Frobenius norm, though the squares of x might overflow or vanish."""
    peak = jnp.max(jnp.abs(x))
    return peak * norm(x * ratio(1, peak))
