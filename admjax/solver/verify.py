"""The verdict. Only `verify` sets `CONVERGED` and `gap`, and only `diagnose` sets `INFEASIBLE`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import when
from admjax._numerics import epsilon, nan_where, ratio
from admjax._pytree import replace, select
from admjax.certificate.gap import Certificate, certify
from admjax.certificate.infeasibility import proves_infeasible
from admjax.certificate.repair import is_needed, negligible_length, repair
from admjax.certificate.residuals import measure
from admjax.methods.base import Method
from admjax.problem.model import Problem
from admjax.solver import history, iterate
from admjax.solver.run import (
    COUNTS,
    DIAGNOSE,
    DONE,
    FIGURES,
    REPAIR,
    RUNNING,
    Findings,
    Run,
    Stopping,
)
from admjax.solver.solution import Status

# An error above the floor may be a slow tail. Each pause with no progress widens the floor by this.
LEEWAY_GROWTH = 4
# After a refusal the estimate must fall as far as the verdict missed, by a factor in this range.
LOWER_GOAL = 0.5, 0.9
# A repair of y is tried if it might narrow the gap by this factor.
SURPRISE = 10


def verify(problem: Problem, method: Method, stopping: Stopping, run: Run, repairs: bool) -> Run:
    """Certify the best point from fresh products, and say whether the run ends.

    y is first moved only off the free columns. If rounding then keeps the gap wide, the point comes
    back as REPAIR, for the columns that are nearly free. Without `repairs`, y is not moved at all,
    and a point that is refused for want of that comes back too.
    """
    pair = run.best if run.offset is None else replace(run.best, x=run.best.x + run.offset)
    at, noise = measure(problem, pair)
    calls, again = run.calls + 4, run.stage == REPAIR
    needed: Array | bool = False
    if repairable := problem.regularizer.bounds_entries:
        negligible = negligible_length(problem, at, stopping.tol, run.reach)
        needed = is_needed(problem, at, noise, negligible)
    if repairs and repairable:

        def repaired(before: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            allowed = jnp.where(again, stopping.tol, jnp.inf)
            at, noise, more = repair(problem, *before[:2], allowed, negligible)
            return at, noise, before[2] + more

        at, noise, calls = when(again | needed, repaired, (at, noise, calls))
    c, slip = problem.intercept(pair.x) or (None, None)
    certificate, calls = certify(problem, at, run.reach, noise, slip), calls + (c is not None)

    duals = jax.tree.map(lambda dual: dual * (1 / certificate.scale), (at.y, at.v))
    y, v = duals if stopping.rule == "gap" else (pair.y, pair.v)
    gap = jnp.where(_unpriced(problem, method, stopping, run, certificate), 1, certificate.gap)
    assert y is not None
    figures = certificate._replace(gap=gap).figures(problem)
    invalid = run.status == Status.INVALID_INPUT
    findings = Findings(problem.signal(pair.x), y, None, figures, c)
    findings = replace(jax.tree.map(lambda a: nan_where(invalid, a), findings), v=v)
    worse = again & ~(findings.figures[1] <= run.findings.figures[1])
    findings = select(worse, run.findings, findings)
    run = run.update(history=history.record(run.history, run.iterations, findings.figures))

    judged = _judge(problem, method, stopping, run, certificate)
    refused = judged.status != Status.CONVERGED
    suspect = refused & (certificate.infeasibility > stopping.tol)
    judged = judged.update(stage=jnp.where(suspect, DIAGNOSE, judged.onward()))
    # Rounding is to blame if it is much of the gap, or if the estimate saw nothing of the gap.
    unforeseen = (run.error < run.goal) & (gap > SURPRISE * stopping.tol)
    helps = (SURPRISE * certificate.rounding > gap) | unforeseen
    helps = helps if problem.transform is None else jnp.logical_and(needed, not repairs)
    retry = refused & ~again & helps & repairable
    kept = run.update(stage=jnp.where(invalid, DONE, REPAIR))
    scalars = {
        n: jnp.where(retry | invalid, getattr(kept, n), getattr(judged, n))
        for n in FIGURES + COUNTS
    }
    return run.update(**scalars | {"calls": calls}, findings=findings)


def _unpriced(
    problem: Problem, method: Method, stopping: Stopping, run: Run, certificate: Certificate
) -> Array | bool:
    """Tell whether a constraint has withstood even the finish, with no spectrum to price it.

    A is then so ill-conditioned that y is still far too small to say what meeting it would cost.
    """
    plan = iterate.plan(problem, method, stopping)
    if plan is None or plan.copies:
        return False
    far = (certificate.infeasibility > stopping.tol) & (certificate.gap > iterate.INFORMATIVE)
    return far & (run.finish_at > plan.patience)


def _judge(
    problem: Problem, method: Method, stopping: Stopping, run: Run, certificate: Certificate
) -> Run:
    """Set the status, and the schedule for going on."""
    tol, error, iterations = stopping.tol, certificate.error, run.iterations
    # The gap is relative to the objective, and the promise is relative to the smaller optimum.
    passes = error * (1 + tol) <= tol
    if stopping.rule != "gap":
        passes = jnp.where(iterations == 0, passes, jnp.isinf(run.goal))

    paused, eps = iterations >= run.pause_at, epsilon(error)
    floor = run.leeway * jnp.maximum(certificate.rounding, eps)
    stalled = paused & ((error <= floor) | (run.error <= run.leeway * eps))
    finish_at = run.finish_at
    if (plan := iterate.plan(problem, method, stopping)) is not None:
        # Before giving up, let Newton's method try, if it has not and the budget allows.
        offer = stalled & (finish_at == plan.patience) & plan.affordable(iterations)
        stalled, finish_at = stalled & ~offer, jnp.where(offer, iterations, finish_at)

    lower = jnp.clip(LOWER_GOAL[1] * ratio(tol, error), *LOWER_GOAL)
    status = jnp.where(stalled, int(Status.STALLED), RUNNING)
    status = jnp.where(iterations >= stopping.max_iter, int(Status.MAX_ITER), status)
    status = jnp.where(passes, int(Status.CONVERGED), status)
    return run.update(
        status=status,
        goal=jnp.where(run.error < run.goal, lower * run.error, run.goal),
        error=jnp.where(iterations == 0, error, run.error),
        objective=jnp.where(iterations == 0, certificate.objective, run.objective),
        leeway=jnp.where(paused, LEEWAY_GROWTH * run.leeway, run.leeway),
        pause_at=jnp.where(paused, iterate.next_pause(iterations), run.pause_at),
        finish_at=finish_at,
    )


def diagnose(problem: Problem, stopping: Stopping, run: Run) -> Run:
    """Look for a proof that the constraints cannot be met, in how y last moved."""
    proved = proves_infeasible(problem, run.ray, run.best.x, run.reach, stopping.tol)
    run = run.update(status=jnp.where(proved, int(Status.INFEASIBLE), run.status))
    return run.update(stage=run.onward(), calls=run.calls + 1)
