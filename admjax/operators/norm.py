"""The spectral norm of an operator, for the step size of a linearised method."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from admjax._numerics import noise
from admjax._precision import inexact_dtype
from admjax.operators.base import Operator

# Lanczos approaches the norm from below. These steps bring it within about 1%, even when the
# largest singular values crowd together, and the margin covers the rest.
MARGIN = 1.015
CLOSE = 20, MARGIN
# Fewer steps, with the margins that make up for them.
ROUGH = 10, 1.05
ROUGHEST = 6, 1.2


def estimate_norm(A: Operator, dtype: Any, effort: tuple[int, float] = CLOSE) -> tuple[Array, int]:
    """Return a close upper bound on ‖A‖₂, in the precision of `dtype`, and the calls it took."""
    real = inexact_dtype(dtype)
    if (bound := A.norm_bound()) is not None:
        return bound.astype(real), 0
    A = lax.stop_gradient(A)
    steps, margin = effort
    steps = min(steps, min(A.shape) + 1)

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        # Golub–Kahan's form of Lanczos on A* A, in which no vector has the size of ‖A‖².
        u, v, beta = carry
        u, alpha = _normalise(A.apply(v) - beta * u)
        v, beta = _normalise(A.adjoint(u) - alpha * v)
        return (u, v, beta), (alpha, beta)

    working = inexact_dtype(dtype, A.is_complex)
    v, _ = _normalise(noise(A.in_shape, working))
    start = jnp.zeros(A.out_shape, working), v, jnp.zeros((), real)
    _, (alphas, betas) = lax.scan(step, start, length=steps)
    bidiagonal = jnp.diag(jnp.pad(alphas, (0, 1))) + jnp.diag(betas, 1)
    return margin * jnp.linalg.norm(bidiagonal, 2), 2 * steps


def _normalise(x: Array) -> tuple[Array, Array]:
    norm = jnp.linalg.norm(x.ravel())
    # Below this the squares underflow, and x / norm would not have length one.
    usable = norm > jnp.sqrt(jnp.finfo(norm.dtype).tiny) / jnp.finfo(norm.dtype).eps ** 0.5
    return jnp.where(usable, x / jnp.where(usable, norm, 1), 0), norm
