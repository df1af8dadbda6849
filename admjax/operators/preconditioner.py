"""A bound on A* A that a fast transform diagonalises, fitted with a few random products."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from admjax._numerics import abs2, epsilon, noise
from admjax._precision import inexact_dtype
from admjax.operators.base import Operator
from admjax.operators.diagonal import Diagonal
from admjax.operators.norm import ROUGH, ROUGHEST, estimate_norm

# Each value is averaged over these probes, and over this many neighbours along each axis. More of
# either saved no steps in tomography or deblurring.
PROBES = 2
WIDTH = 5


def fit_bound(A: Operator, T: Operator, dtype: Any) -> tuple[Array, int]:
    """Return values with A* A ⪯ T* diag(values) T, for a unitary T, and the uses of A that took.

    They follow the lengths of the rows of T A* A T*, which random signs reveal. Those are its
    diagonal if T suits A, and larger where it does not. Lanczos's method then finds their factor.
    """
    A, real = lax.stop_gradient(A @ T.H), inexact_dtype(dtype)
    signs = jnp.where(noise((PROBES, *A.in_shape), real) > 0, 1, -1)
    signs = signs.astype(inexact_dtype(dtype, A.is_complex))
    rows = jnp.abs(lax.map(lambda s: A.adjoint(A.apply(s)), signs))
    peak = jnp.max(rows)  # Their squares could overflow.
    power = jnp.mean(abs2(rows / jnp.where(peak > 0, peak, 1)), 0)
    for axis, n in enumerate(power.shape):
        margins = [(WIDTH // 2,) * 2 if i == axis else (0, 0) for i in range(power.ndim)]
        padded = jnp.pad(power, margins, "edge")
        shifted = [lax.slice_in_dim(padded, k, k + n, 1, axis) for k in range(WIDTH)]
        power = jnp.stack(shifted).mean(0)
    values = jnp.sqrt(power) + epsilon(power)
    # An average hides peaks, such as those along the views at high frequencies. Without this floor
    # they would set the factor for all, and leave the bound four times too high elsewhere.
    values += jnp.median(values)
    gain, calls = estimate_norm(
        A @ Diagonal(1 / jnp.sqrt(values)), dtype, ROUGHEST if A.costly else ROUGH
    )
    return jnp.where(gain > 0, gain**2, 1) * values, calls + 2 * PROBES
