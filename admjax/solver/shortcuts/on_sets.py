"""Try a large lasso, or a `Ball`, on working sets, before anything is factorised."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import on_one_cpu, stage, uniform
from admjax._numerics import ratio
from admjax._pytree import replace
from admjax.methods.active_set import working_set
from admjax.methods.active_set.working_set import Columns
from admjax.methods.base import Method
from admjax.problem.fidelities import Ball, Squares
from admjax.problem.model import Problem
from admjax.problem.scaling import Scaling
from admjax.solver import begin, progress
from admjax.solver.batch import Members, batch_shape, members
from admjax.solver.run import Run, Stopping
from admjax.solver.shortcuts.search import search
from admjax.solver.shortcuts.verdict import Proposal, first_iterate, judge

# With fewer entries than this, factorising A takes a few milliseconds: too few to compile for.
WORTHWHILE = 2**17
# Factorising costs about this many products with A for each row or column of its short side.
FACTORISATION = 0.5
# The products that ADM then takes for a hard lasso, and for each further value of a path.
ADM_CALLS, PATH_CALLS = 400, 100
# Working sets may spend this many times all that. Theirs are cheaper, and ADM may be slow too.
BUDGET = 4
# A batch shares its products with all of A, and working sets then pay from this many columns on.
BATCH_COLUMNS = 4096
# A member of a batch takes about this many products on working sets.
MEMBER_CALLS = 30


def applies(problem: Problem, path: bool, repeated: bool) -> bool:
    """Tell whether working sets suit the problem, and are likely to be the quicker."""
    A, shape = problem.A, batch_shape(problem)
    count = math.prod(shape[path:]) if all(shape) else 0
    suited = isinstance(problem.fidelity, Squares | Ball)
    large = repeated or A.out_shape[0] * A.in_shape[0] > WORTHWHILE
    pays = count * MEMBER_CALLS <= _factorisation(problem) or A.in_shape[0] >= BATCH_COLUMNS
    return suited and large and (count == 1 or (count > 1 and pays and on_one_cpu()))


def _factorisation(problem: Problem) -> float:
    return FACTORISATION * min(problem.A.out_shape[0], problem.A.in_shape[0])


@stage(4, 5)
def solve(
    problem: Problem, method: Method, stopping: Stopping, start: Any, repairs: bool, path: bool
) -> Run:
    """Return the run of each member, with its verdict."""
    shape, known = batch_shape(problem), working_set.columns(problem)
    problem = replace(problem, scaling=Scaling(columns=jax.lax.rsqrt(known.energies)))
    values, count = (shape[0] if path else 1), math.prod(shape[path:])
    budget = BUDGET * (_factorisation(problem) / count + ADM_CALLS + PATH_CALLS * (values - 1))

    def follow(turn: tuple[Members, Array]) -> Proposal:
        def report(done: Array, error: Array) -> None:
            if stopping.progress and shape:
                done += turn[1] * values
                progress.report(stopping.bar, done, values * count, "problem", error)

        by_rounds = stopping.progress and not shape
        return _follow(problem, stopping, known, turn[0], budget, report, by_rounds)

    verdict = functools.partial(judge, problem, method, stopping, repairs)
    everyone = members(problem, start)
    paths = jax.tree.map(lambda a: a.reshape(values, count, *a.shape[1:]).swapaxes(0, 1), everyone)
    found = jax.lax.map(follow, (paths, jnp.arange(count)))
    found = jax.tree.map(lambda a: jax.lax.collapse(a.swapaxes(0, 1), 0, 2), found)
    if shape:
        run = jax.vmap(verdict)(everyone, found)
    else:
        run = verdict(*jax.tree.map(lambda a: a[0], (everyone, found)))
    if stopping.progress:
        done, unit = (values * count, "problem") if shape else (run.iterations, "it")
        progress.report(stopping.bar, done, done, unit, jnp.max(run.solution(None).gap), more=False)
    return run


def _follow(
    problem: Problem,
    stopping: Stopping,
    known: Columns,
    path: Members,
    budget: float,
    report: Any,
    bar: bool,
) -> Proposal:
    """Solve for one b, from the largest mu down. A round counts as an iteration.

    The answer is linear in mu while the support lasts, so each begins on the line through the last
    two. That needs no product, and foretells which columns will enter.
    """
    (mus,), kind = jax.tree.flatten(path.fidelity)
    order = jnp.argsort(-mus) if len(mus) > 1 else jnp.zeros(1, int)
    first, mus = jax.tree.map(lambda a: a[order[0]], path), mus[order]
    problem = first.problem(problem)
    at, pull, calls = first_iterate(problem, first.start)
    gain = begin.gain_of(problem.b, pull)

    def solve(carry: tuple[Any, ...], turn: tuple[Array, ...]) -> tuple[Any, Any]:
        (last, before, spent), (mu, reach, number) = carry, turn
        guess = jax.tree.map(lambda a, b: a + reach * (a - b), last, before)
        own = replace(problem, fidelity=jax.tree.unflatten(kind, [mu]))
        found = search(own, stopping, known, guess, budget - spent, bar)
        report(number + 1, found.error)
        count = jnp.ceil(found.calls).astype(jnp.int32) + calls * (number == 0)
        proposal = Proposal(found.answer(own), found.rounds, count, gain, found.history)
        return uniform((found.at, last, spent + found.calls)), proposal

    drops = jnp.diff(mus, prepend=mus[:1])
    reaches = jnp.minimum(ratio(drops, jnp.pad(drops[:-1], (1, 0))), 1)
    turns = mus, reaches, jnp.arange(len(mus), dtype=jnp.int32)
    _, found = jax.lax.scan(solve, uniform((at, at, jnp.zeros((), mus.dtype))), turns)
    return found if len(mus) == 1 else jax.tree.map(lambda a: a[jnp.argsort(order)], found)
