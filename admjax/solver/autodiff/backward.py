"""The linear solve in a derivative: iterate the method's linearised step, or its transpose.

That converges at the solve's own local rate, with the same extrapolation. Where it is slow,
conjugate gradients finish it, as Newton's method finishes a solve. They also give the
least-squares answer where there is no other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import uniform, while_loop
from admjax._derivatives import ravel
from admjax._least_squares import cgls
from admjax._numerics import FLOOR, epsilon, nan_where, norm, ratio, root
from admjax._pytree import select
from admjax.methods.accelerated.anderson import extrapolate, squared_norm
from admjax.methods.accelerated.method import RELAXATION
from admjax.methods.base import PROGRESS
from admjax.solver.batch import DEFAULT_TOL
from admjax.solver.plan import BLOCK
from admjax.solver.stages.iterate import next_pause

Map = Callable[[Any], Any]

# Up to this many unknowns, a step is so quick that accuracy comes first.
SMALL = 4096
# A larger system aims this many times above `tol`, where the active set is as much in error.
LARGE_AIM = 20
# After this many steps, and twice those of the solve, a residual within the tolerance will do.
PATIENCE = 256
# The most steps of either kind.
MAX_STEPS = 10_000


class Effort(NamedTuple):
    """The error that the solve was allowed or left, and the iterations that it took.

    A large system aims `slack` times higher than a small one.
    """

    tol: Array
    iterations: Array
    slack: float = LARGE_AIM

    @property
    def patience(self) -> Array:
        """The steps that are worth taking for a derivative, unless it is still wrong."""
        return PATIENCE + 2 * self.iterations


class Estimate(NamedTuple):
    """z, and its residual relative to r. A residual below `mark` puts off the pause.

    `older` is an iterate from the last time that happened, and the move that led to it.
    """

    z: Any
    residual: Array
    steps: Array
    mark: Array
    pause_at: Array
    older: tuple[Any, Any]


def tolerance_for(tol: Array) -> Array:
    """The relative residual above which a linear solve has failed."""
    return root(jnp.clip(tol, DEFAULT_TOL[64], DEFAULT_TOL[32]))


def solve_linear(apply: Map, adjoint: Map, r: Any, effort: Effort) -> Any:
    """Return the z with apply(z) = r, or NaN. I − `apply` should not expand."""
    rhs, unravel = ravel(r)
    # A slope takes the map and its adjoint, which both round. Below this, a singular value is 0.
    floor = 2 * FLOOR * epsilon(rhs)
    peak, small = jnp.max(jnp.abs(rhs)), rhs.size <= SMALL
    rhs *= ratio(1, peak)  # Its squares could overflow, or vanish.
    rhs, size = rhs * ratio(1, norm(rhs)), peak * norm(rhs)
    # The residual aims at `tol`, but no higher than by default.
    aim = jnp.clip(effort.tol, floor, DEFAULT_TOL[32]) * (1 if small else effort.slack)
    tolerance = tolerance_for(effort.tol)
    found = _iterate(apply, unravel(rhs), aim, tolerance, effort.patience)

    good = found.residual <= tolerance
    enough = found.residual <= aim if small else good
    close = good & (found.residual <= LARGE_AIM * aim)
    steps = jnp.select([enough, close], [0, jnp.minimum(effort.patience, MAX_STEPS)], MAX_STEPS)
    maps = (lambda z: ravel(apply(z))[0]), (lambda r: adjoint(unravel(r)))
    fit = cgls(*maps, rhs, aim, steps, floor)
    # Its residual is a recurrence, which drifts from the true one by the rounding of z.
    residual = fit.residual + (rounding := epsilon(rhs) * _norm(fit.u))
    # Once it is below that rounding, no step can lower the true one either.
    least_squares = (fit.stationary | (fit.residual <= rounding)) & (floor * _norm(fit.u) <= 1)
    size = nan_where(~(good | (residual <= tolerance) | least_squares), size)
    better = select(good & ~(residual < found.residual), found.z, fit.u)
    return jax.tree.map(lambda z: size * z, better)


def _iterate(apply: Map, r: Any, aim: Array, tolerance: Array, patience: Array) -> Estimate:
    """Take blocks of relaxed steps and jump after each, for as long as the residual falls.

    The jump also mixes in an older iterate, which spans the slow modes that one block cannot.
    """

    def step(row: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        z, moves = carry
        move = jax.tree.map(lambda r, image: RELAXATION * (r - image), r, apply(z))
        return _plus(z, move), jax.tree.map(lambda log, m: log.at[row].set(m), moves, move)

    def block(now: Estimate) -> Estimate:
        older, its_move = now.older
        moves = jax.tree.map(lambda m: jnp.broadcast_to(m, (1 + BLOCK, *m.shape)), its_move)
        z, moves = jax.lax.fori_loop(1, 1 + BLOCK, step, uniform((now.z, moves)))
        mix = extrapolate(moves, jax.tree.map(lambda _: 1.0, r))
        # `extrapolate` takes the first move to have led to `now.z`. It led to `older`.
        jump = jax.tree.map(lambda j, a, b: j + mix.first_share * (a - b), mix.jump, older, now.z)
        residual, steps = root(mix.residual) / RELAXATION, now.steps + BLOCK
        first = jax.tree.map(lambda m: m[1], moves)
        renewed = residual, next_pause(steps), (_plus(now.z, first), first)
        mark = select(residual < PROGRESS * now.mark, renewed, (now.mark, now.pause_at, now.older))
        return Estimate(select(mix.promising, _plus(z, jump), z), residual, steps, *mark)

    def going(now: Estimate) -> Array:
        goal = jnp.where(now.steps < patience, aim, tolerance)
        return (now.residual > goal) & (now.steps < jnp.minimum(now.pause_at, MAX_STEPS))

    z, count = jax.tree.map(jnp.zeros_like, r), jnp.zeros((), jnp.int32)
    move = jax.tree.map(lambda r: RELAXATION * r, r)
    first = Estimate(z, _norm(r), count, _norm(r), next_pause(count), (move, move))
    return while_loop(going, block, first)


def _plus(tree: Any, other: Any) -> Any:
    return jax.tree.map(jnp.add, tree, other)


def _norm(tree: Any) -> Array:
    return root(squared_norm(tree, jax.tree.map(lambda _: 1.0, tree)))
