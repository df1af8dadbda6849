"""Set the status. Only `verify` gives `CONVERGED` and `gap`, and only `diagnose` `INFEASIBLE`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import when
from admjax._numerics import FLOOR, epsilon, nan_where, ratio
from admjax._pytree import replace
from admjax.certificate.gap import Certificate, Rounding, certify, cost_of_meeting
from admjax.certificate.infeasibility import proves_infeasible
from admjax.certificate.repair import is_needed, is_possible, negligible_length, repair
from admjax.certificate.residuals import Residuals, measure
from admjax.certificate.storing import as_stored
from admjax.problem.model import Start
from admjax.solver import history
from admjax.solver.batch import Task
from admjax.solver.plan import Plan
from admjax.solver.run import (
    COUNTS,
    DIAGNOSE,
    DONE,
    FIGURES,
    ITERATE,
    NEWTON,
    REPAIR,
    RUNNING,
    Run,
)
from admjax.solver.solution import Status
from admjax.solver.stages import iterate

# An error above the floor may be a slow tail. Each pause with no progress widens the floor by this.
LEEWAY_GROWTH = 4
# A repair of y is tried if it might narrow the gap by this factor.
SURPRISE = 10


def verify(plan: Plan, repairs: bool, task: Task, run: Run) -> Run:
    """Certify the best point from fresh products, and say whether the run ends.

    y is first moved only off the free columns. If rounding then keeps the gap wide, the point comes
    back as REPAIR, for all the active ones. Without `repairs`, y is not moved at all,
    and a point that is refused for want of that comes back too.
    """
    problem, tol, samples = task.problem, task.tol, task.problem.samples
    # The certificate is for x less any offset, but an infeasibility is relative to all of b.
    shifted_problem = replace(run.iterated(problem), b=problem.b)
    at, noise, calls, needed = _measured(repairs, task, run)
    stored = as_stored(problem, at, run.offset, tol)
    rounded = Rounding(noise, stored.at, stored.slip)
    certificate = certify(shifted_problem, at, run.reach, run.outlying, rounded)

    duals = jax.tree.map(lambda dual: dual * (1 / certificate.scale), (at.y, at.v))
    y, v = duals if task.rule == "gap" else (run.best.y, run.best.v)
    gap = _reported_gap(plan, task, run, at.r, certificate)
    assert y is not None
    y = y if samples is None else samples.dual(y)
    answer = Start(problem.signal(stored.x), y, intercept=stored.intercept)
    found = answer, certificate._replace(gap=gap).figures(problem)
    invalid = run.status == Status.INVALID_INPUT
    answer, figures = jax.tree.map(lambda a: nan_where(invalid, a), found)
    log = history.record(run.history, run.iterations, figures)
    run = replace(run, answer=replace(answer, v=v), certified=figures, history=log)

    judged = _judge(plan, task, run, certificate)
    # A refused point comes back for a repair if rounding is much of its gap, if the estimate or a
    # polish saw nothing of the gap, or before giving up.
    # Beside a transform, it does if the repair was needed and left out.
    unforeseen = gap > SURPRISE * jnp.maximum(run.error, tol)
    helps = (SURPRISE * certificate.rounding > gap) | unforeseen | (run.error == 0)
    helps |= (judged.status == Status.STALLED) & (certificate.infeasibility <= tol)
    helps = jnp.logical_and(needed, not repairs) if problem.analyses else helps
    retry = (judged.status != Status.CONVERGED) & (run.stage != REPAIR) & helps
    retry &= is_possible(problem)
    kept = run.update(stage=jnp.where(invalid, DONE, REPAIR))
    scalars = {
        n: jnp.where(retry | invalid, getattr(kept, n), getattr(judged, n))
        for n in FIGURES + COUNTS
    }
    return run.update(**scalars | {"calls": calls + stored.calls})


def _measured(repairs: bool, task: Task, run: Run) -> tuple[Residuals, Residuals, Array, Any]:
    """Return the residuals, their rounding, the uses of A, and whether they needed a repair."""
    problem, again = run.iterated(task.problem), run.stage == REPAIR
    at, noise, calls = measure(problem, run.best, repairs)
    noise = noise if run.remainder is None else noise._replace(r=noise.r + run.remainder[1])
    found = at, noise, run.calls + calls
    if not is_possible(problem):
        return *found, False
    negligible = negligible_length(problem, at, task.tol, run.reach)
    needed = is_needed(problem, at, noise, negligible)

    def repaired(before: tuple[Residuals, Residuals, Array]) -> tuple[Residuals, Residuals, Array]:
        at, noise, calls = repair(problem, *before[:2], again, negligible, run.reach)
        return at, noise, before[2] + calls

    return *(when(again | needed, repaired, found) if repairs else found), needed


def _reported_gap(plan: Plan, task: Task, run: Run, r: Array, certificate: Certificate) -> Array:
    """Widen the gap while a constraint is unmet, since y may not yet tell what that will cost.

    If it has withstood even Newton's method, with no spectrum to price it, nothing is known.
    """
    gap, cost = certificate.gap, cost_of_meeting(task.problem, r)
    share = ratio(cost, certificate.objective + cost)
    if plan.after is not None and not plan.after.copies:
        withstood = (gap > iterate.INFORMATIVE) & (run.newton_at > plan.after.patience)
        share = jnp.where(withstood, 1, share)
    return jnp.where(certificate.infeasibility > task.tol, jnp.maximum(gap, share), gap)


def _judge(plan: Plan, task: Task, run: Run, certificate: Certificate) -> Run:
    """Set the status, the next stage, and the schedule for going on."""
    tol, error, iterations = task.tol, certificate.error, run.iterations
    # The gap is relative to the objective, and the promise is relative to the smaller optimum.
    passes = error * (1 + tol) <= tol
    if task.rule != "gap":
        passes = jnp.where(iterations == 0, passes, jnp.isinf(run.goal))

    paused = iterations >= run.pause_at
    # The leeway begins at `FLOOR` samples of rounding, but what storing costs is known exactly.
    floor = jnp.maximum(certificate.rounding + certificate.storing / FLOOR, epsilon(error))
    stalled = paused & (error <= run.leeway * floor)
    newton_at = run.newton_at
    if plan.after is not None:
        # Before giving up, let Newton's method try, if it has not and the budget allows.
        offer = stalled & (newton_at == plan.after.patience) & (iterations >= plan.after.earliest)
        stalled, newton_at = stalled & ~offer, jnp.where(offer, iterations, newton_at)

    unseen = jnp.isinf(run.error) | (run.error == 0)
    status = jnp.where(stalled, int(Status.STALLED), RUNNING)
    status = jnp.where(iterations >= task.max_iter, int(Status.MAX_ITER), status)
    run = run.update(
        status=jnp.where(passes, int(Status.CONVERGED), status),
        goal=jnp.where(~unseen & (run.error < run.goal), run.error / 2, run.goal),
        error=jnp.where(unseen, error, run.error),
        objective=jnp.where(unseen, certificate.objective, run.objective),
        leeway=jnp.where(paused, LEEWAY_GROWTH * run.leeway, run.leeway),
        pause_at=jnp.where(paused, iterate.next_pause(iterations), run.pause_at),
        newton_at=newton_at,
    )
    suspect = ~passes & (certificate.infeasibility > tol)
    return run.update(stage=jnp.where(suspect, DIAGNOSE, _onward(run)))


def diagnose(task: Task, run: Run) -> Run:
    """Look for a proof that the constraints cannot be met, in how y last moved."""
    proved = proves_infeasible(task.problem, run.ray, run.best.x, run.reach, task.tol)
    run = run.update(status=jnp.where(proved, int(Status.INFEASIBLE), run.status))
    return run.update(stage=_onward(run), calls=run.calls + 1)


def _onward(run: Run) -> Array:
    """The stage that follows a status."""
    going = jnp.where(run.iterations >= run.newton_at, NEWTON, ITERATE)
    return jnp.where(run.status == RUNNING, going, DONE)
