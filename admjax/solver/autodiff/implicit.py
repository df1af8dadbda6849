"""The tangents of a solution's fields, for one problem or a batch."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from admjax._derivatives import Tangents, push
from admjax._numerics import inner
from admjax._programs import SOLVE, jit, planned
from admjax._pytree import is_concrete, replace, select
from admjax.operators.differentiable import by_adjoints
from admjax.problem.canonical import canonical, canonical_start
from admjax.problem.fidelities.exact import Exact
from admjax.problem.fidelity import Fidelity
from admjax.problem.model import Problem, Start
from admjax.problem.scaling import Scaling
from admjax.solver import driver
from admjax.solver.autodiff import failure, on_set
from admjax.solver.autodiff.fixed_point import fixed_point
from admjax.solver.batch import Batch, Task
from admjax.solver.plan import Plan
from admjax.solver.run import Run
from admjax.solver.solution import Solution, Status

Found = tuple[Solution, Run]
# The fields of a `Solution` that have a derivative.
Fields = dict[str, Array | None]


def scaling_for(plan: Plan, task: Task) -> Scaling:
    """The scaling of `Accelerated`, at whose fixed point a derivative is taken."""
    alone = driver.in_canonical_form(
        plan, Batch(jax.lax.stop_gradient(replace(task, start=None)), ())
    )
    if plan.factorisation == "cholesky":  # Its rotation does not follow a change in A.
        plan = plan._replace(factorisation="svd")
    return driver.scaling_of(plan, alone.task.problem.prepared())


def tangents(
    plan: Plan, batch: Batch, change: Tangents, found: Found, scaling: Scaling | None
) -> Fields:
    """Return how each field moves, as the leaves of the problem move by `change`."""
    by_step, by_set = (functools.partial(_tangents, plan, flag) for flag in (False, True))
    given = batch, change, found, scaling
    if plan.before is None or isinstance(batch.task.problem.fidelity, Exact):
        return by_step(*given)
    if is_concrete(on_a_set := _ended_on_a_set(found[1])):
        return (by_set if on_a_set else by_step)(*given)
    # Or else reverse mode would store zeros in place of the factors that it has not worked out.
    return jax.lax.cond(on_a_set, jax.checkpoint(by_set), jax.checkpoint(by_step), *given)


_ended_on_a_set = jit(lambda run: on_set.applies(jax.lax.stop_gradient(run)))


@functools.partial(jit, kernels=SOLVE, static_argnums=(0, 1))
@planned
def _tangents(
    plan: Plan, by_set: bool, batch: Batch, change: Tangents, found: Found, scaling: Scaling | None
) -> Fields:
    failed = found[0].status >= int(Status.INFEASIBLE)

    def member(given: tuple[Task, Problem], found: Found, failed: Array) -> tuple[Fields, Array]:
        task, moved = given
        held = Scaling() if by_set else scaling_for(plan, task) if scaling is None else scaling
        held = jax.lax.stop_gradient(held)
        here, there = (canonical(failure.harmless(failed, p)) for p in (task.problem, moved))
        here, there = by_adjoints([here, replace(there.prepared(), scaling=held)])
        solution, run = select(failed, jax.tree.map(jnp.ones_like, found), found)
        run = jax.lax.stop_gradient(run)
        if by_set:
            sizes = there.A.in_shape[:1] if batch.shape or not plan.before else plan.before.sizes
            fields = _fields(there, on_set.answer(there, run, task.tol, sizes))
        else:
            fields = _fields(there, fixed_point(there, run, task.tol))
        if here.regularizer.has_value:
            # Unlike the run, the solution moves in a higher derivative.
            at = Start(
                solution.x.astype(here.b.dtype), solution.y, solution.v, None, solution.intercept
            )
            fields["objective"] = _lagrangian(here, there, canonical_start(here, at))
        return fields, failure.inputs(moved)

    def everyone(moved: Problem) -> tuple[Fields, Array]:
        return Batch((batch.task, moved), batch.shape).map(member, found, failed)

    moves, inputs = push(everyone, batch.task.problem, change)
    return jax.tree.map(lambda move: failure.nan_if_used(failed, move, inputs), moves)


def _fields(problem: Problem, answer: Start) -> Fields:
    """Take an answer to the user's variables."""
    fields, samples = {"x": problem.signal(answer.x), "y": answer.y, "v": answer.v}, problem.samples
    if samples is None:
        return fields
    assert answer.y is not None
    fields["y"] = samples.dual(answer.y)
    return fields | ({"intercept": problem.intercept(answer.x)} if samples.has_intercept else {})


def _lagrangian(solved: Problem, moved: Problem, at: Start) -> Array:
    """The optimum moves as this does, at the x and y of `solved`. That needs no linear solve."""
    x, y, vs = at.x, at.y, solved.split(at.v)
    assert y is not None
    z = solved.A.adjoint(y)
    total = inner(y, moved.b - moved.A.apply(x))
    total += _charge(moved.fidelity, solved.b - solved.A.apply(x), y)
    for (W, _), (moved_W, g), v in zip(solved.analyses, moved.analyses, vs, strict=True):
        z, total = z - W.adjoint(v), total + g.value(W.apply(x)) + inner(v, moved_W.apply(x))
    return total + moved.regularizer.envelope(x, z)


def _charge(F: Fidelity, r: Array, y: Array) -> Array:
    """A function that moves with the parameters of F as the optimum does, at its r and y."""
    if (conjugate := F.conjugate(y)) is not None:
        return -conjugate if F.constrains or F.dual_curvature() is not None else F.value(r)
    # A constraint has no value to move, but it moves the residual that y points to.
    moved = F.implied_residual(y, r)
    return F.value(moved) - inner(y, moved)
