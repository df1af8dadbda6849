"""The values of `mu` that are worth trying."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import as_count, as_real
from admjax._numerics import nan_where
from admjax._precision import cast, promoting
from admjax._pytree import is_concrete
from admjax.certificate import free
from admjax.operators import Operator
from admjax.operators.weighted import centre
from admjax.problem.fidelities.squares import Squares
from admjax.problem.model import Problem
from admjax.problem.samples import Samples
from admjax.selection.task import Task, read


@promoting
def mu_grid(A: Any, b: Any, num: int = 50, min_ratio: Any = 1e-3, **keywords: Any) -> Array:
    """Return `num` values of `mu` for the lasso, in geometric steps from the largest that matters.

    The first is the least at which every penalised entry is zero, and the last is `min_ratio` times
    that. For a `basis` with dependent rows, the first may be larger than the least. Any batch axes
    follow the first axis. It takes the keywords of `lasso`.

    >>> admjax.mu_grid([[1.0, 2.0]], [4.0], num=3, min_ratio=0.25).tolist()
    [8.0, 4.0, 2.0]
    """
    return grid(read(A, b, Squares(1.0), keywords), num, min_ratio)


def grid(task: Task, num: int = 50, min_ratio: Any = 1e-3) -> Array:
    """`mu_grid`, for arguments that have been read."""
    num, ratio = as_count("num", num), cast(as_real("min_ratio", min_ratio), task.real)
    if ratio.ndim or (is_concrete(ratio) and not 0 < ratio <= 1):
        raise ValueError(f"`min_ratio` is {min_ratio}. Pass one number above 0, and at most 1.")
    problem, y, v = task.problem, residual_at_zero(task), None
    if problem.analyses or free.may_be_free(problem):
        held = jnp.where(task.weights > 0, jnp.inf, task.weights)
        fit = task.solve(held, init=None, progress=False, history=False)
        y, v = fit.y, fit.v
    mus = _descending(problem.A, task.norm, y, v, ratio, num)
    raise_for_nan(task, mus)
    return mus


def residual_at_zero(task: Task) -> Array:
    """b, less any intercept and times the sample weights. It is NaN if those are at fault."""
    return _residual(task.problem, task.options["sample_weight"], task.options["intercept"])


def raise_for_nan(task: Task, values: Array) -> None:
    """If Python can see that the input was bad, let a solve say how."""
    if is_concrete(values) and not np.isfinite(np.asarray(values)).all():
        task.solve(max_iter=0, init=None, progress=False)


@functools.partial(jax.jit, static_argnums=2)
def _residual(problem: Problem, weights: Array | None, intercept: bool) -> Array:
    out = problem.A.out_shape

    def one(b: Array, weights: Array) -> Array:
        samples, b = Samples(weights, intercept), jnp.where(weights > 0, b, 0)
        wrong = jnp.any(jnp.array(list(samples.faults().values())))
        return nan_where(wrong, weights * (centre(b, samples.scale)[0] if intercept else b))

    weights = jnp.ones(out, problem.b.real.dtype) if weights is None else weights
    b, weights = jnp.broadcast_arrays(problem.b, weights)
    return jax.vmap(one)(b.reshape(-1, *out), weights.reshape(-1, *out)).reshape(b.shape)


@functools.partial(jax.jit, static_argnums=5)
def _descending(A: Operator, norm: Any, y: Array, v: Array | None, ratio: Array, num: int) -> Array:
    """The grid below the dual norm of A*y, or of the v that balances that."""
    pulls = A.H @ y if v is None else v
    batch = y.shape[: y.ndim - len(A.out_shape)]
    top: Any = jax.vmap(norm.dual_norm)(pulls.reshape(-1, *pulls.shape[len(batch) :]))
    wrong = jnp.any(jnp.array([False, *norm.faults().values()]))
    # If x is zero at every mu, any grid will do.
    top = nan_where(wrong, jnp.where(top <= 0, 1, top))
    return jnp.outer(ratio ** jnp.linspace(0, 1, num, dtype=top.dtype), top).reshape(num, *batch)
