"""The polish: Newton's method on the active set of an answer, for a smooth fidelity and a real x.

A small gap bounds only the square of the error in x, so a certified answer may still lack its small
entries. On the entries that a prox leaves active the cost is smooth, and for a lasso one Cholesky
solve minimises it. The residual follows the moves of x before they are rounded, so y keeps its
digits however much of b cancels.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import while_loop
from admjax._numerics import NOISE, ROUNDINGS, epsilon, matmul, norm, ratio
from admjax._precision import like
from admjax.certificate.fenchel import subgradient
from admjax.methods.active_set.entries import Chosen, prox_step
from admjax.operators.matrices.dense import Dense
from admjax.problem.composite import Composite
from admjax.problem.fidelity import trimmed
from admjax.problem.model import Problem, Start

# An active set that is still changing after this many steps was too far from the answer's.
MAX_STEPS = 24
# A line search halves the move up to this many times.
HALVINGS = 20


class State(NamedTuple):
    """x and its residual, the prox of a gradient step from there, and its active entries."""

    x: Array
    r: Array
    ahead: Array
    active: Array
    z: Array
    settled: Array
    steps: Array


def solve(
    problem: Problem, start: Start, size: int, reach: Array, outlying: Array, wanted: Array
) -> tuple[Array, Array, Array, Array]:
    """Return x, its residual, whether they are optimal to rounding, and the uses of A.

    The active set may have up to `size` entries. `reach` is a typical size of x.
    """
    A, F, h, eps = problem.A, problem.fidelity, problem.regularizer, epsilon(problem.b)
    matrix, ones = like(A.matrix(), problem.b), jnp.ones_like(problem.b)
    # For least squares on few columns, one Gram matrix serves every step and every member.
    gram = matmul(matrix.T, matrix) if F.isotropic and size == A.shape[1] else None
    energies = Dense(matrix).column_set().energies if gram is None else jnp.diagonal(gram)
    energies = energies.reshape(A.in_shape)
    stiffness = jnp.max(jax.jvp(F.slope, (0 * ones,), (ones,))[1])
    energies = jnp.where(energies > 0, energies, jnp.max(energies))
    lengths = 1 / (stiffness * energies)
    look = functools.partial(prox_step, h, lengths, reach)

    def step(now: State) -> State:
        x, r = now.ahead, now.r - A.apply(now.ahead - now.x)
        y, curvature = jax.jvp(F.slope, (r,), (ones,))
        chosen = Chosen(now.active, size)
        columns, (slope, bend) = chosen.of(matrix.T), _derivatives(h, now, reach, chosen)
        if gram is None:
            hessian = matmul(columns * curvature.reshape(1, -1), columns.T) + bend
        else:
            hessian = stiffness * gram + bend
        move = _newton_move(hessian, matmul(columns, y.ravel()) - slope, chosen.used)
        dx, dr = chosen.spread(move).reshape(x.shape), -matmul(move, columns).reshape(r.shape)
        # An entry that crosses zero, or cuts the move short there, may belong at zero.
        if h.function.separable:
            kept = (x + dx) * x >= 0
        else:
            share = _line_search(problem, x, trimmed(F, r, outlying), dx, dr)
            dx, dr = share * dx, share * dr
            kept = (share == 1) | ((x + dx + dx) * x >= 0)
        x, r = x + dx, r + dr
        z = A.adjoint(y := F.slope(r))
        ahead, active = look(kept * x, kept * z)
        miss = jnp.maximum(jnp.abs(ahead - x) - ROUNDINGS * eps * jnp.abs(x), 0)
        settled = norm(miss / (lengths * jnp.sqrt(energies))) <= NOISE * eps * norm(y)
        stays = active.reshape(x.shape) & (x * ahead > 0) & (problem.admit(x) == x)
        return State(x, r, jnp.where(stays, x, ahead), active, z, settled, now.steps + 1)

    def going(now: State) -> Array:
        return wanted & ~now.settled & (jnp.sum(now.active) <= size) & (now.steps < MAX_STEPS)

    assert start.y is not None
    x, z, count = start.x, A.adjoint(start.y), jnp.zeros((), np.int32)
    first = State(x, problem.b - A.apply(x), *look(x, z), z, count > 0, count)
    last = while_loop(going, step, first)
    return problem.admit(last.x), last.r, last.settled, 2 + 4 * last.steps


def _derivatives(h: Composite, now: State, reach: Array, chosen: Chosen) -> tuple[Array, Array]:
    """The gradient and the Hessian of h, in the entries that are chosen."""
    x = now.ahead
    slope, bend = jax.linearize(
        lambda u: subgradient(h, u.reshape(x.shape), now.z, reach).ravel(), x.ravel()
    )
    if h.function.separable:
        return chosen.of(slope), jnp.diag(chosen.of(bend(jnp.ones_like(slope))))
    units = jax.vmap(chosen.spread)(jnp.eye(len(chosen.used), dtype=x.dtype))
    return chosen.of(slope), chosen.of(jax.vmap(bend)(units).T)


def _line_search(problem: Problem, x: Array, r: Array, dx: Array, dr: Array) -> Array:
    """The largest share of the move that costs least, to rounding. A whole one may pass a kink."""
    h, F, shares = problem.regularizer, problem.fidelity, 0.5 ** jnp.arange(HALVINGS, dtype=x.dtype)
    costs = jax.vmap(lambda share: h.value(x + share * dx) + F.value(r + share * dr))(shares)
    return jnp.max(shares * (costs <= jnp.min(costs) * (1 + ROUNDINGS * epsilon(x))))


def _newton_move(hessian: Array, side: Array, used: Array) -> Array:
    """A slight damping keeps the move short along the null space of dependent columns."""
    scale = jnp.where(used, ratio(1, jnp.sqrt(jnp.diagonal(hessian))), 0)
    damping = epsilon(side) ** 0.75 * jnp.eye(len(side), dtype=side.dtype)
    unit = jnp.where(used[:, None] & used[None], scale[:, None] * hessian * scale[None], 0)
    with jax.debug_nans(False):  # NaN is how Cholesky's factorisation says that it failed.
        factor = jax.lax.linalg.cholesky(unit + damping)
        move = jax.scipy.linalg.cho_solve((factor, True), jnp.where(used, scale * side, 0))
        return jnp.nan_to_num(scale * move)
