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
from admjax.solver.batch import batch_shape
from admjax.solver.driver import solve_members
from admjax.solver.run import Solved, Stopping
from admjax.solver.start import filled, following


@stage()
def solve_path(problem: Problem, method: Method, stopping: Stopping, start: Start | None) -> Solved:
    """Solve from the largest parameter down. The first begins at its own start, or at zero.

    This is one program, since a return to Python costs as much as a short warm solve.
    """
    (parameters,), kind = jax.tree.flatten(problem.fidelity)
    sizes = jnp.sum(parameters, range(1, parameters.ndim))
    order, quiet = jnp.argsort(-sizes), replace(stopping, progress=False)

    def solve(start: Start, turn: tuple[Array, Array]) -> tuple[Start, Solved]:
        one = replace(problem, fidelity=jax.tree.unflatten(kind, turn[:1]))
        solved = solve_members(one, method, quiet, start)
        solution = solved.solution
        if stopping.progress:
            done, count = turn[1] * math.prod(batch_shape(one)), math.prod(batch_shape(problem))
            gap = jnp.max(solution.gap, initial=0)
            progress.report(stopping.bar, done, count, "problem", gap, more=done < count)
        return uniform(following(start, solution)), solved

    turns = parameters[order], jnp.arange(len(order)) + 1
    first = jax.tree.map(lambda a: a[order[0]], filled(problem, start, batch_shape(problem)))
    _, solved = jax.lax.scan(solve, uniform((first, problem.b))[0], turns)
    return jax.tree.map(lambda a: a[jnp.argsort(order)], solved)
