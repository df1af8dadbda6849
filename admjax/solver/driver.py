"""Take a batch through the stages of its plan.

In a plain call Python chooses the next stage, and one that is not needed is never compiled. Under
`jit` and `vmap` a `lax.while_loop` chooses among the same stages.
"""

import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import when, while_loop
from admjax._programs import is_plain, stage
from admjax._pytree import is_concrete, replace, select
from admjax.certificate import free
from admjax.methods.accelerated.method import Accelerated
from admjax.methods.base import Method
from admjax.problem.canonical import canonical, canonical_start
from admjax.problem.fidelity import Fidelity
from admjax.problem.model import Problem, Start
from admjax.problem.scaling import Scaling, find_scaling
from admjax.solver import progress, schedule
from admjax.solver.batch import Batch, Task
from admjax.solver.plan import Plan
from admjax.solver.run import ALONE, DIAGNOSE, DONE, ITERATE, NEWTON, REPAIR, RUNNING, VERIFY, Run
from admjax.solver.stages import begin, iterate, polish, rounds, verify
from admjax.solver.start import filled

# The last few members of a batch get this many more blocks in their chunk. That usually saves
# compiling a loop for one alone. Once it has been compiled, they get none.
GRACE = 4


def solve(plan: Plan, batch: Batch) -> Run:
    """Return the finished run of every member, in the batch's shape."""
    flat = batch.flat()
    if plan.in_turn and batch.axes()[0]:
        run = schedule.in_turn(functools.partial(_solve_flat, plan), flat)
    else:
        run = _solve_flat(plan, flat)
    run = batch.unflatten(run)
    progress.close(batch.task.bar, run)
    return run


def _solve_flat(plan: Plan, batch: Batch) -> Run:
    """Take the first stage, if there is one, and then the iteration, if it is needed."""
    grouped = bool(batch.axes()[0])
    batch = batch if grouped else in_canonical_form(plan, batch)

    def take(part: Callable[..., Run], *others: Any) -> Run:
        return _each_group(plan, part, batch, *others) if grouped else part(plan, batch, *others)

    if plan.before is None:
        return take(_iteration, None)
    run = take(_first_stage)
    return when((run.on_host().status == RUNNING).any(), functools.partial(take, _iteration), run)


@stage(1)
def _each_group(plan: Plan, part: Callable[..., Run], batch: Batch, *others: Any) -> Run:
    """Take all the groups through a part together."""
    return batch.map_rows(lambda row, *own: part(plan, in_canonical_form(plan, row), *own), *others)


def _first_stage(plan: Plan, batch: Batch) -> Run:
    """Solve the members of a group, which share their work on A, without factorising."""
    return _before_iteration(plan, free.may_be_free(batch.task.problem), batch)


def _iteration(plan: Plan, batch: Batch, earlier: Run | None) -> Run:
    """Solve those that any `earlier` stage has left."""
    has_free, batch = free.may_be_free(batch.task.problem), prepared(plan, batch)
    if earlier is None and plan.path > 1:
        return _iterate_along_path(plan, has_free, batch)
    return _iterate(plan, has_free, batch, earlier)


def in_canonical_form(plan: Plan, batch: Batch) -> Batch:
    """Fold in any sample weights and intercept, and take a warm start to the new variables."""
    problem = batch.task.problem
    moved = batch.task.start is not None and problem.basis is not None
    ready = problem.samples is None and type(problem.fidelity).given is Fidelity.given and not moved
    return batch if ready else _canonical(plan, batch)


def prepared(plan: Plan, batch: Batch) -> Batch:
    """Do the method's work on A, once for a flat batch."""
    given, method = batch.task.problem, batch.task.method
    problem = batch.example.problem.prepared()
    if type(method).prepare is Accelerated.prepare:
        problem = replace(problem, scaling=scaling_of(plan, problem))
    elif type(method).prepare is not Method.prepare:
        problem = _prepare(plan, _without_data(problem), method)
    data = {"b": given.b, "fidelity": given.fidelity, "samples": given.samples}
    return batch.replacing(**vars(problem) | data)


def scaling_of(plan: Plan, problem: Problem) -> Scaling:
    """Scale and factorise A, unless a derivative has had that done already."""
    if problem.scaling.norm is not None:
        return problem.scaling
    problem = _without_data(problem)
    # An accelerator would have to be waited for, to tell whether one pass was enough.
    if plan.factorisation == "svd" and plan.device.is_cpu and is_plain(problem):
        scaling = _scaling(plan._replace(factorisation="one-pass svd"), problem)
        if scaling.norm:
            return scaling
    return _scaling(plan, problem)


def _without_data(problem: Problem) -> Problem:
    """The work on A needs no more of b than its dtype. So no `vmap` over b repeats it."""
    return replace(problem, b=np.zeros(problem.A.out_shape, problem.b.dtype))


def _iterate(plan: Plan, has_free: bool, batch: Batch, earlier: Run | None = None) -> Run:
    """Iterate and verify until every member has ended, with the rarer stages as they are needed."""
    run = _begin(plan, has_free, batch, earlier)
    if 0 not in batch.shape:
        plain = is_concrete(run.counts)
        run = _by_python(plan, has_free, batch, run) if plain else _in_one_loop(plan, batch, run)
    return replace(run, state=None, penalties=batch.task.method.tuned_penalties(run.state))


