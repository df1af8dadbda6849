"""Proximal gradient steps for the lasso: FISTA with full momentum, restarts and a measured step.

They need no factorisation, and see A only through products of A*A with their own small moves. So
the correlations A*r keep their digits, however much of b cancels in r.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import abs2, ratio, real_product
from admjax._pytree import select
from admjax.problem.regularizer import Regularizer

# A step is refused if the curvature along it is this many times that assumed. Past 4/3, full
# momentum diverges.
TRUST = 1.3
# The assumed curvature falls by this at each step, to follow that of the support.
RELAX = 1.1


class State(NamedTuple):
    """Two arrays, since XLA compiles a kernel for each that a loop carries.

    `vectors` are x, g = A*r, the last move, what that took from g, and the sum of all moves.
    `figures` are the assumed curvature, the momentum, and the largest squared violation.
    """

    vectors: Array
    figures: Array

    @property
    def x(self) -> Array:
        return self.vectors[0]

    @property
    def g(self) -> Array:
        return self.vectors[1]

    @property
    def total(self) -> Array:
        return self.vectors[4]

    @property
    def curvature(self) -> Array:
        return self.figures[0]

    @property
    def violation(self) -> Array:
        return self.figures[2]


def init(x: Array, g: Array, curvature: float = 1.0) -> State:
    """Begin at rest."""
    zero, figures = jnp.zeros_like(x), jnp.array([curvature, 0, jnp.inf], x.real.dtype)
    return State(jnp.stack([x, g, zero, zero, zero]), figures)


def renewed(state: State, g: Array) -> State:
    """Go on with these correlations, and begin the sum of the moves again."""
    x, _, move, image, total = (state.vectors[i] for i in range(5))
    return state._replace(vectors=jnp.stack([x, g, move, image, jnp.zeros_like(total)]))


def step(
    gram: Callable[[Array], Array],
    h: Regularizer,
    energies: Array,
    mu: Array,
    state: State,
    wanted: Array | bool = True,
) -> State:
    """Take a step, which is the shorter for the entries whose columns have more `energies`."""
    x, g, move, image, total = before = [state.vectors[i] for i in range(5)]
    assumed, momentum = state.curvature, state.figures[1]
    ahead, slope, stiffness = x + momentum * move, g - momentum * image, assumed * energies
    pull = (slope + stiffness * ahead) / mu
    bound = h.prox_dual(pull, 1.0)
    d = jnp.where(bound == pull, -ahead, (slope - mu * bound) / stiffness)
    bend = gram(d)

    move, image, squares = momentum * move + d, momentum * image + bend, energies * abs2(d)
    sums = squares, real_product(d, bend), energies * real_product(d, move)
    length, curve, onward, peak = _sums_and_peak(sums, squares)
    curvature = ratio(curve, length, assumed)
    safe = curvature <= TRUST * assumed
    figures = (
        jnp.where(safe, jnp.maximum(assumed / RELAX, curvature), RELAX * curvature),
        jnp.where(safe, onward > 0, momentum),
        jnp.where(safe, assumed**2 * peak, jnp.inf),
    )
    after = [ahead + d, slope - bend, move, image, total + move]
    return State(jnp.stack(select(safe & wanted, after, before)), jnp.stack(figures))


def _sums_and_peak(terms: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
    """The sum of each of `terms`, and the largest of `values`, in one pass."""

    def join(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return *map(jax.lax.add, a[:-1], b[:-1]), jax.lax.max(a[-1], b[-1])

    flat = tuple(a.ravel() for a in (*terms, values))
    return jax.lax.reduce(flat, (values.dtype.type(0),) * len(flat), join, (0,))
