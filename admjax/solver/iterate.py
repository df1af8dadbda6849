"""The one loop: blocks of steps, and an estimate of the error after each. It decides nothing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._numerics import epsilon, ratio
from admjax._pytree import select
from admjax.certificate.gap import Certificate, certify
from admjax.certificate.infeasibility import proves_infeasible
from admjax.certificate.residuals import at_hand
from admjax.methods import base
from admjax.methods.active_set import budget, newton
from admjax.methods.base import BLOCK, Method
from admjax.methods.paper import stopping as paper_rules
from admjax.problem.model import Point, Problem, Start
from admjax.solver import history, progress
from admjax.solver.run import ITERATE, VERIFY, Run, Stopping

NEVER = 2**31 - 1
# The error must fall to this share of its last mark to count as progress.
PROGRESS = 0.9
# A run pauses after this many iterations without progress, and a quarter of all so far.
QUIET_ITERATIONS = 48
# An error within this many roundings is as small as it will get.
NEAR_FLOOR = 30
# Residual that no x removes says nothing about x. So the estimate is relative to at most this many
# times the regularizer's value.
FOCUS = 4
# On free entries alone that value is 0, and the gap is the square of the error in x. The estimate
# then aims lower by this power of the rounding.
FREE_FOCUS = 1 / 3
# Wx has no exact zeros, so where the answer is flat its gap is as large as its value to the end.
MOST_FOCUS = 10
# With a larger error than this, a point is judged by its objective.
INFORMATIVE = 1e-2
# After a finish that fails, ADM runs until it has taken this many times the iterations.
BACKOFF = 3


def iterate(problem: Problem, method: Method, stopping: Stopping, run: Run, bar: bool) -> Run:
    """Run until there is something to verify. `bar` says whether to report to the progress bar."""

    def block(run: Run) -> Run:
        steps = jnp.minimum(stopping.max_iter - run.iterations, BLOCK).astype(jnp.uint32)
        run = advance(problem, method, stopping, run, steps)
        if bar:
            progress.report(stopping.bar, run.iterations, stopping.max_iter, "it", run.error)
        return run

    return while_loop(lambda run: run.stage == ITERATE, block, run)


def advance(problem: Problem, method: Method, stopping: Stopping, run: Run, steps: Any) -> Run:
    """Take up to a block of `steps`, look at where they lead, and let the method adapt."""
    problem, costs, rule = run.iterated(problem), base.costs(method, problem), stopping.rule

    def step(carry: tuple[Array, Any, Any, Any]) -> tuple[Array, Any, Any, Any]:
        taken, before, moves, met = carry
        after = method.step(problem, before)
        moves = jax.tree.map(
            lambda log, move: jax.lax.dynamic_update_index_in_dim(log, move, taken, 0),
            moves,
            base.move(method, before, after),
        )
        if rule != "gap":
            met = paper_rules.is_met(rule, stopping.tol, method, problem, before, after)
        return taken + 1, after, moves, met

    position = base.position(method, run.state)
    blank = jax.tree.map(lambda a: jnp.zeros((BLOCK, *a.shape), a.dtype), position)
    first = jnp.zeros((), jnp.uint32), run.state, blank, jnp.array(False)
    taken, state, moves, met = while_loop(lambda c: (c[0] < steps) & ~c[3], step, first)

    taken, point = taken.astype(jnp.int32), method.point(problem, state)
    calls = taken * (costs.step + costs.residual * (rule == "residual")) + costs.point
    estimate = certify(problem, at_hand(problem, point), run.reach)
    run = _watch(
        problem, stopping, run, point, estimate, taken, calls, None if rule == "gap" else met
    )
    state = base.steer_by_gap(method, problem, state, estimate.sides)
    if rule != "gap":
        run = run.update(best=paper_rules.last_iterate(method, problem, state, point))
    return run.update(state=method.adapt(problem, state, moves))


def _watch(
    problem: Problem,
    stopping: Stopping,
    run: Run,
    point: Point,
    estimate: Certificate,
    steps: Any,
    calls: Any,
    met: Any,
) -> Run:
    """Keep `point` if it is the best yet, and call for verification if there is cause."""
    objective, iterations = estimate.objective, run.iterations + steps
    error = focused(problem, estimate, point.x)

    # While every gap is near 1, the least of them means nothing. A feasible objective does.
    feasible = problem.fidelity.allows_all()
    far = feasible & (estimate.error > INFORMATIVE) & (run.error > INFORMATIVE)
    better = jnp.where(far, objective <= run.objective, error <= run.error)
    seen = Start(point.x, point.y, point.v), error, objective
    best, least, lowest = select(better, seen, (run.best, run.error, run.objective))
    mark = estimate.error * jnp.where(feasible, objective, 1)
    renewed = mark, NEAR_FLOOR, next_pause(iterations)
    mark, leeway, pause_at = select(
        mark < PROGRESS * run.mark, renewed, (run.mark, run.leeway, run.pause_at)
    )

    # One of the paper's rules stands in for the goal: any error is below it once the rule is met.
    goal = run.goal if met is None else jnp.where(met, jnp.inf, 0 * run.goal)
    limit = jnp.minimum(jnp.minimum(pause_at, run.finish_at), stopping.max_iter)
    due = (least < goal) | jnp.isinf(goal) | (iterations >= limit)
    stage = jnp.where(due, VERIFY, run.stage)
    log = run.history and history.record(run.history, iterations, estimate.figures(problem))
    run = run.update(last_y=point.y, ray=point.y - run.last_y, history=log)
    run = run.update(best=best, error=least, objective=lowest, goal=goal, mark=mark, leeway=leeway)
    return run.update(
        stage=stage, iterations=iterations, calls=run.calls + calls, pause_at=pause_at
    )


def focused(problem: Problem, estimate: Certificate, x: Array) -> Array:
    """The error at x that must fall below the goal."""
    weighted = getattr(problem.regularizer.dual_radius(), "ndim", 0)
    alone = jnp.any(x != 0) * epsilon(x) ** -FREE_FOCUS if weighted else 0.0
    focus = jnp.maximum(ratio(estimate.objective, FOCUS * estimate.penalty, alone), 1)
    return estimate.error * (focus if estimate.sides is None else jnp.minimum(focus, MOST_FOCUS))


def next_pause(iterations: Array) -> Array:
    """When a run that has just made progress will pause, if it makes no more."""
    return iterations + (iterations >> 2) + QUIET_ITERATIONS


def plan(problem: Problem, method: Method, stopping: Stopping) -> budget.Plan | None:
    """The form of Newton's method that this solve may use, if any."""
    return budget.plan(problem, method) if stopping.rule == "gap" else None


