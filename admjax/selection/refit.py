"""Least squares on the support of an answer, which undoes the shrinking of its entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._numerics import epsilon, magnitude, nan_where, ratio
from admjax._precision import promoting
from admjax._pytree import is_concrete
from admjax.problem.fidelities.squares import Squares
from admjax.selection.task import Task, read
from admjax.solver.solution import Solution

# After a transform, a coefficient within this many roundings of the largest is zero.
ROUNDINGS = 16


@promoting
def refit(A: Any, b: Any, sol: Solution, **keywords: Any) -> Solution:
    """Minimise ‖Ax − b‖₂²/2, with x held at zero wherever `sol.x` is zero.

    It takes the keywords of `lasso`. Give it the `basis`, `nonneg`, `intercept` and `sample_weight`
    that `sol` was found with. A batch or a path is refitted member by member.

    >>> A, b = [[1.0, 0.0], [0.0, 1.0]], [5.0, 0.5]
    >>> sol = admjax.lasso(A, b, mu=1.0)
    >>> print(sol.x.round(2), admjax.refit(A, b, sol).x.round(2))
    [4. 0.] [5. 0.]
    """
    unsaid = "intercept" not in keywords
    task = read(A, b, Squares(1.0), keywords)
    if not isinstance(sol, Solution):
        raise TypeError(
            f"`sol` must be a Solution, not a {type(sol).__name__}. Of a cross-validation, pass "
            "its `solution`."
        )
    if unsaid and is_concrete(sol.intercept) and np.any(np.abs(sol.intercept) > 0):
        raise ValueError("`sol` has an intercept. Pass `intercept=True`, or False to leave it out.")
    shape = jnp.shape(sol.x)[jnp.ndim(sol.status) :]
    try:
        fits = shape == task.A.in_shape
        jnp.broadcast_shapes(jnp.shape(sol.status), task.batch)
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"`sol.x` has shape {jnp.shape(sol.x)}, but x has shape "
            f"{task.batch + task.A.in_shape}. Pass the Solution of a problem of the same size."
        )
    sol = jax.lax.stop_gradient(sol)
    sizes = magnitude(task.coefficients(sol.x))
    weights = jnp.where(_support(task, sizes, sol.v), 0, jnp.inf).astype(task.real)
    return task.solve(nan_where(jnp.isnan(sizes), weights))


def _support(task: Task, sizes: Array, v: Array | None) -> Array:
    """Wx has no exact zeros. An entry is one if it is smaller than the slack of its dual v."""
    sizes, weights = jnp.broadcast_arrays(sizes, jax.lax.stop_gradient(task.weights))
    if task.l1.basis is None:
        return (sizes != 0) | (weights == 0)
    largest = jnp.max(sizes, range(-task.weights.ndim, 0), keepdims=True)
    slack = 0 if v is None else 1 - ratio(magnitude(v), weights)
    floor = jnp.maximum(slack, ROUNDINGS * epsilon(sizes))
    return (sizes > floor * largest) | (weights == 0)
