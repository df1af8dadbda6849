"""Choose the way to an answer: a shortcut where one pays, and ADM for whatever it leaves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import when
from admjax._pytree import replace
from admjax.certificate import free
from admjax.methods.accelerated.method import Accelerated
from admjax.methods.base import Method
from admjax.problem.fidelities import Squares
from admjax.problem.model import Problem, Start
from admjax.problem.scaling import Scaling
from admjax.solver import driver, history
from admjax.solver.batch import batch_shape, unflatten
from admjax.solver.path import solve_path
from admjax.solver.run import RUNNING, Run, Solved, Stopping, readable
from admjax.solver.shortcuts import on_sets, on_support
from admjax.solver.solution import Solution

Shortcut = Callable[[Problem, Method, Stopping, Start | None, bool], Run]


def shortcut(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None, path: bool
) -> Shortcut | None:
    """The shortcut that suits these shapes and kinds, if any. Only `Accelerated` takes one."""
    allowed = type(method) is Accelerated and method.finish and stopping.rule == "gap"
    A, (h, ridge) = problem.A, problem.regularizer.without_ridge()
    by_columns = problem.transform is None and A.trusted and A.restrictable and h.restrictable
    if not (allowed and by_columns and (ridge is None or isinstance(problem.fidelity, Squares))):
        return None
    # One b with several parameters is a path too, unless each has its own start.
    one_b = problem.b.shape == A.out_shape and len(batch_shape(problem)) == 1 and start is None
    if on_sets.applies(problem, path or one_b, stopping.repeated):
        return lambda *arguments: on_sets.solve(*arguments, path or one_b)
    exactly = ridge is None and not path and on_support.applies(problem, method, stopping.repeated)
    return on_support.solve if exactly else None


def solve(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None, path: bool
) -> tuple[Solved, Scaling]:
    """Solve a problem, a batch or a `path`, and return the scaling too, if all members had one."""
    if (quick := shortcut(problem, method, stopping, start, path)) is not None:
        run = quick(problem, method, stopping, start, free.may_be_free(problem))
        solved = unflatten(Solved(run.solution(None), run.best, None, None), batch_shape(problem))
        left = (readable(solved.solution.status) == RUNNING).any()
        solved = when(left, lambda so_far: _go_on(problem, method, stopping, so_far), solved)
    else:
        problem = driver.prepare(problem, method)
        solved = (solve_path if path else driver.solve_members)(problem, method, stopping, start)
    return replace(solved, solution=_as_arrays(solved.solution)), problem.scaling


def _go_on(problem: Problem, method: Method, stopping: Stopping, so_far: Solved) -> Solved:
    """Start ADM from the answers so far, as one batch. Those that are right need no step."""
    stopping = replace(stopping, max_iter=_steps_left(stopping, so_far.solution))
    solved = driver.solve_members(driver.prepare(problem, method), method, stopping, so_far.best)
    return _merged(so_far, solved)


@jax.jit
def _steps_left(stopping: Stopping, so_far: Solution) -> Array:
    return stopping.max_iter - jnp.max(jnp.where(so_far.status == RUNNING, so_far.iterations, 0))


def unscaled(solved: Solved) -> Solved:
    """Leave out what belongs to ADM's scaling, which a shortcut does not share."""
    best = solved.best
    best = best if solved.offset is None else replace(best, x=best.x + solved.offset)
    return Solved(replace(solved.solution, penalty=None), best, None, None)


@jax.jit
def _merged(so_far: Solved, later: Solved) -> Solved:
    before, after = so_far.solution, later.solution
    calls = before.operator_calls + after.operator_calls
    after = replace(after, iterations=before.iterations + after.iterations, operator_calls=calls)
    if before.history is not None and after.history is not None:
        after = replace(after, history=history.continued(before.history, after.history))

    def latest(old: Array, new: Array) -> Array:
        running = jnp.expand_dims(before.status == RUNNING, range(before.status.ndim, old.ndim))
        return jnp.where(running, new, old)

    return jax.tree.map(latest, so_far, unscaled(replace(later, solution=after)))


@jax.jit
def _as_arrays(solution: Solution) -> Solution:
    """A plain call reads its scalars on the host. This puts them beside x."""
    if solution.intercept is not None:
        return solution
    return replace(solution, intercept=jnp.zeros_like(solution.status, solution.y.dtype))
