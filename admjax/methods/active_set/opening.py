"""Find the support of a lasso or a basis pursuit by the steps of `descent`, in 32-bit.

They begin at a large mu, and lower it as fast as x follows. The support settles in about a third of
the steps that a certificate would take.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._precision import in_precision
from admjax.methods.active_set import descent
from admjax.methods.active_set.support import System
from admjax.problem.fidelities import Squares
from admjax.problem.model import Problem

# Each step takes mu no lower than this share of that which x now suits.
CONTINUATION = 0.62
# Basis pursuit takes its support from the lasso at this share of the largest mu, and after each
# failure lowers that by `DEEPER`.
PURSUIT, DEEPER = 3e-3, 0.3
# Steps between looks at the support, and the share of it that they may change once it has settled.
BLOCK = 4
SETTLED = 0.1
# These take about as long as ADM does on a hard problem.
MAX_STEPS = 512
# ADM is far the quicker if the support outgrows the rows while mu is still this much too high.
CROWDED = 2.5


class State(NamedTuple):
    """The steps are at mu = `level`, and stop lowering it at `floor`. They give up when `lost`."""

    inner: descent.State
    level: Array
    floor: Array
    signs: Array
    steps: Array
    lost: Array


def init(problem: Problem, x: Array, g: Array, pull: Array) -> State:
    """Begin at x, where the correlations are g. At zero they are `pull`."""
    count, top = jnp.zeros((), np.int32), jnp.max(problem.regularizer.dual_norms(pull))
    floor = problem.fidelity.mu if isinstance(problem.fidelity, Squares) else PURSUIT * top
    state = State(descent.init(x, g), jnp.inf + top, floor, jnp.sign(x), count, count > 0)
    return in_precision(state, np.float32)


def block(problem: Problem, system: System, before: State) -> tuple[State, Array]:
    """Take a block of steps, and tell whether the support has settled."""
    h, lengths = in_precision((problem.regularizer, system.lengths), np.float32)

    def gram(d: Array) -> Array:
        return lengths * system.times_gram(lengths * d)

    def step(_: Array, now: State) -> State:
        suited = jnp.max(h.dual_norms(now.inner.g))
        level = jnp.maximum(jnp.minimum(CONTINUATION * suited, now.level), now.floor)
        return now._replace(inner=descent.step(gram, h, lengths**2, level, now.inner), level=level)

    now = jax.lax.fori_loop(0, BLOCK, step, before)
    signs, steps = jnp.sign(now.inner.x), now.steps + BLOCK
    changes, count = (jnp.sum(a, dtype=np.float32) for a in (signs != now.signs, signs != 0))
    settled = (now.level == now.floor) & (changes <= SETTLED * count + 1)
    crowded = (count > len(system.A)) & (now.level > CROWDED * now.floor)
    lost = now.lost | crowded | (steps >= MAX_STEPS) | ~(now.level > 0)
    return now._replace(signs=signs, steps=steps, lost=lost), settled


def after_solve(problem: Problem, state: State, tried: Array) -> State:
    """Make ready to go on, in case the exact solve that was `tried` has failed."""
    if isinstance(problem.fidelity, Squares):
        return state
    return state._replace(floor=jnp.where(tried, DEEPER * state.floor, state.floor))
