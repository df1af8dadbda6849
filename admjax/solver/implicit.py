"""Derivatives of a solution, as a fixed point of the default method's step.

That step holds the solve's scaling, factorisation and penalties, and each prox in it finds its own
active set. The iterations that led to the answer play no part, nor which method took them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._derivatives import Tangents, implicit, push
from admjax._numerics import inner
from admjax._pytree import replace
from admjax.methods.accelerated.method import Accelerated, splitting_of
from admjax.operators.differentiable import by_adjoints
from admjax.problem.model import Problem
from admjax.problem.scaling import Scaling
from admjax.solver import backward, driver, failure
from admjax.solver.batch import Members, batch_shape, members
from admjax.solver.run import Solved
from admjax.solver.settle import settled
from admjax.solver.solution import Solution, Status

# The fields of a `Solution` that have a derivative.
Fields = dict[str, Array | None]


class Step(NamedTuple):
    """The method's step, as a function of the position u, with the rest of its state held."""

    problem: Problem
    state: Any
    effort: backward.Effort

    def sweep(self, u: Any) -> Any:
        return splitting_of(self.problem).sweep(self.problem, replace(self.state, u=u))

    def move(self, u: Any) -> Any:
        return self.sweep(u)[0]

    def solve(self, u: Any, r: Any, transposed: bool) -> Any:
        problem, state, effort = self
        splitting = splitting_of(problem)

        def step(u: Any) -> Any:
            return splitting.step(problem, replace(state, u=u), 1.0).u

        return backward.solve(step, u, splitting.weights(state), effort, r, transposed)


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
            objective = _lagrangian(here, there, solved.solution)
            return _fixed_point(there, solved, tol) | {"objective": objective}

        if not batch:
            alone = [Members(p.b, p.fidelity, None) for p in (problem, moved)]
            found = member(alone, solved, failed)
        else:
            flat = jax.tree.map(lambda a: jax.lax.collapse(a, 0, len(batch)), (solved, failed))
            found = jax.vmap(member)([members(p, None) for p in (problem, moved)], *flat)
            found = jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), found)
        return found, failure.inputs(moved)

    moves, inputs = push(fields, problem, change)
    return jax.tree.map(lambda move: failure.nan_if_used(failed, move, inputs), moves)


def _fixed_point(problem: Problem, solved: Solved, tol: Array) -> Fields:
    """Functions of one problem that have the derivatives of its x, y and v."""
    solution, offset = solved.solution, solved.offset
    effort = backward.Effort(jnp.fmax(tol, solution.gap), solution.iterations)
    best = settled(*jax.lax.stop_gradient((problem, solved, effort)))
    start = best if offset is None else replace(best, x=best.x + offset)
    state = splitting_of(problem).resume(problem, start, jax.lax.stop_gradient(solved.penalties))
    step = Step(problem, *jax.lax.stop_gradient((state, effort)))
    _, answer = step.sweep(implicit(Step.move, step, state.u, Step.solve))
    return {"x": problem.signal(answer.x), "y": answer.y, "v": answer.v}


def _lagrangian(solved: Problem, moved: Problem, solution: Solution) -> Array:
    """The optimum moves as this does, at the x and y of `solved`. That needs no linear solve."""
    x, y, v = solution.x.astype(solved.b.dtype), solution.y, solution.v
    x = x if solved.basis is None else solved.basis.apply(x)
    total = moved.regularizer.value(x) + inner(y, moved.b - moved.A.apply(x))
    total += moved.fidelity.charge(solved.b - solved.A.apply(x), y)
    if solved.transform is None or moved.transform is None or moved.analysis is None:
        return total
    total += moved.analysis.value(solved.transform.apply(x))
    return total + inner(v, moved.transform.apply(x))
