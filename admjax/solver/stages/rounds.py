"""The stages that solve on an active set, before the iteration or after it.

A round is observed and verified as a block of steps is.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._control import across_members, while_loop
from admjax._numerics import ratio
from admjax._pytree import replace
from admjax.certificate.infeasibility import proves_infeasible
from admjax.certificate.residuals import at_hand, remainder
from admjax.methods.active_set.all_columns import AllColumns
from admjax.methods.active_set.base import ActiveSet, Aim
from admjax.methods.active_set.exact import ExactSolve
from admjax.methods.active_set.newton import Newton
from admjax.methods.active_set.working_sets import WorkingSets
from admjax.problem.fidelity import OUTLYING, trimmed
from admjax.problem.model import Point, Problem
from admjax.problem.scaling import Scaling
from admjax.solver import schedule
from admjax.solver.batch import Batch, Task
from admjax.solver.plan import BUDGET, DESCENT, DESCENT_BLOCK, TAIL_SHARE, WORKING_SETS, Plan
from admjax.solver.run import ITERATE, NEVER, VERIFY, Run
from admjax.solver.stages.begin import new_run
from admjax.solver.stages.iterate import next_pause, observe
from admjax.solver.stages.verify import verify

# The first stage aims at this share of `tol`. Rounding widens the certified gap, and one answer
# that is refused costs a factorisation.
AIM = 0.75
# A guess needs no round below this share of that. Along a path, the line through two answers
# magnifies their rounding as much as their error, and only the certificate sees it.
GUESS = 1 / 3


def take_round(solver: ActiveSet, task: Task, run: Run) -> Run:
    """Take one round. If the solver gives up, its best point is verified as it stands."""
    problem = run.iterated(task.problem)
    left = task.max_iter - run.iterations
    steps = 1 if solver.block == 1 else jnp.minimum(left, solver.block)
    aim = Aim(run.stage == ITERATE, ratio(run.goal, run.error), task.tol, steps, left - steps)
    state, calls, hopeful = solver.step(problem, run.state, aim)
    run = run.update(state=state, stage=jnp.where(hopeful, run.stage, VERIFY))
    return observe(task, run, solver.residuals(problem, state), steps, calls)[0]


def before_iteration(plan: Plan, has_free: bool, batch: Batch) -> Run:
    """Solve every member of a flat batch by the plan's first stage, and verify the answers."""
    solver = _first_solver(plan, batch.example.problem)
    batch = batch.replacing(scaling=Scaling(columns=1 / solver.lengths))

    def begin(task: Task) -> Run:
        problem, b = task.problem, task.problem.b
        pull = problem.A.adjoint(b)
        state, offset = solver.init(problem, task.start, pull), problem.zero() if has_free else None
        run = new_run(task, state, offset, jnp.stack([b, 0 * b]) if has_free else None, b, pull)
        return run.update(calls=run.calls + 2 * (task.start is not None), goal=AIM * run.goal)

    def look(task: Task, run: Run) -> Run:
        """Estimate the error, for the first round's aim. It is left out of the history."""
        at = solver.residuals(task.problem, run.state)
        seen, _ = observe(task, run.update(history=None, goal=GUESS * run.goal), at, 0, 0)
        error = jnp.where(seen.stage == ITERATE, jnp.maximum(seen.error, run.goal), seen.error)
        return seen.update(history=run.history, goal=run.goal, error=error)

    def solve(some: Batch, runs: Run) -> Run:
        work = functools.partial(take_round, solver)
        if isinstance(solver, ExactSolve):
            return schedule.in_chunks(work, _is_due_together, some, runs, plan.chunk)
        if isinstance(solver, AllColumns):  # It needs no aim, but a warm start may need no round.
            runs = runs if some.task.start is None else some.map(look, runs)
            return schedule.in_chunks(work, _is_due, some, runs, plan.chunk)
        return schedule.in_chunks(work, _is_due, some, some.map(look, runs), repeat=True)

    def follow(carry: tuple[Any, Any], row: Batch, runs: Run) -> tuple[Any, Run]:
        states = row.map(lambda task, *last: solver.following(task.problem, *last), *carry)
        runs = solve(row, replace(runs, state=states))
        return (runs.state, carry[0]), runs

    def judge(task: Task, run: Run) -> Run:
        # Only the iteration can tell that a solve has stalled.
        run = verify(plan, has_free, task, run.update(pause_at=NEVER))
        return replace(run, state=None, penalties=jnp.zeros(2, run.certified.dtype))

    runs = batch.map(begin)
    if plan.path == 1:
        return batch.map(judge, solve(batch, runs))
    path = batch.split(plan.path)
    return batch.map(
        judge, schedule.along_path(follow, lambda _, r: (r.state, r.state), path, runs)
    )


