"""Solve a lasso by the steps of `descent` on all of its columns, in blocks with no test inside.

This suits an accelerator. There a factorisation takes as long as hundreds of products, and
gathering some columns takes longer than multiplying them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import ratio, restrict
from admjax._pytree import replace
from admjax._tuning import rough_products
from admjax.certificate.residuals import Residuals
from admjax.methods.active_set import descent
from admjax.methods.active_set.base import ActiveSet, Aim, first_iterate
from admjax.methods.active_set.working_sets import shared_energies
from admjax.problem.model import Problem, Start

# Each step lowers mu to this share, until it is the problem's. That keeps the support small, and so
# the steps long. It halves their number for a small mu.
CONTINUATION = 0.72
# The curvature that the first step assumes, in units of a column's. Less would have it refused.
FIRST_CURVATURE = 3.0


class State(NamedTuple):
    """That of the steps, the residual, the mu that they have reached, and their count."""

    inner: descent.State
    r: Array
    level: Array
    steps: Array


class AllColumns(ActiveSet):
    """A round is a block of so many steps. It gives up after `budget` steps."""

    def __init__(self, problem: Problem, block: int, budget: float) -> None:
        self.energies, self.block, self.budget = shared_energies(problem), block, budget
        self.lengths = jnp.sqrt(self.energies)

    def init(self, problem: Problem, start: Start | None, pull: Array) -> State:
        """Begin at `start`, or at zero. `pull` is A*b."""
        x, r, g = first_iterate(problem, start, pull)
        g = _with_ridge(problem, x, g)
        level = CONTINUATION * jnp.max(problem.regularizer.dual_norms(g))
        return State(descent.init(x, g, FIRST_CURVATURE), r, level, jnp.int32(0))

    def step(self, problem: Problem, state: State, aim: Aim) -> tuple:
        A, (now, r, level, steps) = problem.A, state
        h, mu = replace(problem.regularizer, curvature=None), _mu(problem)
        ridge = problem.regularizer.curvature
        energies = self.energies if ridge is None else self.energies + mu * ridge

        def gram(d: Array) -> Array:
            with rough_products():
                return -_with_ridge(problem, d, -restrict(A.adjoint(A.apply(d)), d))

        for taken in range(self.block):
            lower = jnp.maximum(level * CONTINUATION ** (taken + 1), mu)
            now = descent.step(gram, h, energies, lower, now, taken < aim.steps)
            now = jax.lax.optimization_barrier(now)  # So that all the steps share their kernels.
        # Exact products with the whole move keep the rough ones out of the answer.
        r -= restrict(A.apply(now.total), r)
        now = descent.renewed(now, _with_ridge(problem, now.x, restrict(A.adjoint(r), now.x)))
        steps += aim.steps
        # Half of `max_iter` is kept for the iteration.
        hopeful = (steps < jnp.minimum(self.budget, aim.left)) & (mu > 0)
        return State(now, r, lower, steps), 2 * aim.steps + 2, hopeful

    def residuals(self, problem: Problem, state: State) -> Residuals:
        x, inverse = state.inner.x, ratio(1, _mu(problem))
        g = _with_ridge(problem, -x, state.inner.g)
        return Residuals(problem.admit(x), state.r, state.r * inverse, g * inverse)


def _with_ridge(problem: Problem, x: Array, g: Array) -> Array:
    """The correlations g, less the slope of any ridge at x. The steps treat it as part of A*A."""
    if (ridge := problem.regularizer.curvature) is None:
        return g
    return g - _mu(problem) * ridge * x


def _mu(problem: Problem) -> Any:
    return problem.fidelity.dual_curvature()
