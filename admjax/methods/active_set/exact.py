"""The exact solve, for real lassos and basis pursuits on a dense matrix.

A round takes cheap steps in 32-bit until the support of x has settled, and then solves on that
support. The steps begin at a large mu, and lower it as fast as x follows. They find the support in
about a third of the steps that a certificate would take.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import across_members, while_loop
from admjax._numerics import ratio
from admjax._precision import in_precision
from admjax._pytree import select
from admjax.certificate.residuals import Residuals
from admjax.methods.active_set import descent, support
from admjax.methods.active_set.base import ActiveSet, Aim, first_iterate
from admjax.problem.fidelities.squares import Squares
from admjax.problem.model import Problem, Start

# Each step takes mu no lower than this share of that which x now suits.
CONTINUATION = 0.62
# Basis pursuit takes its support from the lasso at this share of the largest mu.
PURSUIT = 3e-3
# Steps between looks at the support. It has settled when they change at most two signs. A step
# costs far less than the factorisation that would mend them.
BLOCK = 4
# The iteration is far the quicker if the support outgrows the rows while mu is this much too high.
CROWDED = 2.5


class Search(NamedTuple):
    """The cheap steps. They are at mu = `level`, down to `floor`, and give up when `lost`."""

    inner: descent.State
    level: Array
    floor: Array
    steps: Array
    lost: Array


class State(NamedTuple):
    """The last point. If it is `exact`, its signs are right, and a round only refines it."""

    search: Search
    at: Residuals
    exact: Array


class ExactSolve(ActiveSet):
    """Its linear systems have one of these `sizes`, and `gram` says to form A*A once.

    The cheap steps may use A `budget` times. Members take them together, until no more than the
    share `tail` of them is still unsettled.
    """

    def __init__(
        self, problem: Problem, sizes: tuple[int, ...], budget: float, gram: bool, tail: float
    ) -> None:
        self.system = support.system(problem.A, sizes, gram)
        self.lengths, self.budget, self.tail = self.system.lengths, budget, tail

    def init(self, problem: Problem, start: Start | None, pull: Array) -> State:
        """Begin at `start`, or at zero. `pull` is A*b."""
        (x, r, g), F = first_iterate(problem, start, pull), problem.fidelity
        top = jnp.max(problem.regularizer.dual_norms(pull))
        floor = F.mu if isinstance(F, Squares) else PURSUIT * top
        search = Search(descent.init(x, g), jnp.inf + top, floor, 0 * top, top < 0)
        at = Residuals(x, r, r * ratio(1, floor), g * ratio(1, floor))
        return State(in_precision(search, np.float32), at, top < 0)

    def step(self, problem: Problem, state: State, aim: Aim) -> tuple:
        search = self._find_support(problem, state.search, aim.wanted & ~state.exact)
        x = jnp.where(
            state.exact, state.at.x, problem.admit(search.inner.x.astype(problem.b.dtype))
        )
        r = problem.b - problem.A.apply(x)
        y = jnp.where(state.exact, state.at.y, r * ratio(1, search.level))
        tried = aim.wanted & (state.exact | (search.level == search.floor))
        found, exact, calls = support.solve(problem, self.system, x, r, y, tried)
        x, r, y = select(exact, found, (x, r, y))

        if not isinstance(problem.fidelity, Squares):  # The next try is two steps further down.
            search = search._replace(floor=search.floor * jnp.where(tried, CONTINUATION**2, 1))
        calls += 2 * (search.steps - state.search.steps).astype(np.int32) + 2
        # Each refinement gains several digits, unless rounding is all that is left.
        at = Residuals(x, r, y, problem.A.adjoint(y))
        moved = jnp.any(x != state.at.x)
        return State(search, at, exact), calls, jnp.where(exact, moved, ~search.lost)

    def residuals(self, problem: Problem, state: State) -> Residuals:
        return state.at

    def _find_support(self, problem: Problem, search: Search, wanted: Array) -> Search:
        """Step until most supports have settled."""
        h, lengths = in_precision((problem.regularizer, self.lengths), np.float32)

        def gram(d: Array) -> Array:
            return lengths * self.system.times_gram(lengths * d)

        def step(_: Array, now: Search) -> Search:
            suited = jnp.max(h.dual_norms(now.inner.g))
            level = jnp.maximum(jnp.minimum(CONTINUATION * suited, now.level), now.floor)
            return now._replace(
                inner=descent.step(gram, h, lengths**2, level, now.inner), level=level
            )

        def block(carry: tuple[Search, Array]) -> tuple[Search, Array]:
            now = jax.lax.fori_loop(0, BLOCK, step, carry[0])
            signs, steps = jnp.sign(now.inner.x), now.steps + BLOCK
            moved = signs != jnp.sign(carry[0].inner.x)
            changes, count = (jnp.sum(a, dtype=np.float32) for a in (moved, signs != 0))
            settled = (now.level == now.floor) & (changes <= 2)
            crowded = (count > len(self.system.A)) & (now.level > CROWDED * now.floor)
            lost = now.lost | crowded | (2 * steps >= self.budget) | ~(now.level > 0)
            return now._replace(steps=steps, lost=lost), lost | settled

        def unsettled(carry: tuple[Search, Array]) -> Array:
            return across_members(jnp.sum, jnp.where(wanted, ~carry[1] - self.tail, 0)) > 0

        return while_loop(unsettled, block, (search, jnp.zeros_like(wanted)))[0]
