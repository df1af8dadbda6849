"""The products that a certificate is made of: a method's own, or fresh ones with their rounding."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, leading_digits, norm, ratio
from admjax.certificate.free import column_lengths, ignores_constants, radii
from admjax.problem.model import Point, Problem, Start
from admjax.problem.scaling import is_small

# Two products that round differently are compared, and this many times their difference allowed.
MARGIN = 1.25


class Residuals(NamedTuple):
    """A point, with the residuals r = b − Ax and z = A*y − W*v that its gap is made of."""

    x: Array
    r: Array
    y: Array
    z: Array
    Wx: Array | None = None
    v: Array | None = None


def at_hand(problem: Problem, point: Point) -> Residuals:
    """Use a method's own products. They are good enough for an estimate, but not for a status."""
    x, r, W = point.x, problem.b - point.Ax, problem.transform
    if W is None or point.v is None:
        return Residuals(x, r, point.y, point.Aty)
    return Residuals(x, r, point.y, point.Aty - W.adjoint(point.v), W.apply(x), point.v)


def measure(problem: Problem, pair: Start) -> tuple[Residuals, Residuals]:
    """Return the residuals from fresh products, and a sample of its rounding. It uses A four times.

    Three times the input rounds differently, so a second product shows how much this operator
    rounds at this point, whatever cancels inside it.
    """
    A, W, x, y, v = problem.A, problem.transform, pair.x, pair.y, pair.v
    assert y is not None
    v = None if v is None else v * (radii(problem) != 0)

    def products(x: Array, y: Array, v: Array | None, varying: Any) -> tuple[Array, Array, Any]:
        if W is None or v is None:
            return A.apply(x), A.adjoint(y), None
        return A.apply(x), A.adjoint(y) - W.adjoint(v), W.apply(varying)

    # A large constant in x would be rounded by tripling, though its differences are exact. So it is
    # left out of the product with W.
    given = x, y, v, None if W is None else x - ignores_constants(problem) * jnp.mean(x)
    (Ax, z, Wx), (dr, dz, dWx) = _with_rounding(problem, products, *given)
    # The user gets the signal, whose coefficients in a basis are x only to rounding.
    dx = 0 * x + (0 if problem.basis is None else epsilon(x) * norm(x) / x.size**0.5)
    dy, dv = jax.tree.map(jnp.zeros_like, (y, v))
    return Residuals(x, problem.b - Ax, y, z, Wx, v), Residuals(dx, dr, dy, dz, dWx, dv)


def remainder(problem: Problem, offset: Array) -> tuple[Array, Array, int]:
    """Return b − A @ offset, a sample of its rounding, and the uses of A.

    Most of b may cancel. So the leading digits are multiplied first, which a mask or a matrix does
    without rounding.
    """
    A, (lengths, calls) = problem.A, column_lengths(problem)
    first, *others = A.by_digits() if problem.samples is None and is_small(A) else (A,)
    leading = leading_digits(offset, ratio(jnp.max(lengths * jnp.abs(offset)), lengths))

    def products(leading: Array, rest: Array) -> list[Array]:
        return [first.apply(leading), A.apply(rest), *(K.apply(leading) for K in others)]

    images, errors = _with_rounding(problem, products, leading, offset - leading)
    return functools.reduce(jnp.subtract, images, problem.b), sum(errors), calls + 2 * len(images)


def _with_rounding(problem: Problem, products: Callable[..., Any], *given: Any) -> tuple[Any, Any]:
    three = 3 + problem.zero(()).real  # As a constant, the compiler could cancel it.
    once, thrice = products(*given), products(*jax.tree.map(lambda a: three * a, given))
    # Centring and weighting have rounded A and b too, each by about as much as a product rounds.
    margin = MARGIN if problem.samples is None else 2 * MARGIN
    return once, jax.tree.map(lambda a, b: margin / 3 * (b - 3 * a), once, thrice)


def shifted(problem: Problem, at: Residuals, x: Array) -> Residuals:
    """The residuals at an x that differs from `at.x` only by rounding. It uses A once."""
    W = problem.transform
    Wx = None if W is None else W.apply(x)
    return at._replace(x=x, r=at.r - problem.A.apply(x - at.x), Wx=Wx)


def norm_of_b(problem: Problem) -> Array:
    """‖b‖ before any centring, to which an infeasibility is relative."""
    if (samples := problem.samples) is None or samples.level is None:
        return norm(problem.b)
    return jnp.hypot(norm(problem.b), norm(samples.weighted(samples.level[0])))
