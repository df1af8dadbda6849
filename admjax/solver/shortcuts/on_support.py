"""Open a dense batch with cheap steps, and solve each member exactly once its support has settled.

A chunk of the members that are still unsolved steps together, to share their products with A.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import on_one_cpu, stage, while_loop
from admjax._numerics import ratio
from admjax._pytree import replace, select
from admjax.methods.active_set import opening, support
from admjax.methods.base import Method
from admjax.operators.matrices import svd
from admjax.problem.fidelities import Exact, Squares
from admjax.problem.model import Problem, Start
from admjax.problem.scaling import Scaling
from admjax.solver import batch, begin, progress
from admjax.solver.batch import Members, batch_shape, members
from admjax.solver.run import Run, Stopping
from admjax.solver.shortcuts.verdict import Proposal, first_iterate, judge

# With fewer entries in A, times members, ADM takes a few hundredths of a second: too few to repay
# compiling a second way.
WORTHWHILE = 2**22
# Members take their exact solves in turn, and on a smaller A their fixed cost is not repaid.
LEAST_ENTRIES = 2**12
# In 32-bit, ADM's steps are as cheap as the opening's, and only its factorisation is saved. That
# pays for up to this many members for each row or column of the short side.
NARROW_MEMBERS = 1 / 16
# A chunk is solved on its supports when this share of it has settled.
QUORUM = 0.75
# A member that has taken this many times the mean steps is left to ADM, which steps it alone.
STRAGGLER = 4


class Progress(NamedTuple):
    """A member's last exact solve left `error`, which is infinite until the signs are known.

    Its exact solves have cost as much as `owed` cheap steps.
    """

    opened: opening.State
    proposal: Proposal
    error: Array
    owed: Array


def applies(problem: Problem, method: Any, repeated: bool) -> bool:
    """Tell whether this suits the problem, and is likely to be the quicker."""
    A, count = problem.A, math.prod(batch_shape(problem))
    allowed = method.factorize and on_one_cpu()
    linear = problem.regularizer.separable and isinstance(problem.fidelity, Squares | Exact)
    dense = A.stored and svd.affordable(*A.shape) and not jnp.iscomplexobj(problem.b)
    entries, wide = math.prod(A.shape), problem.b.dtype == np.float64
    large = entries >= LEAST_ENTRIES and (repeated or count * entries > WORTHWHILE)
    pays = wide or count <= NARROW_MEMBERS * min(A.shape)
    return allowed and linear and dense and large and pays


@stage(4)
def solve(problem: Problem, method: Method, stopping: Stopping, start: Any, repairs: bool) -> Run:
    """Return the run of each member, with its verdict."""
    everyone, goal = members(problem, start), begin.FIRST_GOAL * stopping.tol
    count = len(everyone.b)
    (size, _), system = batch.chunking(problem, count), support.system(problem.A, count)
    problem = replace(problem, scaling=Scaling(columns=1 / system.lengths))

    def due(now: Progress) -> Array:
        steps, lost = now.opened.steps, now.opened.lost
        total, begun, given_up = (jnp.sum(a, dtype=np.float32) for a in (steps, steps > 0, lost))
        # If ADM must step most members, it may as well step all.
        hopeful = ~lost & (steps * begun <= STRAGGLER * total) & (2 * given_up <= begun)
        wanted = jnp.where(jnp.isinf(now.error), hopeful, now.error >= goal)
        return wanted & (now.proposal.iterations < stopping.max_iter)

    def turn(now: Progress) -> Progress:
        waiting = due(now)
        # Those that are due come first in a chunk, unless it is the whole batch.
        theirs = waiting if size == count else jnp.arange(size) < jnp.sum(waiting)

        def round_(some: Members, chunk: Progress) -> Progress:
            chunk = _settle(problem, system, chunk, theirs)
            return _attempt(problem, system, some, chunk, theirs)

        later = batch.on_chunk(round_, waiting, size, everyone, now)
        if stopping.progress:
            done, error = jnp.sum(~due(later)), jnp.max(later.error)
            progress.report(stopping.bar, done, count, "problem", error, more=done < count)
        return later

    verdict = functools.partial(judge, problem, method, stopping, repairs)
    first = jax.vmap(lambda member: _first(member.problem(problem), member.start))(everyone)
    last = while_loop(lambda now: jnp.any(due(now)), turn, first)
    runs = jax.vmap(verdict)(everyone, last.proposal)
    return runs if batch_shape(problem) else jax.tree.map(lambda a: a[0], runs)


def _first(problem: Problem, start: Start | None) -> Progress:
    (x, r, g), pull, calls = first_iterate(problem, start)
    count, y = jnp.zeros((), np.int32), 0 * r if start is None or start.y is None else start.y
    proposal = Proposal(Start(x, y), count, count + calls, begin.gain_of(problem.b, pull))
    unknown, owed = jnp.full((), jnp.inf, x.dtype), count.astype(np.float32)
    return Progress(opening.init(problem, x, g, pull), proposal, unknown, owed)


def _settle(problem: Problem, system: support.System, chunk: Progress, due: Array) -> Progress:
    """Step until most supports have settled, and the steps have cost as much as an exact solve."""

    def block(before: opening.State, owed: Array) -> tuple[opening.State, Array]:
        now, settled = opening.block(problem, system, before)
        return now, now.lost | settled & (now.steps >= owed + system.cost(now.signs))

    waiting = due & jnp.isinf(chunk.error)
    opened, _ = while_loop(
        lambda carry: jnp.sum(carry[1] & waiting) < QUORUM * jnp.sum(waiting),
        lambda carry: jax.vmap(block)(carry[0], chunk.owed),
        (chunk.opened, jnp.zeros_like(waiting)),
    )
    calls = chunk.proposal.calls + 2 * (opened.steps - chunk.opened.steps)
    return chunk._replace(opened=opened, proposal=chunk.proposal._replace(calls=calls))


def _attempt(
    problem: Problem, system: support.System, some: Members, chunk: Progress, due: Array
) -> Progress:
    """Solve exactly from the end of the cheap steps or, once the signs are known, from the last."""

    def each(work: Callable[..., Any], *arguments: Any) -> Any:
        return jax.vmap(lambda one, *own: work(one.problem(problem), *own))(some, *arguments)

    def first(own: Problem, now: Progress, due: Array) -> tuple[support.State, Start, Array]:
        known, opened = jnp.isfinite(now.error), now.opened
        x = jnp.where(known, now.proposal.answer.x, own.admit(opened.inner.x.astype(own.b.dtype)))
        r = own.b - own.A.apply(x)
        start = select(known, now.proposal.answer, Start(x, r * ratio(1, opened.level)))
        return support.init(own, start, r, due & (known | (opened.level == opened.floor))), start, r

    def solve(turn: tuple[Members, support.State]) -> support.State:
        return support.solve(turn[0].problem(problem), system, turn[1])

    def outcome(own: Problem, now: Progress, last: Any, start: Start, r: Array) -> Progress:
        (found, error), tried = support.answer(own, system, last, start, r), last.steps > 0
        right = tried & (last.wrong == 0) & (error < now.error / 2)
        proposal = now.proposal._replace(
            answer=select(right, found, start),
            iterations=now.proposal.iterations + 1,
            calls=now.proposal.calls + support.calls(last),
        )
        opened = opening.after_solve(own, now.opened, tried)
        owed = now.owed + last.steps * system.cost(start.x)
        return Progress(opened, proposal, jnp.where(right, error, jnp.inf), owed)

    states, starts, r = each(first, chunk, due)
    return each(outcome, chunk, jax.lax.map(solve, (some, states)), starts, r)
