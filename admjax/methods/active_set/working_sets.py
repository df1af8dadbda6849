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
from admjax._numerics import ROUNDINGS, abs2, epsilon, norm, ratio, restrict
from admjax._precision import in_precision, like
from admjax._pytree import replace
from admjax._tuning import for_accelerator
from admjax.certificate.residuals import Residuals
from admjax.methods.active_set import descent
from admjax.methods.active_set.base import NARROW_EPSILON, ROUGH, ActiveSet, Aim, first_iterate
from admjax.operators import Operator
from admjax.operators.base import Columns
from admjax.problem.fidelities.squares import Squares
from admjax.problem.model import Problem, Start
from admjax.problem.regularizer import Regularizer

# A set has this many times the columns of the support: at least, and at most.
ROOM = 1.25, 2.5
# A round lowers mu to no less than this share of that which x now suits. Further down, the set
# fills with columns that must leave again.
CONTINUATION = 0.2
# A last round goes on to this share of its aim, to spare another round, for as long as its steps
# have cost less than this many products with A.
MARGIN, SPARE_CALLS = 0.1, 2
# So many halvings place the edge of a set to a few thousandths of the bound.
BISECTIONS = 11
# While the mu of a `Ball` is being found, a round need cut the error to no less than this share.
SECANT_CUT = 0.03


class Iterate(NamedTuple):
    """x, its residual r, and the correlations A*r."""

    x: Array
    r: Array
    g: Array


class Effort(NamedTuple):
    """Descend at this mu until the squared violation is `cut` times its first, or `floor`.

    It aims lower for the first `spare` steps, and takes at most `steps`.
    `damping` is mu times the curvature of any ridge, which the steps treat as part of A*A.
    """

    mu: Array
    cut: Array
    floor: Array
    spare: Array
    steps: Array
    damping: Array | None


class State(NamedTuple):
    """An iterate that goes with `mu`, and the `target` for the next mu.

    `parameter` is the fidelity's, and `calls` counts from the start of a path. A product with a
    set counts as its share of one.
    """

    at: Iterate
    mu: Array
    target: Array
    parameter: Array
    calls: Array


class ColumnSet:
    """The columns that are `chosen`, as an operator of any of these `sizes` but the last."""

    def __init__(self, columns: Columns, chosen: Array, sizes: tuple[int, ...]) -> None:
        self.places, _ = places_of(chosen, sizes[-2])
        self.index = jnp.minimum(self.places, len(chosen) - 1)
        self.restriction = columns.restriction(self.index)

    def used(self, like: Array) -> Array:
        """Mark the places that hold a column."""
        return jnp.expand_dims(self.places == self.index, range(1, like.ndim))

    def of(self, x: Array) -> Array:
        """Their entries of x, and then zeros."""
        return jnp.where(self.used(x), x[self.index], 0)

    def spread(self, values: Array, x: Array) -> Array:
        """x, with their entries replaced."""
        return x.at[self.places[: len(values)]].set(values, mode="drop")


def shared_energies(problem: Problem) -> Array:
    """The squared length of each column, averaged over those that share a step in the prox."""
    columns: Any = problem.A.column_set()
    energies: Any = problem.regularizer.share_steps(like(columns.energies, problem.b))
    return jnp.where(energies > 0, energies, 1)


class WorkingSets(ActiveSet):
    """The sets have these `sizes`, of which the last is all of A. A may be used `budget` times.

    A `Ball` is solved as the lasso, at a mu that the secant method finds.
    """

    def __init__(self, problem: Problem, sizes: tuple[int, ...], budget: float) -> None:
        columns = problem.A.column_set()
        assert columns is not None
        self.columns, self.energies = columns, shared_energies(problem)
        self.lengths, self.sizes, self.budget = jnp.sqrt(self.energies), sizes, budget

    def init(self, problem: Problem, start: Start | None, pull: Array) -> State:
        """Begin at `start`, or at zero. `pull` is A*b."""
        at = Iterate(*first_iterate(problem, start, pull))
        return _begun(problem, at, jnp.zeros((), pull.real.dtype))

    def following(self, problem: Problem, last: State, before: State) -> State:
        """Begin the next value of a path on the line through the last two answers.

        The answer is linear in mu while the support lasts. So this needs no product, and foretells
        which columns will enter.
        """
        (parameter,) = jax.tree.leaves(problem.fidelity)
        reach = jnp.minimum(ratio(parameter - last.parameter, last.parameter - before.parameter), 1)
        guess = jax.tree.map(lambda a, b: a + reach * (a - b), last.at, before.at)
        return _begun(problem, guess, last.calls)

    def step(self, problem: Problem, state: State, aim: Aim) -> tuple:
        cut, tol = aim.cut, aim.tol
        lasso = isinstance(problem.fidelity, Squares)
        at, mu, calls = self._improve(
            problem, state, cut if lasso else jnp.maximum(cut, SECANT_CUT), tol
        )
        if lasso:
            mu = target = state.target
        else:
            target = _secant(state.parameter, mu, at.r, state.mu, state.at.r)
        calls += state.calls
        counted = (jnp.ceil(calls) - jnp.ceil(state.calls)).astype(np.int32)
        hopeful = (calls < self.budget) & (target > 0)
        return State(at, mu, target, state.parameter, calls), counted, hopeful

    def residuals(self, problem: Problem, state: State) -> Residuals:
        (x, r, g), inverse = state.at, ratio(1, state.mu)
        return Residuals(problem.admit(x), r, r * inverse, g * inverse)

    def _improve(
        self, problem: Problem, state: State, cut: Array, tol: Array
    ) -> tuple[Iterate, Array, Array]:
        """Solve on a new set, at a mu towards the target. Return that mu too, and the calls."""
        now, mu, sizes, ridge = state.at, state.target, self.sizes, problem.regularizer.curvature
        h = replace(problem.regularizer, curvature=None)
        # For each column, the least mu at which its correlation is not too large.
        pulls = by_column(
            h.dual_norms(now.g) / (1 if ridge is None else 1 + ridge * h.dual_norms(now.x))
        )
        level = jnp.maximum(mu, CONTINUATION * jnp.max(pulls))
        kept = by_column((now.x != 0) | (h.dual_radius() == 0))
        priorities = jnp.where(kept, jnp.inf, pulls / level)
        chosen, choice, complete = _choose(priorities, self.columns.loads, sizes)
        last = complete & (level == mu)
        cut = jnp.where(last, jnp.minimum(cut, ROUGH), ROUGH)
        floor = epsilon(mu) ** 2 * jnp.max(abs2(now.g) / self.energies)
        cost = 2 * jnp.array(sizes, mu.dtype)[choice] / sizes[-1]
        most = jnp.where(mu > 0, self.budget - state.calls, 0) / cost
        damping = None if ridge is None else level * ridge
        effort = Effort(level, cut**2, floor, last * SPARE_CALLS / cost, most, damping)

        some = ColumnSet(self.columns, chosen, sizes)
        x, g, index, used = some.of(now.x), some.of(now.g), some.index, some.used(now.x)
        energies = self.energies[index]

        def on_set(size: int) -> tuple[Array, Array, Array]:
            if size == sizes[-1]:
                return _descend(problem.A, h, self.energies, True, now, effort)
            on = some.restriction(size), h.restricted(index[:size]), energies[:size], used[:size]
            found, r, steps = _descend(*on, Iterate(x[:size], now.r, g[:size]), effort)
            return some.spread(found, now.x), r, steps

        new, r, steps = jax.lax.switch(choice, [functools.partial(on_set, size) for size in sizes])
        new, calls = problem.admit(new), cost * (steps + 0.5) + 1
        if r.real.dtype == np.float64:  # 32-bit products let r drift from b − Ax.
            renew = tol < ROUNDINGS * NARROW_EPSILON
            r = when(renew, lambda _: problem.b - problem.A.apply(new), r)
            calls += renew
        return Iterate(new, r, restrict(problem.A.adjoint(r), new)), level, calls


