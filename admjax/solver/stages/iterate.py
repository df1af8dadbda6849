"""The one loop: a block of steps, and then an estimate of the error. It sets no status."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._numerics import FLOOR, epsilon, ratio
from admjax._pytree import replace, select
from admjax.certificate.gap import Certificate, certify
from admjax.certificate.residuals import Residuals, at_hand
from admjax.methods.base import PROGRESS, move
from admjax.methods.paper import stopping as paper_rules
from admjax.problem.fidelity import allows_all
from admjax.problem.model import Problem, Start
from admjax.solver import history
from admjax.solver.batch import Task
from admjax.solver.plan import Plan
from admjax.solver.run import VERIFY, Run

# A run pauses after this many iterations without progress, and a quarter of all so far.
QUIET_ITERATIONS = 48
# In a noisy fit most of the cost is noise, and a small relative gap leaves x inaccurate. So the
# estimate is relative to at most this many times the regularizer's value.
FOCUS = 4
# On free entries alone that value is 0, and the gap is the square of the error in x. The estimate
# then aims lower by this power of the rounding.
FREE_FOCUS = 1 / 3
# With a transform it aims lower by at most this factor. Wx has no exact zeros, so for a flat answer
# the gap never falls below the regularizer's value. Without one, the factor stops at half the
# digits, or the rounding of an answer with a tiny penalty would rank it below a far worse point.
MOST_FOCUS = 10
# With a larger error than this, a point is judged by its objective.
INFORMATIVE = 1e-2


def advance(plan: Plan, whole: bool, task: Task, run: Run) -> Run:
    """Take a block of steps, estimate the error, and let the method adapt.

    Unless the block is known to be `whole`, it stops at `max_iter`.
    """
    problem, method, rule = run.iterated(task.problem), task.method, task.rule
    steps = plan.block if whole else jnp.minimum(task.max_iter - run.iterations, plan.block)
    take = _unrolled if plan.unrolled else _in_a_loop
    taken, state, moves, met = take(plan.block, steps, replace(task, problem=problem), run.state)

    point = method.point(problem, state)
    costs = method.costs(problem, False)
    calls = taken * (costs.step + costs.residual * (rule == "residual")) + costs.point
    if rule != "gap":
        # The rule stands in for the goal: any error is below it once the rule is met.
        run = run.update(goal=jnp.where(met, jnp.inf, 0))
    run, sides = observe(task, run, at_hand(problem, point), taken, calls)
    state = state if sides is None else method.steer_by_gap(problem, state, sides)
    if rule != "gap":
        run = run.update(best=paper_rules.last_iterate(method, problem, state, point))
    return run.update(state=method.adapt(problem, state, moves))


def _in_a_loop(block: int, steps: Any, task: Task, state: Any) -> tuple[Array, Any, Any, Any]:
    """Return the steps taken, the state, the moves, and whether a rule of the paper's is met."""
    problem, method, steps = task.problem, task.method, jnp.uint32(steps)

    def step(carry: tuple[Array, Any, Any, Any]) -> tuple[Array, Any, Any, Any]:
        taken, before, moves, met = carry
        after = method.step(problem, before)
        moves = jax.tree.map(
            lambda log, move: jax.lax.dynamic_update_index_in_dim(log, move, taken, 0),
            moves,
            move(method, before, after),
        )
        if task.rule != "gap":
            met = paper_rules.is_met(task.rule, task.tol, method, problem, before, after)
        return taken + 1, after, moves, met

    blank = jax.tree.map(lambda a: jnp.zeros((block, *a.shape), a.dtype), method.position(state))
    first = jnp.zeros((), jnp.uint32), state, blank, jnp.array(False)
    taken, state, moves, met = while_loop(lambda c: (c[0] < steps) & ~c[3], step, first)
    return taken.astype(jnp.int32), state, moves, met


def _unrolled(block: int, steps: Any, task: Task, state: Any) -> tuple[Array, Any, Any, Any]:
    """The same, with no test between the steps."""
    states = [state, *task.method.unrolled_steps(task.problem, state, jnp.arange(block) < steps)]
    moves = [move(task.method, *pair) for pair in itertools.pairwise(states)]
    return steps, states[-1], jax.tree.map(lambda *each: jnp.stack(each), *moves), False


def observe(task: Task, run: Run, at: Residuals, steps: Any, calls: Any) -> tuple[Run, Any]:
    """Keep the point if it is the best yet, and call for verification if there is cause.

    Also return the sides of the gap, if there is a transform.
    """
    problem, iterations = run.iterated(task.problem), run.iterations + steps
    estimate = certify(problem, at, run.reach, run.outlying)
    objective, error = estimate.objective, _focused(problem, estimate, at.x)

    # While every gap is near 1, the least of them means nothing. A feasible objective does.
    feasible = allows_all(problem.fidelity)
    far = feasible & (estimate.error > INFORMATIVE) & (run.error > INFORMATIVE)
    better = jnp.where(far, objective <= run.objective, error <= run.error)
    seen = Start(at.x, at.y, at.v), error, objective
    best, least, lowest = select(better, seen, (run.best, run.error, run.objective))
    mark = estimate.error * jnp.where(feasible, objective, 1)
    renewed = mark, FLOOR, next_pause(iterations)
    mark, leeway, pause_at = select(
        mark < PROGRESS * run.mark, renewed, (run.mark, run.leeway, run.pause_at)
    )

    limit = jnp.minimum(jnp.minimum(pause_at, run.newton_at), task.max_iter)
    due = (least < run.goal) | jnp.isinf(run.goal) | (iterations >= limit)
    log = history.record(run.history, iterations, estimate.figures(problem))
    run = run.update(last_y=at.y, ray=at.y - run.last_y, history=log, best=best)
    run = run.update(error=least, objective=lowest, mark=mark, leeway=leeway)
    counts = {"iterations": iterations, "calls": run.calls + calls, "pause_at": pause_at}
    return run.update(stage=jnp.where(due, VERIFY, run.stage), **counts), estimate.sides


def _focused(problem: Problem, estimate: Certificate, x: Array) -> Array:
    """The error at x that must fall below the goal."""
    alone = jnp.any(x != 0) * epsilon(x) ** -FREE_FOCUS if problem.regularizer.is_weighted else 0.0
    focus = jnp.maximum(ratio(estimate.trimmed, FOCUS * estimate.penalty, alone), 1)
    most = MOST_FOCUS if problem.analyses else epsilon(x) ** -0.5
    return estimate.error * jnp.minimum(focus, most)


def next_pause(iterations: Array) -> Array:
    """When a run that has just made progress will pause, if it makes no more."""
    return iterations + (iterations >> 2) + QUIET_ITERATIONS
