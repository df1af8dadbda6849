"""Working sets: solve a lasso on the few columns that matter, and check it against all the others.

A round gathers the support, and the columns that come nearest to violating the dual constraint.
The sets have a few static sizes, and each round takes the least that has room. On the set it takes
the steps of `descent`: its Gram matrix alone would cost as much as hundreds of them.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import uniform, when, while_loop
from admjax._indexing import places_of
from admjax._numerics import abs2, epsilon, restrict
from admjax._precision import in_precision, like
from admjax.methods.active_set import descent
from admjax.operators import Operator
from admjax.problem.model import Problem
from admjax.problem.regularizer import Regularizer

# The sizes double this many times, up to `LARGEST` columns for each row. ℓ1 uses at most one.
DOUBLINGS = 3
LARGEST = 1.5
# Beside a product with all of A, a set with this share of its columns costs little.
CHEAP_SHARE = 1 / 8
# A set has this many times the columns of the support: at least, and at most.
ROOM = 1.25, 2.5
# A round lowers mu to no less than this share of that which x now suits. Further down, the set
# fills with columns that must leave again.
CONTINUATION = 0.2
# Then no column outside the support pulls this many times as hard as it may.
ABOVE = 1.01 / CONTINUATION
# While the set may lack columns, a round only cuts its violations to this share.
ROUGH = 0.1
# It is thought complete if no column outside is nearer its bound than this, or so few are new.
NEAR, FEW = 0.9, 0.02
# The last round aims at this share of the goal.
MARGIN = 0.3
# Violations within this many roundings of the bound are noise.
FLOOR = 4
# 32-bit products let r drift from b − Ax by about this share of b. A smaller `tol` renews it.
DRIFT = 3e-7
# So many halvings place the edge of a set to a few thousandths of the bound.
BISECTIONS = 11


class Iterate(NamedTuple):
    """x, its residual r, and the correlations A*r."""

    x: Array
    r: Array
    g: Array


class Effort(NamedTuple):
    """Descend at this mu until the squared violation is `cut` times its first, or `floor`.

    `damping` is mu times the curvature of any ridge, which the steps treat as part of A*A.
    """

    mu: Array
    cut: Array
    floor: Array
    steps: Array
    damping: Array | None


class Columns(NamedTuple):
    """The squared lengths that set each entry's step, and the room that each column takes."""

    energies: Array
    loads: Array | float


def columns(problem: Problem) -> Columns:
    """Measure the columns, once for all rounds."""
    A, loads = problem.A, problem.A.column_loads()
    energies = problem.regularizer.share_steps(like(A.column_energies(), problem.b))
    assert energies is not None
    energies = jnp.where(energies > 0, energies, 1)
    return Columns(energies, 1.0 if loads is None else jnp.fmax(loads, 1))


def sizes(A: Operator) -> list[int]:
    """The sizes of the sets, in ascending order. The last is all of A."""
    m, n = A.out_shape[0], A.in_shape[0]
    top = min(max(LARGEST * m, CHEAP_SHARE * n), n / 2)
    return sorted({math.ceil(top / 2**i) for i in range(DOUBLINGS + 1)} | {n})


def improve(
    problem: Problem, known: Columns, now: Iterate, mu: Array, cut: Array, budget: Array, tol: Array
) -> tuple[Iterate, Array, Array]:
    """Take a round towards mu, to cut the error to the share `cut`, within a `budget` of calls.

    Return the mu that it came to, and its calls. A product with a set counts as its share of one.
    """
    (h, ridge), ladder = problem.regularizer.without_ridge(), sizes(problem.A)
    pulls = _by_column(suited(problem, now))
    level = jnp.maximum(mu, CONTINUATION * jnp.max(pulls))
    kept = _by_column((now.x != 0) | (h.dual_radius() == 0))
    chosen, rung, complete = _choose(jnp.where(kept, jnp.inf, pulls / level), known, ladder)
    cut = jnp.where(complete & (level == mu), jnp.minimum(MARGIN * cut, ROUGH), ROUGH)
    floor = (FLOOR * epsilon(mu)) ** 2 * jnp.max(abs2(now.g) / known.energies)
    cost = 2 * jnp.array(ladder, mu.dtype)[rung] / ladder[-1]
    effort = Effort(level, cut**2, floor, budget / cost, None if ridge is None else level * ridge)

    places = places_of(chosen, jnp.cumsum(chosen, dtype=np.int32) - 1, ladder[-2])
    index = jnp.minimum(places, ladder[-1] - 1)
    used = jnp.expand_dims(places == index, range(1, now.x.ndim))
    x, g = (jnp.where(used, a[index], 0) for a in (now.x, now.g))
    restriction, energies = problem.A.restriction(index), known.energies[index]

    def on_set(size: int) -> tuple[Array, Array, Array]:
        if size == ladder[-1]:
            return _descend(problem.A, h, known.energies, True, now, effort)
        on = restriction(size), h.restricted(index[:size]), energies[:size], used[:size]
        found, r, steps = _descend(*on, Iterate(x[:size], now.r, g[:size]), effort)
        return now.x.at[places[:size]].set(found, mode="drop"), r, steps

    new, r, steps = jax.lax.switch(rung, [functools.partial(on_set, size) for size in ladder])
    new, calls = problem.admit(new), cost * (steps + 0.5) + 1
    if r.real.dtype == np.float64:
        r = when(tol < DRIFT, lambda _: problem.b - problem.A.apply(new), r)
        calls += tol < DRIFT
    return Iterate(new, r, restrict(problem.A.adjoint(r), new)), level, calls


