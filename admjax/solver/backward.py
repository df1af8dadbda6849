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

from admjax._control import while_loop
from admjax._derivatives import ravel
from admjax._least_squares import cgls
from admjax._numerics import epsilon, nan_where, norm, ratio, root
from admjax._pytree import select
from admjax.methods.accelerated.anderson import extrapolate
from admjax.methods.base import BLOCK
from admjax.methods.finish.newton import MAX_UNKNOWNS
from admjax.solver.iterate import PROGRESS, next_pause

Map = Callable[[Array], Array]

RELAXATION = 1.7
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
    """The error that the solve was allowed or left, and the iterations that it took."""

    tol: Array
    iterations: Array


class Estimate(NamedTuple):
    """z, and its residual and the residual to aim at, relative to r. Progress is below `mark`."""

    z: Array
    residual: Array
    aim: Array
    steps: Array
    mark: Array
    pause_at: Array


def solve(
    step: Callable[[Any], Any], u: Any, weights: Any, effort: Effort, r: Any, transposed: bool
) -> Any:
    """Return the z with z = T z + r, or NaN. T is the derivative of `step` at u, or its transpose.

    `weights` on the parts of u give about the norm in which `step` contracts.
    """
    point, unravel = ravel(u)
    roots = jax.tree.map(lambda a, w: jnp.full(a.shape, w**0.5, a.real.dtype), u, weights)
    scale = ravel(roots)[0]
    _, slope = jax.linearize(step, u)

    def apply(z: Array) -> Array:
        return z - scale * ravel(slope(unravel(z * (1 / scale))))[0]

    def adjoint(z: Array) -> Array:
        return jax.linear_transpose(apply, point)(z.conj())[0].conj()

    if transposed:
        z = solve_linear(adjoint, apply, ravel(r)[0].conj() * (1 / scale), effort)
        return unravel(z.conj() * scale)
    return unravel(solve_linear(apply, adjoint, ravel(r)[0] * scale, effort) * (1 / scale))


def solve_linear(apply: Map, adjoint: Map, r: Array, effort: Effort) -> Array:
    """Return the z with apply(z) = r, or NaN. I − `apply` should not expand."""
    size, floor, small = jnp.max(jnp.abs(r)), FLOOR * epsilon(r), r.size <= MAX_UNKNOWNS
    r *= ratio(1, size)  # Its squares could overflow, or vanish.
    r, size = r * ratio(1, norm(r)), size * norm(r)
    aim = jnp.clip(effort.tol, floor, LOOSEST_AIM) * (1 if small else LARGE_AIM)
    tolerance = jnp.clip(root(effort.tol), *TOLERANCE_RANGE)
    found = _iterate(apply, r, aim, tolerance, PATIENCE + 2 * effort.iterations)

    good = found.residual <= tolerance
    enough = found.residual <= found.aim if small else good
    steps = jnp.where(enough, 0, min(STEPS_PER_UNKNOWN * r.size, MAX_STEPS))
    fit = cgls(apply, adjoint, r, found.aim, steps, floor)
    # Its residual is a recurrence, which drifts from the true one by the rounding of z.
    residual = fit.residual + epsilon(r) * norm(fit.u)
    least_squares = fit.stationary & (floor * norm(fit.u) <= 1)
    z = jnp.where(good & ~(residual < found.residual), found.z, fit.u)
    return nan_where(~(good | (residual <= tolerance) | least_squares), size * z)


def _iterate(apply: Map, r: Array, aim: Array, tolerance: Array, patience: Array) -> Estimate:
    """Take blocks of relaxed steps and jump after each, for as long as the residual falls."""

    def step(z: Array, _: None) -> tuple[Array, Array]:
        move = RELAXATION * (r - apply(z))
        return z + move, move

    def block(now: Estimate) -> Estimate:
        z, moves = jax.lax.scan(step, now.z, length=BLOCK)
        jump, promising, _, last = extrapolate(moves, 1.0)
        residual, steps = root(last) / RELAXATION, now.steps + BLOCK
        # Under a stiff penalty one plain step removes nearly all of r, and what it leaves is what
        # matters. So the aim is relative to that.
        left = norm(moves[1] + (RELAXATION - 1) * moves[0]) / RELAXATION**2
        first_aim = jnp.clip(2 * left * aim, FLOOR / 2 * epsilon(r), aim)
        progress = residual < PROGRESS * now.mark
        mark = select(progress, (residual, next_pause(steps)), (now.mark, now.pause_at))
        z = jnp.where(promising, z + jump, z)
        return Estimate(z, residual, jnp.where(now.steps == 0, first_aim, now.aim), steps, *mark)

    def going(now: Estimate) -> Array:
        goal = jnp.where(now.steps < patience, now.aim, tolerance)
        return (now.residual > goal) & (now.steps < jnp.minimum(now.pause_at, MAX_STEPS))

    count = jnp.zeros((), jnp.int32)
    return while_loop(
        going, block, Estimate(0 * r, norm(r), aim, count, norm(r), next_pause(count))
    )