def _begun(problem: Problem, at: Iterate, calls: Array) -> State:
    (parameter,) = jax.tree.leaves(problem.fidelity)
    if isinstance(problem.fidelity, Squares):
        return State(at, parameter, parameter, parameter, calls)
    mu = jnp.max(problem.regularizer.dual_norms(at.g))
    target = mu * ratio(parameter, norm(at.r))
    # Where x = 0 is allowed, y is zero too.
    return State(at, mu * (norm(problem.b) > parameter), target, parameter, calls)


def _secant(delta: Array, mu: Array, r: Array, last_mu: Array, last_r: Array) -> Array:
    """The mu at which ‖r‖ = delta, if ‖r‖ is a power of mu. That power is at most 1."""
    stride, miss = jnp.log(ratio(mu, last_mu, 1.0)), jnp.log(ratio(delta, norm(r), 1.0))
    power = ratio(jnp.log(ratio(norm(r), norm(last_r), 1.0)), stride, 1.0)
    widest = -math.log(CONTINUATION)
    return mu * jnp.exp(jnp.clip(miss / jnp.clip(power, epsilon(r), 1), -widest, widest))


def by_column(values: Array) -> Array:
    """With several channels, a column of the matrix serves a row of x."""
    return jnp.max(values, tuple(range(1, values.ndim)))


def _choose(
    priorities: Array, loads: Array | float, sizes: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Return the columns of a set, the index of its size, and whether it holds every violation."""
    priorities, steps = priorities.astype(np.float32), jnp.array(sizes, np.float32)

    def load(threshold: Array) -> Array:
        return jnp.sum(jnp.where(priorities > threshold, loads, 0), dtype=np.float32)

    top = 1.01 / CONTINUATION  # No column outside the support has so high a priority.
    support, violated = jax.vmap(load)(jnp.array([top, 1], np.float32))
    wanted = jnp.minimum(jnp.minimum(violated, ROOM[1] * support), sizes[-2])
    choice = jnp.sum(jnp.maximum(wanted, ROOM[0] * support) > steps[:-1], dtype=np.int32)
    size = steps[choice]

    def halve(_: Array, bracket: Array) -> Array:
        """Bisect for the least priority that fits, which is many times quicker than sorting."""
        threshold, step = bracket[0], bracket[1]
        return jnp.stack([threshold - step * (load(threshold - step) <= size), step / 2])

    bracket = uniform((jnp.array([top, top / 2], np.float32), size))[0]
    edge = jax.lax.fori_loop(0, BISECTIONS, halve, bracket, unroll=for_accelerator())[0]
    return priorities > edge, choice, violated <= size


def _descend(
    A: Operator, h: Regularizer, energies: Array, used: Any, start: Iterate, effort: Effort
) -> tuple[Array, Array, Array]:
    """Step on the `used` columns of A, in 32-bit. Return x, r and the count of steps."""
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
        lower = jnp.where(steps < effort.spare, MARGIN**2, 1)
        short = (state.violation > lower * aim) | jnp.isinf(aim)
        return short & (steps < effort.steps) & jnp.isfinite(state.curvature)

    first = descent.init(start.x, g), jnp.array([0, jnp.inf], effort.mu.dtype)
    last, (steps, _) = while_loop(going, step, first)
    return last.x, start.r - restrict(A.apply(narrow(last.total)), start.r), steps
