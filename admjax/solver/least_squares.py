"""Solve a symmetric, indefinite and possibly singular system, or say that it failed."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from admjax._least_squares import cgls
from admjax._numerics import epsilon, nan_where, norm

# Exact arithmetic would need one step an unknown. Rounding delays hard systems this much.
STEPS_PER_UNKNOWN = 40
MAX_STEPS = 50_000
# The residual cannot be asked to fall below this many roundings.
FLOOR = 20


def least_squares(matvec: Callable[[Array], Array], rhs: Array, tol: Array) -> Array:
    """Return the least-norm least-squares solution, or NaN. `matvec` has a norm of about 1."""
    size, floor = norm(rhs), FLOOR * epsilon(rhs)
    accuracy = jnp.maximum(tol, floor) * size
    fit = cgls(matvec, matvec, rhs, accuracy, min(STEPS_PER_UNKNOWN * len(rhs), MAX_STEPS), floor)
    # The recurrence drifts from the true residual when u is huge: then no digit of u is left.
    trustworthy = ((fit.residual <= accuracy) | fit.stationary) & (floor * norm(fit.u) <= size)
    return nan_where(~trustworthy, fit.u)
