"""The values of `mu` that are worth trying."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import as_count, as_real
from admjax._numerics import nan_where, norm, ratio
from admjax._precision import cast, promoting
from admjax._programs import jit
from admjax._pytree import is_concrete
from admjax.certificate import free
from admjax.problem.canonical import canonical
from admjax.problem.fidelities.squares import Squares
from admjax.selection.task import Task, read
from admjax.solver import batch as batches
from admjax.solver.call import read_batch

NUM, MIN_RATIO = 50, 1e-3
# Values any closer than this many would be one and the same in 32 bits.
MAX_NUM = 1_000_000


@promoting
def mu_grid(A: Any, b: Any, num: int = NUM, min_ratio: Any = MIN_RATIO, **keywords: Any) -> Array:
    """Return `num` values of `mu` for the lasso, in geometric steps from the largest that matters.

    The first is the least at which every penalised entry is zero, and the last is `min_ratio` times
    that. For a `basis` with dependent rows, the first may be larger than the least. Any batch axes
    follow the first axis. It takes the keywords of `lasso`.

    >>> admjax.mu_grid([[1.0, 2.0]], [4.0], num=3, min_ratio=0.25).tolist()
    [8.0, 4.0, 2.0]
    """
    task, num = read(A, b, Squares(1.0), keywords), as_count("num", num, MAX_NUM)
    share = cast(as_real("min_ratio", min_ratio), task.real)
    if share.ndim or (is_concrete(share) and not 0 < share <= 1):
        raise ValueError(f"`min_ratio` is {min_ratio}. Pass one number above 0, and at most 1.")
    return descending(extent(task)[0], share, num)


def extent(task: Task, fit_free: bool = True) -> tuple[Array, Array]:
    """Return the largest `mu` that matters, and the reach of the weakest column.

    That is the `mu` below which it can enter, if the residual has a mean square of 1. Bad input
    raises here, if Python can see it.
    """
    problem, options, y, v = task.problem, task.options, None, None
    if fit_free and (problem.analyses or free.may_be_free(problem)):
        held = jnp.where(task.weights > 0, jnp.inf, task.weights)
        fit = task.solve(held, init=None, progress=False, history=False)
        y, v = fit.y, fit.v
    one = batches.Task(problem, options["method"], None)
    found = _extent(read_batch(one, None, options["sample_weight"], options["intercept"]), y, v)
    if is_concrete(found) and not np.isfinite(np.asarray(found[0])).all():
        task.solve(max_iter=0, init=None, progress=False)
    return found


@jit
def _extent(batch: batches.Batch, y: Array | None, v: Array | None) -> tuple[Array, Array]:
    def one(task: batches.Task, y: Array | None, v: Array | None) -> tuple[Array, Array]:
        problem = canonical(task.problem)
        scale = jnp.ones_like(problem.b.real) if problem.samples is None else problem.samples.scale
        h = problem.analyses[0][1] if problem.analyses else problem.regularizer
        z = problem.A.adjoint(problem.b if y is None else ratio(y, scale))
        top: Any = h.dual_norm(z if v is None else v)
        faults = problem.operator_faults() | problem.data_faults()
        # If x is zero at every mu, any grid will do.
        top = nan_where(jnp.any(jnp.array(list(faults.values()))), jnp.where(top <= 0, 1, top))
        if problem.analyses:
            return top, jnp.inf + top
        reach = norm(scale) * h.dual_norms(free.column_lengths(problem)[0])
        return top, jnp.min(jnp.where(reach > 0, reach, jnp.inf))

    return batch.map(one, y, v)


@functools.partial(jit, static_argnums=2)
def descending(top: Array, share: Array, num: int) -> Array:
    """`num` values from `top` down to a `share` of it, along a new first axis."""
    powers = jnp.expand_dims(jnp.linspace(0, 1, num, dtype=top.dtype), range(1, 1 + top.ndim))
    return top[None] * jnp.broadcast_to(share, top.shape)[None] ** powers