def _by_python(plan: Plan, has_free: bool, batch: Batch, run: Run) -> Run:
    """Run only the stages that some member needs, the rarest first."""
    # The repair of y is left out of the main program, unless it is always needed.
    problem, grace, needed = batch.example.problem, GRACE, {ITERATE}
    repairs = (has_free and not problem.denoises) or plan.opaque
    while needed:
        if max(needed) in (ITERATE, VERIFY):
            run = _advance(plan, repairs, batch, run, np.int32(grace))
        else:
            run = _visit(plan, max(needed), batch, run)
        grace = 0 if max(needed) == ALONE else grace
        needed = set(run.on_host().stage.ravel().tolist()) - {DONE}
    return run


def _in_one_loop(plan: Plan, batch: Batch, run: Run) -> Run:
    """Pass through every stage that the plan allows. Each does nothing if no member needs it."""
    allowed = {ALONE: batch.shape and plan.tail, DIAGNOSE: True, NEWTON: plan.after}

    def round_(run: Run) -> Run:
        run = _advance(plan, True, batch, run)
        for rare in filter(allowed.get, allowed):
            run = _visit(plan, rare, batch, run)
        return run

    return while_loop(lambda run: jnp.any(run.stage != DONE), round_, run)


@stage(1)
def _iterate_along_path(plan: Plan, has_free: bool, batch: Batch) -> Run:
    """This is one program, since a return to Python costs as much as a short warm solve."""

    def first(row: Batch) -> Start:
        return row.map(lambda task: filled(task.problem, task.start, task.problem.A.in_shape))

    def solve(start: Start, row: Batch) -> tuple[Start, Run]:
        run = _iterate(plan, has_free, row.starting_at(start))
        penalty = start.penalty if run.penalties is None else run.penalties[..., 0]
        # An invalid member must not pass its NaN on.
        following = replace(run.whole, penalty=penalty, intercept=start.intercept)
        return jax.tree.map(jnp.nan_to_num, following), run

    return schedule.along_path(solve, first, batch.split(plan.path))


@stage()
def _canonical(plan: Plan, batch: Batch) -> Batch:
    def change(task: Task) -> Task:
        problem = canonical(task.problem)
        start = None if task.start is None else canonical_start(problem, task.start)
        return replace(task, problem=problem, start=start)

    return batch.transform(change)


@stage()
def _scaling(plan: Plan, problem: Problem) -> Scaling:
    return replace(find_scaling(problem, plan.factorisation), picture=plan.picture)


@stage()
def _prepare(plan: Plan, problem: Problem, method: Method) -> Problem:
    return method.prepare(problem)


_before_iteration = stage(1)(rounds.before_iteration)


@stage(1)
def _begin(plan: Plan, has_free: bool, batch: Batch, earlier: Run | None) -> Run:
    return batch.map(functools.partial(begin.begin, plan, has_free), earlier)


@stage(1, spent=3)
def _advance(plan: Plan, repairs: bool, batch: Batch, run: Run, grace: Any = 0) -> Run:
    """Iterate, then verify. They are one program, so that their products share compiled code."""

    # Where no member steps alone, the last block of a chunk has to stop at `max_iter` itself.
    whole = bool(batch.shape and plan.tail)

    def can_step(task: Task, run: Run) -> Array:
        room = run.iterations + plan.block <= task.max_iter if whole else True
        return (run.stage == ITERATE) & room

    def can_verify(task: Task, run: Run) -> Array:
        return (run.stage == VERIFY) | (run.stage == REPAIR) & repairs

    def check(task: Task, run: Run) -> Run:
        if not plan.support:
            return verify.verify(plan, repairs, task, run)
        run = polish.polish(plan.support, task, run)
        return select(run.stage == ITERATE, run, verify.verify(plan, repairs, task, run))

    def work(share: Batch, run: Run) -> Run:
        if plan.chunk > plan.tail or not batch.shape:
            block, stays = functools.partial(iterate.advance, plan, whole), plan.device.is_cpu
            run = schedule.in_chunks(
                block, can_step, share, run, plan.chunk, plan.tail, repeat=stays, grace=grace
            )
        if whole:
            run = run.update(stage=jnp.where(run.stage == ITERATE, ALONE, run.stage))
        if plan.unrolled and plan.chunk == run.stage.size:  # Nearly always it is due, and once.
            return schedule.at_once(check, can_verify, share, run)
        return schedule.in_chunks(check, can_verify, share, run, plan.chunk)

    return schedule.by_device(work, batch, run, plan.shares)


@stage(1, spent=3)
def _visit(plan: Plan, rare: int, batch: Batch, run: Run) -> Run:
    """Take each member that needs it through one of the rarer stages."""
    works: dict[int, Any] = {
        ALONE: functools.partial(iterate.advance, plan, False),
        REPAIR: functools.partial(verify.verify, plan, True),
        NEWTON: functools.partial(rounds.after_iteration, plan),
        DIAGNOSE: verify.diagnose,
    }

    def work(share: Batch, run: Run) -> Run:
        due, repeat = (lambda _, run: run.stage == rare), rare == ALONE
        return schedule.in_chunks(works[rare], due, share, run, plan.rare_chunk, repeat=repeat)

    return schedule.by_device(work, batch, run, plan.shares)


@stage()
def complaints(plan: Plan, batch: Batch) -> Any:
    """Return each complaint about the input of one problem, in order, with whether it applies."""
    task = prepared(plan, in_canonical_form(plan, batch)).task
    found = begin.faults(task, *begin.dual_at_zero(task.problem))
    return OrderedDict(task.problem.operator_faults() | found)
