"""Work along the first axis of a batch, starting each problem from the answer before it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import is_plain, uniform
from admjax._pytree import replace
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start
from admjax.solver import progress
from admjax.solver.batch import batch_shape, members
from admjax.solver.driver import Solved, solve_members
from admjax.solver.run import Stopping


def solve_path(problem: Problem, method: Method, stopping: Stopping, start: Start | None) -> Solved:
    """Solve from the largest parameter down. The first begins at its own start, or at zero."""
    plain, quiet = is_plain(problem), replace(stopping, progress=False)
    xp: Any = np if plain else jnp
    (parameters,), kind = jax.tree.flatten(problem.fidelity)
    parameters = xp.asarray(parameters).ravel()
    order, width = xp.argsort(-parameters), int(np.prod(batch_shape(problem)[1:]))

    def solve(start: Start, stage: tuple[Array, Array]) -> tuple[Start, Solved]:
        one = replace(problem, fidelity=jax.tree.unflatten(kind, stage[:1]))
        solution, _ = solved = solve_members(one, method, quiet, start)
        if stopping.progress:
            progress.report(stage[1] * width, jnp.max(solution.gap))
        penalty = start.penalty if solution.penalty is None else solution.penalty
        return _onward(start, Start(solution.x, solution.y, solution.v, penalty)), solved

    start, stages = _first(problem, start, order[0]), (parameters[order], xp.arange(len(order)) + 1)
    if not plain:
        _, solved = jax.lax.scan(solve, start, stages)
        return jax.tree.map(lambda a: a[jnp.argsort(order)], solved)
    found = {}
    for index, stage in zip(order, zip(*stages, strict=True), strict=True):
        start, found[index] = solve(start, stage)
    in_order = (found[index] for index in range(len(order)))
    return jax.device_put(jax.tree.map(lambda *fields: np.stack(fields), *in_order))


@jax.jit
def _onward(before: Start, after: Start) -> Start:
    """An invalid member must not pass its NaN on."""
    return uniform(jax.tree.map(lambda a, b: jnp.nan_to_num(b).astype(a.dtype), before, after))


@jax.jit
def _first(problem: Problem, start: Start | None, index: Array) -> Start:
    """That part of `start`, filled up with zeros and a penalty too large to be reused."""
    (count, *batch), W, dtype = batch_shape(problem), problem.transform, problem.b.dtype

    def zeros(shape: tuple[int, ...]) -> Array:
        return jnp.zeros((*batch, *shape), dtype)

    x, v = zeros((problem.basis or problem.A).in_shape), None if W is None else zeros(W.out_shape)
    first = Start(x, zeros(problem.A.out_shape), v, zeros(()).real + jnp.finfo(dtype).max)
    given = {} if start is None else vars(members(problem, start).start)
    for name, a in given.items():
        if a is not None:
            first = replace(first, **{name: a.reshape(count, *getattr(first, name).shape)[index]})
    return uniform((first, problem.b))[0]