def suited(problem: Problem, at: Iterate) -> Array:
    """For each entry, the least mu at which its correlation is not too large."""
    h, ridge = problem.regularizer.without_ridge()
    return (
        h.dual_norms(at.g)
        if ridge is None
        else h.dual_norms(at.g) / (1 + ridge * h.dual_norms(at.x))
    )


def _by_column(values: Array) -> Array:
    """With several channels, a column of the matrix serves a row of x."""
    return jnp.max(values, tuple(range(1, values.ndim)))


def _choose(priorities: Array, known: Columns, ladder: list[int]) -> tuple[Array, Array, Array]:
    """Return the columns of a set, the index of its size, and whether it is thought complete."""
    priorities, steps = priorities.astype(np.float32), jnp.array(ladder, np.float32)

    def load(threshold: Array) -> Array:
        return jnp.sum(jnp.where(priorities > threshold, known.loads, 0), dtype=np.float32)

    support, violated, near = jax.vmap(load)(jnp.array([ABOVE, 1, NEAR], np.float32))
    wanted = jnp.minimum(jnp.minimum(near, ROOM[1] * support), ladder[-2])
    rung = jnp.sum(jnp.maximum(wanted, ROOM[0] * support) > steps[:-1], dtype=np.int32)
    size = steps[rung]

    def halve(_: Array, bracket: Array) -> Array:
        """Bisect for the least priority that fits, which is many times quicker than sorting."""
        threshold, step = bracket[0], bracket[1]
        return jnp.stack([threshold - step * (load(threshold - step) <= size), step / 2])

    bracket = uniform((jnp.array([ABOVE, ABOVE / 2], np.float32), size))[0]
    edge = jax.lax.fori_loop(0, BISECTIONS, halve, bracket)[0]
    return priorities > edge, rung, (near <= size) | (violated <= (1 + FEW) * support)


def _descend(
    A: Operator, h: Regularizer, energies: Array, used: Any, start: Iterate, effort: Effort
) -> tuple[Array, Array, Array]:
    """Step on the `used` columns of A. Return x, r and the count of steps.

    The products are those of moves, so 32 bits are enough for them, and twice as quick.
    """
    narrow = functools.partial(in_precision, real=np.float32)
    A, g, damping = narrow(A), start.g, effort.damping
    if damping is not None:
        g, energies = g - damping * start.x, energies + damping

    def gram(d: Array) -> Array:
        image = restrict(A.adjoint(A.apply(narrow(d))), d)
        return jnp.where(used, image if damping is None else image + damping * d, 0)

    def step(carry: tuple[descent.State, Array]) -> tuple[descent.State, Array]:
        state, (steps, aim) = descent.step(gram, h, energies, effort.mu, carry[0]), carry[1]
        first_aim = jnp.maximum(effort.cut * state.violation, effort.floor)
        return state, jnp.stack([steps + 1, jnp.where(aim < jnp.inf, aim, first_aim)])

    def going(carry: tuple[descent.State, Array]) -> Array:
        state, (steps, aim) = carry
        short = (state.violation > aim) | jnp.isinf(aim)
        return short & (steps < effort.steps) & jnp.isfinite(state.curvature)

    first = descent.init(start.x, g), jnp.array([0, jnp.inf], effort.mu.dtype)
    last, (steps, _) = while_loop(going, step, first)
    return last.x, start.r - restrict(A.apply(narrow(last.total)), start.r), steps
