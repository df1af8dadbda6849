"""Take a problem or a batch through the stages: prepare, iterate, verify, finish and diagnose.

In a plain call Python chooses the next stage, and one that is not needed is never compiled. Under
`jit` and `vmap` the same code chooses with `lax.while_loop`.
"""

import functools
from collections import OrderedDict
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import stage, when, while_loop
from admjax._pytree import is_concrete, replace
from admjax.certificate import free
from admjax.methods import base
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start
from admjax.solver import batch, begin, iterate, progress, verify
from admjax.solver.batch import Members, batch_shape
from admjax.solver.run import (
    ALONE,
    DIAGNOSE,
    DONE,
    FINISH,
    ITERATE,
    REPAIR,
    VERIFY,
    Run,
    Solved,
    Stopping,
)


def prepare(problem: Problem, method: Method) -> Problem:
    """Do the set-up that the members share. It needs no more of b than its dtype."""
    problem = problem.prepared()
    if type(method).prepare is Method.prepare:
        return problem
    shared = replace(problem, b=np.zeros(problem.A.out_shape, problem.b.dtype), level=None)
    staged = getattr(method, "staged", False)
    shared = method.prepare(shared) if staged else _prepare(shared, method)
    return batch.own(problem).problem(shared)


def solve_members(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None
) -> Solved:
    """Solve a prepared problem, or every member of its batch."""
    task, shape = (problem, method, stopping), batch_shape(problem)
    run = _begin(*task, start, has_free := free.may_be_free(problem))
    plain = is_concrete(run.counts)
    # A plain call leaves the repair of y out of its main program, unless every verdict needs it.
    repairs = (has_free and not problem.denoises) or not plain
    finishes = iterate.plan(*task) is not None
    possible = {REPAIR: not repairs, ALONE: bool(shape), DIAGNOSE: True, FINISH: finishes}

    def round_(run: Run) -> Run:
        run = _advance(*task, run, repairs)
        for rare in filter(possible.get, possible):
            visit = functools.partial(_visit, *task, rare)
            run = when((run.next_stages() == rare).any(), visit, run)
        if stopping.progress:
            _report(stopping, run)
        return run

    def unfinished(run: Run) -> Any:
        return (run.next_stages() != DONE).any()

    if 0 not in shape:
        run = round_(run) if plain else while_loop(unfinished, round_, run)
    while plain and unfinished(run):
        run = round_(run)
    solution = run.solution(base.penalty(method, run.state))
    solved = Solved(solution, run.best, run.offset, base.tuned_penalties(method, run.state))
    return batch.unflatten(solved, shape)


def _report(stopping: Stopping, run: Run) -> None:
    """After the last round this closes the bar. Outside the loop, XLA could put that off."""
    going, found = run.stage != DONE, run.solution(None)
    gap = jnp.max(jnp.where(jnp.isnan(found.gap), found.infeasibility, found.gap))
    if going.ndim:
        progress.report(stopping.bar, jnp.sum(~going), going.size, "problem", gap, going.any())
    else:
        total = jnp.where(going, stopping.max_iter, run.iterations)
        progress.report(stopping.bar, run.iterations, total, "it", gap, going)


@stage()
def _prepare(problem: Problem, method: Method) -> Problem:
    return method.prepare(problem)


@stage(4)
def _begin(problem: Problem, method: Method, stopping: Stopping, start: Any, has_free: bool) -> Run:
    return batch.each(lambda p, s: begin.begin(p, method, stopping, s, has_free), problem, start)


@stage(4, spent=3)
def _advance(problem: Problem, method: Method, stopping: Stopping, run: Run, repairs: bool) -> Run:
    """Iterate, then verify. They are one program, so that their products share compiled code."""
    task = problem, method, stopping
    if not batch_shape(problem):
        return verify.verify(*task, iterate.iterate(*task, run, stopping.progress), repairs)

    def check(member: Members, run: Run) -> Run:
        return verify.verify(member.problem(problem), method, stopping, run, repairs)

    def due(runs: Run) -> Array:
        return (runs.stage == VERIFY) | (runs.stage == REPAIR) & repairs

    def work(some: Members, runs: Run) -> Run:
        chunk, tail = batch.chunking(problem, len(some.b))
        runs = batch.iterate_together(*task, some, runs) if chunk > tail else runs
        runs = runs.update(stage=jnp.where(runs.stage == ITERATE, ALONE, runs.stage))
        return batch.in_turn(check, due, chunk, some, runs)

    return batch.by_device(work, problem, run)


@stage(3)
def _visit(problem: Problem, method: Method, stopping: Stopping, rare: int, run: Run) -> Run:
    """Take each member that needs it through one of the rarer stages."""

    def work(member: Members, run: Run) -> Run:
        own = member.problem(problem), method, stopping
        if rare == ALONE:
            return iterate.iterate(*own, run.update(stage=ITERATE), False)
        if rare == REPAIR:
            return verify.verify(*own, run, repairs=True)
        if rare == FINISH:
            return iterate.finish(*own, run)
        return verify.diagnose(own[0], stopping, run)

    if not batch_shape(problem):
        return work(batch.own(problem), run)
    in_turn = functools.partial(batch.in_turn, work, lambda runs: runs.stage == rare, 1)
    return batch.by_device(in_turn, problem, run)


@stage()
def complaints(problem: Problem, method: Method, stopping: Stopping, start: Start | None) -> Any:
    """Return each complaint about the input of one problem, in order, with whether it applies."""
    problem = prepare(problem, method)
    found = begin.faults(problem, method, stopping, start, begin.pull_at_zero(problem)[2])
    return OrderedDict(problem.operator_faults() | found)