def _first_solver(plan: Plan, shared: Problem) -> Any:
    assert plan.before is not None
    name, sizes, budget, gram = plan.before
    if name == DESCENT:
        return AllColumns(shared, DESCENT_BLOCK, budget)
    if name == WORKING_SETS:
        return WorkingSets(shared, sizes, budget)
    return ExactSolve(shared, sizes, budget, gram, TAIL_SHARE)


def after_iteration(plan: Plan, task: Task, began: Run) -> Run:
    """Take Newton steps from the best point, as many as the budget allows.

    If they fail, the iteration does as much work as they did before they are tried again.
    """
    assert plan.after is not None
    (copies, cost), problem, best = plan.after, began.iterated(task.problem), began.best
    assert best.y is not None
    r, _, subtracting = remainder(problem, best.x)
    point = Point(best.x, problem.b - r, best.y, problem.A.adjoint(best.y), best.v)
    # The rounding of an outlier would swamp the steps.
    level = jnp.maximum(began.outlying, OUTLYING * jnp.max(jnp.abs(point.Ax)))
    start, near = at_hand(problem, point)._replace(r=r), trimmed(problem.fidelity, r, level)
    solver = Newton(problem, start, near, began.reach, copies)

    def work(run: Run) -> Array:
        """That of this stage so far, in iterations."""
        if copies:
            return (run.iterations - began.iterations) * math.ceil(cost)
        return (run.calls - began.calls) // 2

    def round_(run: Run) -> Run:
        run = take_round(solver, task, run)
        over = work(run) // BUDGET >= began.iterations
        over |= proves_infeasible(problem, run.ray, run.best.x, run.reach, task.tol)
        return run.update(stage=jnp.where(over, VERIFY, run.stage))

    calls = began.calls + subtracting + solver.calls + 1
    run = began.update(stage=ITERATE, calls=calls, pause_at=next_pause(began.iterations))
    # The estimate at the best point may have been far too kind. Its certificate is the one to beat.
    run = run.update(error=jnp.fmax(run.error, run.certified[1]))
    # A digit more costs only a step or two, and the solver's state does not outlive this stage.
    run = run.update(state=solver.first, goal=began.goal / 10, newton_at=NEVER)
    run = while_loop(functools.partial(_is_due, task), round_, run)
    return run.update(state=began.state, goal=began.goal, newton_at=run.iterations + work(run))


def _is_due(task: Task, run: Run) -> Array:
    return run.stage == ITERATE


def _is_due_together(task: Task, run: Run) -> Array:
    """A member whose signs are exact needs no cheap steps, so it waits for a chunk of its like.

    If most members so far are left to the iteration, it may as well step them all.
    """
    due, tried, exact = _is_due(task, run), run.iterations > 0, run.state.exact
    lost = tried & (run.stage == VERIFY) & (run.error >= run.goal)
    failures, tries, searches = (across_members(jnp.sum, a) for a in (lost, tried, due & ~exact))
    return due & (~exact | (searches == 0)) & (2 * failures <= tries)
