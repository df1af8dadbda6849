"""Directions in which x costs nothing, or next to nothing: zero weights, TV's constant.

A large offset along one swamps the digits of the rest, so it is fitted first. And no divisor makes
y dual feasible there, so `repair` moves y instead.
"""

import jax
import jax.numpy as jnp
from jax import Array

from admjax._least_squares import cgls
from admjax._numerics import epsilon, magnitude, norm, ratio, restrict, root
from admjax._numerics import noise as random_noise
from admjax._programs import jit
from admjax._pytree import is_concrete, replace
from admjax.problem.model import Problem
from admjax.problem.regularizer import Cone
from admjax.problem.regularizers.box import Box
from admjax.problem.scaling import over, times

# So many random products give the lengths of the columns of a function, to within about a third.
PROBES = 8
# Any offset is valid, and so many steps take out the bulk of it. On ill-conditioned columns, more
# would fit noise with huge entries.
FIT_STEPS = 20
# Between bounds, a constant is fitted only if it leaves less than this share of b.
PEDESTAL = 0.1


def moves_dual(problem: Problem) -> bool:
    """Tell whether y and v are moved to make A*y − W*v a subgradient, and not just divided."""
    return bool(problem.analyses) and problem.regularizer.dual_radius() is not None


def has_free(problem: Problem) -> Array | bool:
    """Tell whether the regularizer is known to leave some direction of x to itself."""
    h = problem.regularizer
    if moves_dual(problem) or h.is_indicator:
        return True
    return h.is_weighted and jnp.any(h.dual_radius() == 0)


def is_opaque(problem: Problem) -> bool:
    """Tell whether A is a table, and a prox or a transform hides where h* is finite.

    Its columns may then be in any units, and no bound holds until y has been moved.
    """
    A, h = problem.A, problem.regularizer
    if problem.analyses:
        return A.stored
    known = h.dual_radius() is not None or h.function.definite or not h.has_value
    return not known and (A.stored or A.squared() is not None)


def may_be_free(problem: Problem) -> bool:
    """Tell whether that is so, or could be, since the weights are traced."""
    h = problem.regularizer
    compiles = not h.definite and not problem.analyses and jax.tree.leaves(h)
    found = (_has_free if compiles else has_free)(replace(problem, A=None, b=None, fidelity=None))
    return not is_concrete(found) or bool(found)


_has_free = jit(has_free)


def radii(problem: Problem) -> Array:
    """The bound on each entry of v, or 1 where that is not known."""
    each = [g.dual_radius() for _, g in problem.analyses]
    bounds = [jnp.asarray(1 if a is None else a, problem.b.real.dtype) for a in each]
    if len(bounds) == 1:
        return bounds[0]
    pairs = zip(bounds, problem.analyses, strict=True)
    return jnp.concatenate([jnp.broadcast_to(a, W.out_shape).ravel() for a, (W, _) in pairs])


def ignores_constants(problem: Problem) -> Array:
    """Tell whether the transform takes a constant to exactly zero, as differences do."""
    assert problem.transform is not None
    return jnp.all(problem.transform.apply(problem.zero() + 1) == 0)


def fit_offset(problem: Problem) -> tuple[Array, Array]:
    """Return the x of no penalty that best fits b, and the uses of A that this took."""
    A, W, b, x = problem.A, problem.transform, problem.trimmed().b, problem.zero()
    lengths, calls = column_lengths(problem)
    h = problem.regularizer
    if W is not None:  # Of its null space, only the constants are known to be exactly free.
        scale = ratio(ignores_constants(problem), jnp.mean(lengths)) * jnp.all(h.dual_radius() == 0)
        scale *= moves_bounds(problem) or (h.box is None and jnp.all(problem.admit(x - 1) != 0))
    else:
        scale = ratio(1, lengths) * ((h.dual_radius() == 0) & (problem.admit(x - 1) != 0))
        scale *= h.box is None

    def project(u: Array) -> Array:
        u = restrict(u.real, u) if problem.real else u
        return scale * (u if W is None else jnp.broadcast_to(jnp.mean(u), u.shape))

    steps, accuracy = FIT_STEPS if W is None else 1, epsilon(b) * norm(b)
    apply, adjoint = (lambda u: A.apply(project(u))), (lambda r: project(A.adjoint(r)))
    fit = cgls(apply, adjoint, b, accuracy, steps, epsilon(b) ** 0.5)
    offset = project(fit.u)
    if moves_bounds(problem):  # It must be a pedestal, or it would only take x off its bounds.
        offset *= (fit.residual < PEDESTAL * norm(b)) & jnp.all(problem.admit(offset) == offset)
    return offset, calls + 2 * fit.steps


def moves_bounds(problem: Problem) -> bool:
    """Tell whether x has bounds and no other charge but on Wx, so that a constant may be fitted."""
    h = problem.regularizer
    return (
        bool(problem.analyses)
        and h.is_indicator
        and not h.free
        and (h.box is not None or h.function.real)
    )


def less_offset(problem: Problem, offset: Array, b: Array) -> Problem:
    """The problem for x − `offset`, which has `b` left to fit."""
    if not moves_bounds(problem):
        return replace(problem, b=b)
    h, level = problem.regularizer, jnp.max(offset.real, keepdims=True)
    box = Box(0 * level, jnp.inf + level) if h.box is None else h.box
    box = Box(box.lower - level, box.upper - level)
    return replace(problem, b=b, regularizer=replace(h, function=Cone(False), box=box))


def column_lengths(problem: Problem) -> tuple[Array, int]:
    """About the norm of each column of A, with its rows scaled, and the uses of A to find it."""
    A, scaling, real = problem.A, problem.scaling, problem.b.real.dtype
    if scaling.lengths is not None:
        return scaling.lengths, 0
    if (squared := A.squared()) is not None:
        return root(squared.adjoint(times(jnp.ones(A.out_shape, real), scaling.rows) ** 2)), 0
    if scaling.columns is not None or problem.analyses or A.row_gain() is not None:
        return over(times(jnp.ones(A.in_shape, real), scaling.norm), scaling.columns), 0
    images = jax.lax.map(A.adjoint, random_noise((PROBES, *A.out_shape), problem.b.dtype))
    return root(jnp.mean(magnitude(images) ** 2, 0)), PROBES
