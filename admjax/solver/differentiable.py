"""A solve as a JAX function: run stage by stage or compiled whole, with its derivative rule."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from admjax._control import is_plain, uniform
from admjax._derivatives import moving, unmoved
from admjax._precision import promoting
from admjax._pytree import is_concrete, replace
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start
from admjax.problem.scaling import Scaling
from admjax.solver import mapped, route
from admjax.solver.autodiff import implicit
from admjax.solver.batch import batch_shape
from admjax.solver.run import Solved, Stopping
from admjax.solver.sharding import automatically, is_spread
from admjax.solver.solution import Solution


def solve(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None, path: bool
) -> Solution:
    """Solve one problem or a batch, whose first axis may be a `path`."""
    arguments = problem, method, stopping, start
    if is_spread(arguments):
        return _solve_spread(*arguments, path)
    # With nothing traced, there is no derivative to define.
    if is_concrete(arguments):
        return _run(*arguments, path)[0].solution
    # A tracer of `vmap` may still hold a NumPy array, which `custom_jvp` refuses in JAX 0.12.
    arguments = jax.tree.map(lambda a: a if is_concrete(a) else jnp.copy(a), arguments)
    return _solve(*uniform(arguments), path)[0].solution


@functools.partial(jax.jit, static_argnums=4)
def _solve_spread(problem: Problem, method: Any, stopping: Any, start: Any, path: bool) -> Any:
    def run(*arguments: Any) -> Solution:
        return _solve(*arguments, path)[0].solution

    return automatically(run, problem, method, stopping, start, axis=len(batch_shape(problem)))


def _run(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None, path: bool
) -> tuple[Solved, Scaling]:
    arguments = problem, method, stopping, start
    return (route if is_plain(arguments) else mapped).solve(*arguments, path)


_solve = jax.custom_jvp(_run, nondiff_argnums=(4,))


@functools.partial(_solve.defjvp, symbolic_zeros=True)
@promoting
def _(path: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (problem, _, stopping, _), change = primals, moving(tangents[0])
    solved, scaling = found = _solve(*primals, path)  # So that higher derivatives follow too.
    still, fixed = unmoved(found)
    if all(tangent is None for tangent in change):
        return found, (still, fixed)
    moves = implicit.tangents(problem, change, solved, scaling, stopping.tol)
    return found, (replace(still, solution=replace(still.solution, **moves)), fixed)
