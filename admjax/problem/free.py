"""Directions in which x costs nothing, or next to nothing: zero weights, TV's constant.

A large offset along one swamps the digits of the rest, so it is fitted first. And no divisor makes
y dual feasible there, so y is moved instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._least_squares import cgls
from admjax._numerics import epsilon, inner, magnitude, norm, ratio, restrict, root
from admjax._numerics import noise as random_noise
from admjax._precision import like
from admjax._pytree import is_concrete
from admjax.operators.norm import estimate_norm
from admjax.problem.certificate import Evidence
from admjax.problem.model import Problem
from admjax.problem.scaling import over, times

Filter = Callable[[Array], Array]

# Any fit of the offset is valid, and these steps take out the bulk of it.
FIT_STEPS = 20
# Thirty columns with a condition number of thousands take a few hundred steps in 32-bit.
REPAIR_STEPS = 500
# What a repair may leave, as a share of the rounding that is allowed for anyway.
LEFTOVER = 0.03
# Columns that are dependent to 64-bit rounding are dependent. In 32-bit they may only seem so.
FLAT = 1e-14
# y takes what it can of the smooth part of a repair, up to this share of the top of W's spectrum.
SMOOTH = 0.08
# v takes the rest, and leaves y only W's null space. This share of its gap keeps the solve short.
NULL = 0.01
# So many random products give the lengths of the columns of a function, to within about a third.
PROBES = 8


def has_free(problem: Problem) -> Array | bool:
    """Tell whether the regularizer is known to leave any entry of x, or all of them, to itself."""
    radius = problem.regularizer.dual_radius()
    return radius == 0 if radius is None or isinstance(radius, float) else jnp.any(radius == 0)


def may_be_free(problem: Problem) -> bool:
    """Tell whether that is so, or could be, since the weights are traced."""
    if not jax.tree.leaves(problem.regularizer):
        return bool(has_free(problem))
    found = _has_free(problem)
    return not is_concrete(found) or bool(found)


_has_free = jax.jit(has_free)


def fit_offset(problem: Problem) -> tuple[Array, Array]:
    """Return the x of no penalty that best fits b, and the uses of A that this took."""
    A, W, b, x = problem.A, problem.transform, problem.b, problem.zero()
    lengths, calls = _lengths(problem)
    scale = ratio(1, lengths)
    scale *= (problem.regularizer.dual_radius() == 0) & (problem.admit(x - 1) != 0)

    if W is not None:  # Of its null space, only the constants are known to be exactly free.
        scale = jnp.min(scale) * problem.ignores_constants()

    def project(u: Array) -> Array:
        u = restrict(u.real, u) if problem.real else u
        return scale * (u if W is None else jnp.broadcast_to(jnp.mean(u), u.shape))

    steps, accuracy = FIT_STEPS if W is None else 1, epsilon(b) * norm(b)
    apply, adjoint = (lambda u: A.apply(project(u))), (lambda r: project(A.adjoint(r)))
    fit = cgls(apply, adjoint, b, accuracy, steps, epsilon(b) ** 0.5)
    return project(fit.u), calls + 2 * fit.steps


def can_repair(problem: Problem) -> bool:
    """Tell whether the regularizer bounds each entry of z by itself."""
    radius = problem.regularizer.dual_radius()
    return radius is not None and radius is not jnp.inf


def _pinned(problem: Problem, at: Evidence, noise: Evidence, lengths: Array, tol: Array) -> Array:
    """Mark the entries of z that are at their bound, and for which rounding is over `tol` of it."""
    h, radius = problem.regularizer, problem.regularizer.dual_radius()
    if problem.transform is not None or radius is None:
        return jnp.ones(at.z.shape, bool)
    # One sample of an entry's rounding can be small by chance, so the columns pool theirs.
    blur = magnitude(noise.z) + lengths * (norm(ratio(noise.z, lengths)) / at.z.size**0.5)
    reached = at.z + 2 * blur * ratio(at.z, magnitude(at.z))
    at_bound = (at.x != 0) | (h.prox_dual(reached, 1.0) != reached)
    return at_bound & ((radius == 0) | (ratio(8 * blur, radius) >= tol))


def repair(
    problem: Problem, at: Evidence, noise: Evidence, tol: Array
) -> tuple[Evidence, Evidence, Array]:
    """Move y and v least so that z is a subgradient at x, where need be. Count the uses of A.

    The rounding of z is moved alike. Where the columns are nearly dependent that moves y far, and
    the gap widens to say so.
    """
    A, W, (lengths, probes) = problem.A, problem.transform, _lengths(problem)
    mask = _pinned(problem, at, noise, lengths, tol)
    of_y, of_v, weigh, smooth = _metric(problem, lengths)

    def keep(z: Array) -> Array:
        return jnp.where(mask, restrict(z.real, z) if problem.real else z, 0)

    def pull(u: tuple[Array, ...]) -> Array:
        return A.adjoint(of_y * u[0]) - (0 if W is None else W.adjoint(of_v * u[1]))

    def push(z: Array) -> tuple[Array, ...]:
        return of_y * A.apply(z), *(() if W is None else (-of_v * W.apply(z),))

    def solve(pair: tuple[Array, Array]) -> tuple[Array, Array, Array | None, Array]:
        (z, target), dy = pair, jnp.zeros_like(at.y)
        if smooth is not None and at.v is not None:
            # A v of zero is no estimate to correct: all of z is then for it to take.
            dy = jnp.any(at.v != 0) * A.apply(smooth(keep(target - z)))
            z += A.adjoint(dy)
        maps = (lambda u: keep(pull(u))), (lambda r: push(keep(r)))
        fit = cgls(*maps, keep(target - z), accuracy, REPAIR_STEPS, FLAT, weigh)
        z += pull(fit.u)
        # What is left on free columns may lie along a singular value as small as their rounding.
        free = W is None and problem.regularizer.dual_radius() == 0
        left = keep(z - target)
        left = jnp.where(free, left / epsilon(z), left)
        z = z - keep(z) + keep(target) + jnp.where(fit.residual <= accuracy, 0, left)
        calls = 2 * fit.steps + 1 + 2 * (smooth is not None)
        return z, dy + of_y * fit.u[0], None if W is None else of_v * fit.u[1], calls

    far = ratio(jnp.max(magnitude(at.z)) + 1, epsilon(at.x) * jnp.max(magnitude(at.x)))
    target = problem.regularizer.prox_dual(at.z + far * at.x, 1.0)
    blur = keep(noise.z + epsilon(at.z) * (target - at.z))
    accuracy = LEFTOVER * root(inner(blur, weigh(blur)))
    pairs = jnp.stack([at.z, noise.z]), jnp.stack([target, 0 * target])
    z, dy, dv, calls = jax.lax.map(solve, pairs)
    v, blur_v = (None, None) if dv is None else (at.v + dv[0], dv[1])
    moved = at._replace(y=at.y + dy[0], z=z[0], v=v), noise._replace(y=dy[1], z=z[1], v=blur_v)
    return *moved, probes + jnp.sum(calls, dtype=calls.dtype)


def _metric(problem: Problem, lengths: Array) -> tuple[Any, Any, Filter, Filter | None]:
    """The units of the moves in y and in v, a preconditioner for z, and a filter for y's part."""
    scaling, W, b = problem.scaling, problem.transform, problem.b
    rows = times(jnp.ones((), b.real.dtype), scaling.rows)
    if W is None or problem.analysis is None:
        inverse = ratio(1, lengths)
        return rows, 0.0, lambda z: z * inverse * inverse, None
    radius = problem.analysis.dual_radius()
    of_v = 1.0 if radius is None else ratio(radius, jnp.max(radius)).astype(rows.dtype)
    unit = ratio(1, estimate_norm(problem.A, b.dtype)[0] if scaling.norm is None else scaling.norm)
    if (spectrum := W.column_spectrum()) is None:
        return unit * rows, ratio(of_v, estimate_norm(W, b.dtype)[0]), lambda z: z, None
    T, values = spectrum.basis, like(spectrum.values, b)

    def filtered(response: Array) -> Filter:
        return lambda z: restrict(T.adjoint(T.apply(z) * response), z)

    knee = SMOOTH * jnp.max(values)
    least = NULL * jnp.min(jnp.where(values > 0, values, jnp.max(values) + 1))
    # Moving y costs the square of the move, unless the fidelity has corners or is a constraint.
    smooth = None if problem.fidelity.separable else filtered(unit**2 * ratio(knee, values + knee))
    return unit * rows * root(least), of_v, filtered(1 / (values + least)), smooth


def _lengths(problem: Problem) -> tuple[Array, int]:
    """About the norm of each column of A, with its rows scaled, and the uses of A to find it."""
    A, scaling, real = problem.A, problem.scaling, problem.b.real.dtype
    if (squared := A.squared()) is not None:
        return root(squared.adjoint(times(jnp.ones(A.out_shape, real), scaling.rows) ** 2)), 0
    if scaling.columns is not None or problem.transform is not None or A.row_gain() is not None:
        return over(times(jnp.ones(A.in_shape, real), scaling.norm), scaling.columns), 0
    images = jax.lax.map(A.adjoint, random_noise((PROBES, *A.out_shape), problem.b.dtype))
    return root(jnp.mean(magnitude(images) ** 2, 0)), PROBES
