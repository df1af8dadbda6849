"""Work along the first axis of a batch, starting each problem from the answer before it."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import stage, uniform
from admjax._pytree import replace
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start
from admjax.solver import progress
from admjax.solver.batch import batch_shape, members
from admjax.solver.driver import solve_members
from admjax.solver.run import Solved, Stopping


@stage()
def solve_path(problem: Problem, method: Method, stopping: Stopping, start: Start | None) -> Solved:
    """Solve from the largest parameter down. The first begins at its own start, or at zero.

    This is one program, since a return to Python costs as much as a short warm solve.
    """
    (parameters,), kind = jax.tree.flatten(problem.fidelity)
    order, quiet = jnp.argsort(-parameters.ravel()), replace(stopping, progress=False)

    def solve(start: Start, turn: tuple[Array, Array]) -> tuple[Start, Solved]:
        one = replace(problem, fidelity=jax.tree.unflatten(kind, turn[:1]))
        solved = solve_members(one, method, quiet, start)
        solution = solved.solution
        if stopping.progress:
            done, count = turn[1] * math.prod(batch_shape(one)), math.prod(batch_shape(problem))
            gap = jnp.max(solution.gap, initial=0)
            progress.report(stopping.bar, done, count, "problem", gap, more=done < count)
        penalty = start.penalty if solution.penalty is None else solution.penalty
        # An invalid member must not pass its NaN on.
        after = jax.tree.map(jnp.nan_to_num, Start(solution.x, solution.y, solution.v, penalty))
        return uniform(jax.tree.map(lambda a, b: b.astype(a.dtype), start, after)), solved

    turns = parameters.ravel()[order], jnp.arange(len(order)) + 1
    _, solved = jax.lax.scan(solve, _first(problem, start, order[0]), turns)
    return jax.tree.map(lambda a: a[jnp.argsort(order)], solved)


def _first(problem: Problem, start: Start | None, index: Array) -> Start:
    """That part of `start`, filled up with zeros."""
    (count, *batch), W, dtype = batch_shape(problem), problem.transform, problem.b.dtype

    def zeros(shape: tuple[int, ...]) -> Array:
        return jnp.zeros((*batch, *shape), dtype)

    x, v = zeros((problem.basis or problem.A).in_shape), None if W is None else zeros(W.out_shape)
    first = Start(x, zeros(problem.A.out_shape), v, zeros(()).real)
    given = {} if start is None else vars(members(problem, start).start)
    for name, a in given.items():
        if a is not None:
            first = replace(first, **{name: a.reshape(count, *getattr(first, name).shape)[index]})
    return uniform((first, problem.b))[0]
