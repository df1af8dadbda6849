"""A solve as a JAX function: run stage by stage or compiled whole, with its derivative rule."""

import functools
from typing import Any

import jax
from jax import Array

from admjax._control import is_plain, uniform
from admjax._precision import promoting
from admjax._pytree import is_concrete, replace
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start
from admjax.problem.scaling import Scaling
from admjax.solver import driver, implicit
from admjax.solver.batch import Members, batch_shape, members
from admjax.solver.driver import Schedule, Solved
from admjax.solver.run import Stopping
from admjax.solver.sharding import automatically, is_spread
from admjax.solver.solution import Solution


def solve(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None, schedule: Schedule
) -> Solution:
    """Solve one problem or a batch, whose members `schedule` works through."""
    arguments = problem, method, stopping, start
    if is_spread(arguments):
        return _solve_spread(*arguments, schedule)
    # With nothing traced, there is no derivative to define.
    return (_run if is_concrete(arguments) else _solve)(*uniform(arguments), schedule)[0][0]


@functools.partial(jax.jit, static_argnums=4)
def _solve_spread(problem: Problem, method: Any, stopping: Any, start: Any, schedule: Any) -> Any:
    def run(*arguments: Any) -> Solution:
        return _solve(*arguments, schedule)[0][0]

    return automatically(run, problem, method, stopping, start, axis=len(batch_shape(problem)))


_compiled = jax.jit(driver.solve, static_argnums=4)


def _run(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None, schedule: Schedule
) -> tuple[Solved, Scaling]:
    arguments = problem, method, stopping, start
    return (driver.solve if is_plain(arguments) else _compiled)(*arguments, schedule)


_solve = jax.custom_jvp(_run, nondiff_argnums=(4,))


@_solve.defjvp
@promoting
def _(schedule: Schedule, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    solved, scaling = found = _solve(*primals, schedule)  # So that higher derivatives follow too.
    (solution, _), fixed = jax.tree.map(jax.custom_derivatives.zero_from_primal, found)
    moves, coefficients = _follow(primals[0], tangents[0], solved, scaling, primals[2].tol)
    return found, ((replace(solution, **moves), coefficients), fixed)


@jax.jit
def _follow(
    problem: Problem, change: Problem, solved: Solved, scaling: Scaling, tol: Array
) -> tuple[implicit.Moving, Array | None]:
    """Return how the fields of a solution move with the problem, and how its coefficients do."""
    (solution, coefficients), shape = solved, batch_shape(problem)
    problem, change = jax.jvp(Problem.prepared, (problem,), (change,))
    x = solution.x.astype(problem.b.dtype) if coefficients is None else coefficients
    scaling, tol = jax.lax.stop_gradient((scaling, tol))
    problem, solution = replace(problem, scaling=scaling), replace(solution, x=x)
    change = replace(change, scaling=jax.tree.map(lambda a: 0 * a, problem.scaling))

    def one(member: Members, move: Members, solution: Solution) -> Any:
        own, shift = member.problem(problem), move.problem(change)
        moves = implicit.moves(own, shift, solution, tol)
        _, signal = jax.jvp(Problem.signal, (own, solution.x), (shift, moves["x"]))
        return moves | {"x": signal}, None if coefficients is None else moves["x"]

    if not shape:
        member, move = (Members(p.b, p.fidelity, None) for p in (problem, change))
        return one(member, move, solution)
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(shape) :]), solution)
    moves = jax.vmap(one)(members(problem, None), members(change, None), flat)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), moves)