def patience(problem: Problem, method: Method, stopping: Stopping) -> int:
    """The iteration at which Newton's method is first due."""
    found = plan(problem, method, stopping)
    return NEVER if found is None else found.patience


def finish(problem: Problem, method: Method, stopping: Stopping, run: Run) -> Run:
    """Take Newton steps from the method's last point, as many as the budget allows."""
    problem, goal, began = run.iterated(problem), run.goal, run
    form, start = plan(problem, method, stopping), method.point(problem, run.state)
    assert form is not None
    system, first, calls = newton.init(problem, start, run.reach, form.copies)
    calls += base.costs(method, problem).point

    def step(carry: tuple[newton.State, Run, Array]) -> tuple[newton.State, Run, Array]:
        state, point, calls = newton.step(problem, system, carry[0])
        estimate = certify(problem, at_hand(problem, point), carry[1].reach)
        run = _watch(problem, stopping, carry[1], point, estimate, 1, calls, None)
        return state, run, proves_infeasible(problem, run.ray, run.best.x, run.reach, stopping.tol)

    def going(carry: tuple[newton.State, Run, Array]) -> Array:
        # A digit more costs only a step or two, and this state does not outlive a refusal.
        run = carry[1]
        floor = NEAR_FLOOR**2 * epsilon(goal)
        stuck = (run.error <= floor) & (run.iterations >= run.pause_at)
        spent = run.iterations - began.iterations, run.calls - began.calls
        allowed = form.within_budget(began.iterations, *spent, ratio(began.error, run.error, 1.0))
        allowed &= run.iterations < stopping.max_iter
        return (run.error >= goal / 10) & ~stuck & ~carry[2] & allowed

    run = run.update(calls=run.calls + calls, pause_at=next_pause(run.iterations))
    _, run, _ = while_loop(going, step, (first, run, jnp.array(False)))
    return run.update(stage=VERIFY, finish_at=BACKOFF * run.iterations)
