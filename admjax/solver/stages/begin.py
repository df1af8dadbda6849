"""Check the input, and set up the run of one problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import FLOOR, epsilon, norm, ratio
from admjax._pytree import replace, select
from admjax.certificate import equilibrium, free
from admjax.certificate.residuals import remainder
from admjax.operators.functions.checks import probe_calls
from admjax.problem.fidelity import allows_all, outlier_level, trimmed
from admjax.problem.model import Problem, Start, not_finite, out_of_range
from admjax.problem.probes import function_faults
from admjax.solver import history
from admjax.solver.batch import Task
from admjax.solver.plan import Plan
from admjax.solver.run import DONE, ITERATE, NEVER, RUNNING, VERIFY, Run
from admjax.solver.solution import Status
from admjax.solver.stages import iterate


def faults(task: Task, y: Array, z: Array) -> dict[str, Array]:
    """Map each complaint about the input to whether it applies, most basic first. z is A*y."""
    problem, gain = task.problem, _gain(y, z)
    found = problem.operator_faults(entries=False) | problem.data_faults()
    found |= out_of_range("`A`", gain)
    found |= out_of_range("x, which is about `b` over `A`,", size := ratio(norm(problem.b), gain))
    found |= function_faults(problem, size)
    found["`tol` is negative or NaN. Pass a small positive number."] = ~(task.tol >= 0)
    found["`max_iter` is negative. Pass a count of iterations."] = task.max_iter < 0
    found |= not_finite("init", task.start) | task.method.faults(problem)
    return found if problem.regularizer.has_value else found | equilibrium.faults(problem)


def dual_at_zero(problem: Problem) -> tuple[Array, Array]:
    """Return the y that goes with x = 0, and A*y."""
    y = jnp.nan_to_num(problem.fidelity.slope(problem.b))
    return y, problem.A.adjoint(y)


def _gain(y: Array, z: Array) -> Array:
    return jnp.max(jnp.abs(z)) * ratio(1, jnp.max(jnp.abs(y)))


def new_run(task: Task, state: Any, offset: Any, left: Array | None, y: Array, z: Array) -> Run:
    """The run at x = 0, with any `offset` and what is `left` by it. z = A*y tells the size of A."""
    problem, count = task.problem, jnp.zeros((), jnp.int32)
    b, F = problem.b if left is None else left[0], problem.fidelity
    h, W = problem.regularizer, problem.transform
    invalid = jnp.any(jnp.array(list(faults(task, y, z).values())))
    x, v = problem.zero(), None if W is None else problem.zero(W.out_shape)
    objective, outlying = F.value(b), outlier_level(F, b)
    reach = ratio(norm(trimmed(F, b, outlying)), _gain(y, z))
    calls = count + problem.scaling.calls + 1 + 2 * (h.free > 0)  # An intercept's column takes two.
    calls += 0 if problem.A.trusted else probe_calls(problem.A)
    if h.box is not None:
        x = problem.admit(x) if offset is None else problem.admit(offset) - offset
        objective = jnp.where(jnp.any(x != 0), jnp.inf, objective)
    if not h.has_value:
        objective, reach, calls = jnp.inf + objective, equilibrium.typical_size(problem), calls + 4

    stage = jnp.where(invalid | (task.max_iter == 0), VERIFY, ITERATE)
    status = jnp.where(invalid, int(Status.INVALID_INPUT), RUNNING)
    figures = jnp.inf, objective, task.tol, jnp.inf, FLOOR, reach, outlying
    counts = stage, status, count, calls, iterate.next_pause(count), NEVER
    signal = jax.eval_shape(problem.signal, x)
    c = (
        problem.zero(problem.samples.tasks)
        if problem.samples and problem.samples.has_intercept
        else None
    )
    return Run(
        state,
        Start(x, y, v),
        jnp.stack(figures, dtype=reach.dtype),
        jnp.stack(counts, dtype=jnp.int32),
        remainder=left,
        offset=offset,
        last_y=y,
        ray=y,
        answer=Start(jnp.zeros(signal.shape, signal.dtype), y, v, intercept=c),
        certified=jnp.zeros(3, reach.dtype),
        history=history.blank(reach.dtype) if task.history else None,
    )


def begin(plan: Plan, has_free: bool, task: Task, earlier: Run | None = None) -> Run:
    """Start the method, from an `earlier` stage's best point if there is one.

    A warm start with a y is verified first, and so is x = 0 if that looks optimal.
    """
    if earlier is not None:
        # A NaN would be taken for the user's, and a y that proves nothing may be huge.
        x, y = jax.tree.map(
            lambda a: jnp.where(jnp.isfinite(a), a, 0), (earlier.best.x, earlier.best.y)
        )
        task = replace(task, start=Start(x, jnp.where(earlier.certified[1] < 1, y, 0)))
    problem, start, offset, left = task.problem, task.start, None, None
    h, rest = problem.regularizer, problem
    calls: Any = task.method.costs(problem, start is not None).init
    if has_free and task.rule == "gap":
        offset, fitting = free.fit_offset(problem)
        r, rounding, subtracting = remainder(problem, offset)
        left = jnp.stack([r, rounding])
        rest, calls = free.less_offset(problem, offset, r), calls + fitting + subtracting
        start = None if start is None else replace(start, x=start.x - offset)
    y, z = dual_at_zero(rest)
    run = new_run(task, task.method.init(rest, start), offset, left, y, z)

    warm = start is not None and start.y is not None and task.rule == "gap"
    plausible = (_gain(y, z) == 0) | (norm(rest.b) <= epsilon(z) ** 0.5 * norm(problem.b))
    # Beside a transform, only a repair tells whether W*v can balance z. It often can if z is small.
    pull = jnp.max(jnp.abs(z)) if problem.analyses else h.dual_norm(z)
    inside = h.box is None if pull is None else pull <= 1 + jnp.sqrt(task.tol)
    has_norm = not problem.analyses and pull is not None
    if offset is not None and has_norm:
        inside &= pull != 0  # Least squares alone has a small gap long before x is accurate.
    if has_norm or not warm:
        plausible |= inside & allows_all(problem.fidelity)
    # Zero may be a fixed point of a denoiser, yet not the one that the start leads to.
    plausible &= h.has_value
    if start is not None and warm:
        given = Start(rest.admit(start.x), start.y, run.best.v if start.v is None else start.v)
        run = replace(run, best=select(plausible, run.best, given))

    run = run.update(
        stage=jnp.where(plausible | warm, VERIFY, run.stage),
        calls=run.calls + calls,
        # A polish needs only the active set, which is about right long before x is.
        goal=jnp.maximum(run.goal, iterate.INFORMATIVE) if plan.support else run.goal,
        newton_at=NEVER if plan.after is None else plan.after.patience,
    )
    return run if earlier is None else _continued(earlier, run)


def _continued(earlier: Run, run: Run) -> Run:
    """Carry the counts and the history over. A member that has ended keeps its answer."""
    steps, calls = earlier.iterations, earlier.calls + run.calls
    going = run.update(iterations=steps, calls=calls, pause_at=iterate.next_pause(steps))
    going = replace(going, state=None, history=earlier.history)
    ended = earlier.update(stage=DONE, penalties=None)
    return replace(select(earlier.status == RUNNING, going, ended), state=run.state)
