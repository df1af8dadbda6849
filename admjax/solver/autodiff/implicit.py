"""The tangents of a solution's fields, for one problem or a batch."""

from typing import Any

import jax
from jax import Array

from admjax._derivatives import Tangents, push
from admjax._numerics import inner
from admjax._pytree import replace
from admjax.methods.accelerated.method import Accelerated
from admjax.operators.differentiable import by_adjoints
from admjax.problem.model import Problem
from admjax.problem.scaling import Scaling
from admjax.solver import driver
from admjax.solver.autodiff import failure
from admjax.solver.autodiff.fixed_point import Fields, fixed_point
from admjax.solver.batch import Members, batch_shape, members, own
from admjax.solver.run import Solved
from admjax.solver.solution import Solution, Status


@jax.jit
def tangents(
    problem: Problem, change: Tangents, solved: Solved, scaling: Scaling, tol: Array
) -> Fields:
    """Return how x, y, v and the objective move, as the leaves of `problem` move by `change`."""
    if scaling.norm is None:
        scaling = driver.prepare(jax.lax.stop_gradient(problem), Accelerated()).scaling
    failed, batch = solved.solution.status >= int(Status.INFEASIBLE), batch_shape(problem)

    def fields(moved: Problem) -> tuple[Fields, Array]:
        ready = replace(failure.shared(moved).prepared(), scaling=jax.lax.stop_gradient(scaling))
        shared = by_adjoints([failure.shared(problem), ready])

        def member(owns: list[Members], solved: Solved, failed: Array) -> Fields:
            owns, solved = failure.harmless(failed, (owns, solved))
            here, there = map(Members.problem, owns, shared)
            found = fixed_point(there, solved, tol)
            if problem.regularizer.has_value:
                found["objective"] = _lagrangian(here, there, solved.solution)
            return found

        if not batch:
            found = member([own(problem), own(moved)], solved, failed)
        else:
            flat = jax.tree.map(lambda a: jax.lax.collapse(a, 0, len(batch)), (solved, failed))
            found = jax.vmap(member)([members(p, None) for p in (problem, moved)], *flat)
            found = jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), found)
        return found, failure.inputs(moved)

    moves, inputs = push(fields, problem, change)
    return jax.tree.map(lambda move: failure.nan_if_used(failed, move, inputs), moves)


def _lagrangian(solved: Problem, moved: Problem, solution: Solution) -> Array:
    """The optimum moves as this does, at the x and y of `solved`. That needs no linear solve."""
    x, y = solution.x.astype(solved.b.dtype), solution.y
    v: Any = solution.v
    x = x if solved.basis is None else solved.basis.apply(x)
    z = solved.A.adjoint(y) - (0 if solved.transform is None else solved.transform.adjoint(v))
    total = moved.regularizer.envelope(x, z) + inner(y, moved.b - moved.A.apply(x))
    total += moved.fidelity.charge(solved.b - solved.A.apply(x), y)
    if solved.transform is None or moved.transform is None or moved.analysis is None:
        return total
    total += moved.analysis.value(solved.transform.apply(x))
    return total + inner(v, moved.transform.apply(x))
