"""Find the support by cheap steps in 32-bit, and then solve on it exactly.

The support settles in about a third of the steps that a certificate would take. A chunk of members
steps together, so that they share their products with A.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import stage, while_loop
from admjax._numerics import ratio
from admjax._precision import in_precision
from admjax._pytree import replace, select
from admjax.methods.base import Method
from admjax.methods.finish import descent, support
from admjax.operators import svd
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
# Each step takes mu no lower than this share of that which x now suits.
CONTINUATION = 0.62
# Basis pursuit takes its support from the lasso at this share of the largest mu, and at each
# failure lowers that by `DEEPER`.
PURSUIT, DEEPER = 3e-3, 0.3
# Steps between looks at the support, and the share of it that they may change once it has settled.
BLOCK = 4
SETTLED = 0.1
# A chunk is solved on its supports when this share of it has settled.
QUORUM = 0.75
# These take about as long as ADM does on a hard problem.
MAX_STEPS = 512
# ADM is far the quicker if the support outgrows the rows while mu is still this much too high.
CROWDED = 2.5
# A member that has taken this many times the mean steps is left to ADM, which steps it alone.
STRAGGLER = 4


class Opening(NamedTuple):
    """The cheap steps so far, which are at mu = `level` and stop lowering it at `floor`."""

    state: descent.State
    level: Array
    floor: Array
    signs: Array
    steps: Array
    lost: Array


class Progress(NamedTuple):
    """A member's last exact solve left `error`, which is infinite until the signs are known.

    Its exact solves have cost as much as `owed` cheap steps.
    """

    opening: Opening
    proposal: Proposal
    error: Array
    owed: Array


def applies(problem: Problem, method: Any) -> bool:
    """Tell whether this suits the problem, and is likely to be the quicker."""
    A, count = problem.A, math.prod(batch_shape(problem))
    allowed = method.factorize and method.finish and batch.takes_turns()
    linear = problem.regularizer.separable and isinstance(problem.fidelity, Squares | Exact)
    dense = A.stored and svd.affordable(*A.shape) and not jnp.iscomplexobj(problem.b)
    return allowed and linear and dense and count * math.prod(A.shape) > WORTHWHILE


@stage(4)
def solve(problem: Problem, method: Method, stopping: Stopping, start: Any, repairs: bool) -> Run:
    """Return the run of each member, with its verdict."""
    everyone, goal = members(problem, start), begin.FIRST_GOAL * stopping.tol
    count, size = len(everyone.b), min(len(everyone.b), batch.DENSE_CHUNK)
    system = support.system(problem.A, count)
    problem = replace(problem, scaling=Scaling(columns=1 / system.lengths))

    def due(now: Progress) -> Array:
        steps, lost = now.opening.steps, now.opening.lost
        total, begun, given_up = (jnp.sum(a, dtype=np.float32) for a in (steps, steps > 0, lost))
        # If ADM must step most members, it may as well step all.
        hopeful = ~lost & (steps * begun <= STRAGGLER * total) & (2 * given_up <= begun)
        wanted = jnp.where(jnp.isinf(now.error), hopeful, now.error >= goal)
        return wanted & (now.proposal.iterations < stopping.max_iter)

    def turn(now: Progress) -> Progress:
        # Those that are due come first in a chunk, unless it is the whole batch.
        theirs = due(now) if size == count else jnp.arange(size) < jnp.sum(due(now))

        def round_(some: Members, chunk: Progress) -> Progress:
            chunk = _settle(problem, system, chunk, theirs)
            return _attempt(problem, system, some, chunk, theirs)

        later = batch.on_chunk(round_, due(now), size, everyone, now)
        if stopping.progress:
            done, error = jnp.sum(~due(later)), jnp.max(later.error)
            progress.report(stopping.bar, done, count, "problem", error, more=done < count)
        return later

    def verdict(member: Members, proposal: Proposal) -> Run:
        return judge(member.problem(problem), method, stopping, member.start, proposal, repairs)

    first = jax.vmap(lambda member: _first(member.problem(problem), member.start))(everyone)
    last = while_loop(lambda now: jnp.any(due(now)), turn, first)
    runs = jax.vmap(verdict)(everyone, last.proposal)
    return runs if batch_shape(problem) else jax.tree.map(lambda a: a[0], runs)


def _first(problem: Problem, start: Start | None) -> Progress:
    (x, r, g), pull, calls = first_iterate(problem, start)
    count, top = jnp.zeros((), np.int32), jnp.max(problem.regularizer.dual_norms(pull))
    floor = problem.fidelity.mu if isinstance(problem.fidelity, Squares) else PURSUIT * top
    opening = Opening(descent.init(x, g), jnp.inf + top, floor, jnp.sign(x), count, count > 0)
    y = 0 * r if start is None or start.y is None else start.y
    proposal = Proposal(Start(x, y), count, count + calls, begin.gain_of(problem.b, pull))
    owed = count.astype(np.float32)
    return Progress(in_precision(opening, np.float32), proposal, jnp.inf + top, owed)


def _settle(problem: Problem, system: support.System, chunk: Progress, due: Array) -> Progress:
    """Step until most supports have settled, and the steps have cost as much as an exact solve."""
    h, lengths = in_precision((problem.regularizer, system.lengths), np.float32)

    def gram(d: Array) -> Array:
        return lengths * system.times_gram(lengths * d)

    def step(_: Array, now: Opening) -> Opening:
        suited = jnp.max(h.dual_norms(now.state.g))
        level = jnp.maximum(jnp.minimum(CONTINUATION * suited, now.level), now.floor)
        return now._replace(state=descent.step(gram, h, lengths**2, level, now.state), level=level)

    def block(before: Opening, owed: Array) -> tuple[Opening, Array]:
        now = jax.lax.fori_loop(0, BLOCK, step, before)
        signs, steps = jnp.sign(now.state.x), now.steps + BLOCK
        changes, count = (jnp.sum(a, dtype=np.float32) for a in (signs != now.signs, signs != 0))
        settled = (now.level == now.floor) & (changes <= SETTLED * count + 1)
        crowded = (count > len(system.A)) & (now.level > CROWDED * now.floor)
        lost = now.lost | crowded | (steps >= MAX_STEPS) | ~(now.level > 0)
        ready = settled & (steps >= owed + system.cost(count))
        return now._replace(signs=signs, steps=steps, lost=lost), ready | lost

    waiting = due & jnp.isinf(chunk.error)
    opening, _ = while_loop(
        lambda carry: jnp.sum(carry[1] & waiting) < QUORUM * jnp.sum(waiting),
        lambda carry: jax.vmap(block)(carry[0], chunk.owed),
        (chunk.opening, jnp.zeros_like(waiting)),
    )
    calls = chunk.proposal.calls + 2 * (opening.steps - chunk.opening.steps)
    return chunk._replace(opening=opening, proposal=chunk.proposal._replace(calls=calls))


def _attempt(
    problem: Problem, system: support.System, some: Members, chunk: Progress, due: Array
) -> Progress:
    """Solve exactly from the end of the cheap steps or, once the signs are known, from the last."""

    def each(work: Callable[..., Any], *arguments: Any) -> Any:
        return jax.vmap(lambda one, *own: work(one.problem(problem), *own))(some, *arguments)

    def first(own: Problem, now: Progress, due: Array) -> tuple[support.State, Start, Array]:
        known, opening = jnp.isfinite(now.error), now.opening
        x = jnp.where(known, now.proposal.answer.x, own.admit(opening.state.x.astype(own.b.dtype)))
        r = own.b - own.A.apply(x)
        start = select(known, now.proposal.answer, Start(x, r * ratio(1, opening.level)))
        due &= known | (opening.level == opening.floor)
        return support.init(own, start, r, due), start, r

    def solve(turn: tuple[Members, support.State]) -> support.State:
        return support.solve(turn[0].problem(problem), system, turn[1])

    def outcome(
        own: Problem, now: Progress, last: support.State, start: Start, r: Array
    ) -> Progress:
        (found, error), opening = support.answer(own, system, last, start, r), now.opening
        right = (last.steps > 0) & (last.wrong == 0) & (error < now.error / 2)
        counts = (
            now.proposal.iterations + 1,
            now.proposal.calls + (2 * last.steps + 3) * len(last.pulls),
        )
        if isinstance(own.fidelity, Exact):
            opening = opening._replace(floor=opening.floor * jnp.where(last.steps > 0, DEEPER, 1))
        owed = now.owed + last.steps * system.cost(jnp.sum(start.x != 0, dtype=np.float32))
        proposal = Proposal(select(right, found, start), *counts, now.proposal.gain)
        return Progress(opening, proposal, jnp.where(right, error, jnp.inf), owed)

    states, starts, r = each(first, chunk, due)
    return each(outcome, chunk, jax.lax.map(solve, (some, states)), starts, r)
