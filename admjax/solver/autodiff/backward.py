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
from admjax._numerics import epsilon, nan_where, norm, ratio, root
from admjax._pytree import select
from admjax.methods.accelerated.anderson import extrapolate, squared_norm
from admjax.methods.accelerated.method import RELAXATION
from admjax.solver.plan import BLOCK
from admjax.solver.stages.iterate import PROGRESS, next_pause

Map = Callable[[Any], Any]

# Up to this many unknowns, a step is so quick that accuracy comes first.
SMALL = 4096
# The residual aimed at is `tol`, up to this. A small system may be ill-conditioned, and is cheap.
LOOSEST_AIM = 1e-4
# A large one aims this many times higher, where its error is about that of the answer's active set.
LARGE_AIM = 20
# Above √tol, kept within this range, a residual is a failure.
TOLERANCE_RANGE = 1e-3, 1e-2
# A residual cannot be asked to fall below this many roundings, nor a singular value be told from 0.
FLOOR = 20
# After this many steps, and twice those of the solve, a residual within the tolerance will do.
PATIENCE = 256
# The most steps of either kind.
MAX_STEPS = 10_000
# Exact conjugate gradients would need one step an unknown. Rounding delays them this much.
STEPS_PER_UNKNOWN = 40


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
    """z, and its residual and the residual to aim at, relative to r. Progress is below `mark`.

    `older` is an iterate from the last progress, and the move that led to it.
    """

    z: Any
    residual: Array
    aim: Array
    steps: Array
    mark: Array
    pause_at: Array
    older: tuple[Any, Any]


def solve_linear(apply: Map, adjoint: Map, r: Any, effort: Effort) -> Any:
    """Return the z with apply(z) = r, or NaN. I − `apply` should not expand."""
    rhs, unravel = ravel(r)
    peak, floor, small = jnp.max(jnp.abs(rhs)), FLOOR * epsilon(rhs), rhs.size <= SMALL
    rhs *= ratio(1, peak)  # Its squares could overflow, or vanish.
    rhs, size = rhs * ratio(1, norm(rhs)), peak * norm(rhs)
    aim = jnp.clip(effort.tol, floor, LOOSEST_AIM) * (1 if small else effort.slack)
    tolerance = jnp.clip(root(effort.tol), *TOLERANCE_RANGE)
    found = _iterate(apply, unravel(rhs), aim, tolerance, effort.patience)

    good = found.residual <= tolerance
    enough = found.residual <= found.aim if small else good
    close = good & (found.residual <= LARGE_AIM * found.aim)
    most = min(STEPS_PER_UNKNOWN * rhs.size, MAX_STEPS)
    steps = jnp.select([enough, close], [0, jnp.minimum(effort.patience, most)], most)
    maps = (lambda z: ravel(apply(z))[0]), (lambda r: adjoint(unravel(r)))
    fit = cgls(*maps, rhs, found.aim, steps, floor)
    # Its residual is a recurrence, which drifts from the true one by the rounding of z.
    residual = fit.residual + epsilon(rhs) * _norm(fit.u)
    least_squares = fit.stationary & (floor * _norm(fit.u) <= 1)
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

        # Under a stiff penalty one plain step removes nearly all of r, and what it leaves is what
        # matters. So the aim is relative to that.
        left = _norm(jax.tree.map(lambda m: m[2] + (RELAXATION - 1) * m[1], moves)) / RELAXATION**2
        first_aim = jnp.clip(2 * left * aim, FLOOR / 2 * epsilon(aim), aim)
        first = jax.tree.map(lambda m: m[1], moves)
        renewed = residual, next_pause(steps), (_plus(now.z, first), first)
        mark = select(residual < PROGRESS * now.mark, renewed, (now.mark, now.pause_at, now.older))
        z = select(mix.promising, _plus(z, jump), z)
        return Estimate(z, residual, jnp.where(now.steps == 0, first_aim, now.aim), steps, *mark)

    def going(now: Estimate) -> Array:
        goal = jnp.where(now.steps < patience, now.aim, tolerance)
        return (now.residual > goal) & (now.steps < jnp.minimum(now.pause_at, MAX_STEPS))

    z, count = jax.tree.map(jnp.zeros_like, r), jnp.zeros((), jnp.int32)
    move = jax.tree.map(lambda r: RELAXATION * r, r)
    first = Estimate(z, _norm(r), aim, count, _norm(r), next_pause(count), (move, move))
    return while_loop(going, block, first)


def _plus(tree: Any, other: Any) -> Any:
    return jax.tree.map(jnp.add, tree, other)


def _norm(tree: Any) -> Array:
    return root(squared_norm(tree, jax.tree.map(lambda _: 1.0, tree)))
