"""How far a point is from the fixed point of a denoiser f, which has no objective and no gap.

At ADMM's fixed point, x = f(x + A*y/ρ), and y is the fidelity's gradient at b − Ax. The residual is
the larger of the relative changes, in f's result and in b, that would make both hold exactly.
"""

import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, norm, ratio
from admjax.problem.model import Problem

# The residual is relative to ‖x‖, kept between these multiples of `typical_size`. Otherwise an x
# that drifts away would seem to settle, and one that tends to zero never would.
SIZE_RANGE = 0.01, 4.0


def typical_size(problem: Problem) -> Array:
    """The size of x that the data or the denoiser suggests. It takes two uses of A."""
    assert problem.rho is not None
    x, _ = problem.back_projection()
    return jnp.maximum(norm(x), norm(problem.regularizer.prox(x, 1 / problem.rho)))


def faults(problem: Problem) -> dict[str, Array]:
    """The complaint about a denoiser that fails at once."""
    message = (
        "The denoiser returned NaN or Inf for the first estimate of x, a multiple of A*b. "
        "Check its parameters, and whether it divides by zero."
    )
    return {message: ~jnp.isfinite(typical_size(problem))}


def residual(problem: Problem, x: Array, r: Array, y: Array, Aty: Array, typical: Array) -> Array:
    """The relative residual, for r = b − Ax. It is no smaller than the rounding of x."""
    assert problem.rho is not None
    v, size = x + Aty / problem.rho, norm(x)
    miss = norm(problem.regularizer.prox(v, 1 / problem.rho) - x) + epsilon(x) * size
    size = jnp.clip(size, *(share * typical for share in SIZE_RANGE))
    misfit = norm(r - problem.fidelity.implied_residual(y, r))
    return jnp.maximum(ratio(miss, size, miss), ratio(misfit, norm(problem.b), misfit))
