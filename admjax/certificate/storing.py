"""The x and the intercept that the user gets, which are rounded once any offset is added back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import when
from admjax._least_squares import cgls
from admjax._numerics import ROUNDINGS, epsilon, magnitude, norm, ratio
from admjax.certificate.free import column_lengths, moves_bounds
from admjax.certificate.gap import objective_at
from admjax.certificate.residuals import Residuals
from admjax.problem.model import Problem

# Rounding is made up for if it costs more than this share of `tol`. That moves x off the optimum.
AFFORDABLE = 0.25
# An entry can make up for the rounding of another if its part of Ax is at most this share as long.
FINER = 0.1
# Sample weights make that fit ill-conditioned, and it may take this many steps.
FIT_STEPS = 80


class Stored(NamedTuple):
    """The answer as it is held, and its residuals if they are not those of the method's point.

    `slip` bounds the error of the intercept that those residuals leave out.
    """

    x: Array
    intercept: Array | None
    at: Residuals | None
    slip: Array | None
    calls: Array


def as_stored(problem: Problem, at: Residuals, offset: Array | None, tol: Array) -> Stored:
    """Return `at.x` + `offset` in floating point, as well as it can be held."""
    F, W, samples = problem.fidelity, problem.transform, problem.samples
    whole = at.x if offset is None else at.x + offset
    # Between bounds, adding the offset may have rounded x past one.
    whole = problem.storable(problem.admit(whole) if moves_bounds(problem) else whole)
    c = problem.intercept(whole)
    calls = jnp.int32((whole is not at.x) + (c is not None))

    def own(whole: Array) -> Array:
        return whole if offset is None else whole - offset

    def gain(whole: Array) -> tuple[Any, Array | None]:
        """What this x, with c as its intercept, adds to the residual, and the slip."""
        gained = 0 if whole is at.x else problem.A.apply(at.x - own(whole))
        if samples is None or c is None:
            return gained, None
        nearest, rounding, slip = samples.intercept(whole, problem.signal(whole))
        return gained + samples.weighted((nearest - c) + rounding), slip

    def compensate(given: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        whole, (gained, _), calls = given
        whole, fitting = _compensated(problem, whole, own(whole) != at.x, at.r, gained)
        return whole, gain(whole), calls + fitting + 1 + (c is not None)

    found = whole, gain(whole), calls
    priced = problem.regularizer.has_value and not (F.isotropic or problem.analyses)
    if offset is not None and priced:
        cost = F.value(at.r + found[1][0]) - F.value(at.r)
        found = when(cost > AFFORDABLE * tol * objective_at(problem, at), compensate, found)
    whole, (gained, slip), calls = found
    x = own(whole)
    held = at._replace(x=x, r=at.r + gained, Wx=None if W is None else W.apply(x))
    return Stored(whole, c, None if x is at.x and c is None else held, slip, calls)


def _compensated(
    problem: Problem, x: Array, rounded: Array, r: Array, gained: Array
) -> tuple[Array, Array]:
    """Fit what r has `gained` with the small nonzeros of x, while any intercept stays as it is.

    Only at a corner does F charge for it. Elsewhere the regularizer falls by as much as F rises.
    """
    A, F, samples = problem.A, problem.fidelity, problem.samples
    width = ROUNDINGS * (magnitude(gained) + norm(gained) / gained.size**0.5)
    corners = magnitude(F.slope(r + width) - F.slope(r - width))
    corners = ratio(corners, jnp.max(corners))

    def level(x: Array) -> Array:
        """The intercept's part of the prediction."""
        c = problem.intercept(x)
        return 0 * r if samples is None or c is None else samples.weighted(c)

    largest, pull = jax.linearize(level, x)

    def push(r: Array) -> Array:
        return jax.linear_transpose(pull, x)(r.conj())[0].conj()

    (lengths, calls), along = column_lengths(problem), ratio(largest, norm(largest))
    lengths = jnp.hypot(lengths, magnitude(push(along)))  # Those of the columns before centring.
    parts = lengths * magnitude(x)
    finer = parts < FINER * jnp.maximum(norm(largest), jnp.max(parts * rounded))
    scale = ratio(finer & (parts > 0), lengths)

    def apply(u: Array) -> Array:
        return corners * (A.apply(scale * u) - pull(scale * u))

    def adjoint(r: Array) -> Array:
        return scale * (A.adjoint(corners * r) - push(corners * r))

    fit = cgls(apply, adjoint, corners * gained, 0.0, FIT_STEPS, epsilon(x) ** 0.75)
    return problem.admit(x + scale * fit.u), calls + 2 * fit.steps
