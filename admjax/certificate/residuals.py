"""The products that a certificate is made of: a method's own, or fresh ones with their rounding."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, norm
from admjax.certificate.free import ignores_constants, radii
from admjax.problem.model import Point, Problem, Start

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
    three = 3 + problem.zero(()).real  # As a constant, the compiler could cancel it.
    Ax, z, Wx = once = products(*given)
    thrice = products(*jax.tree.map(lambda a: three * a, given))
    # Centring and weighting have rounded A and b too, each by about as much as a product rounds.
    margin = MARGIN if problem.samples is None else 2 * MARGIN
    dr, dz, dWx = jax.tree.map(lambda a, b: margin / 3 * (b - 3 * a), once, thrice)
    # The user gets the signal, whose coefficients in a basis are x only to rounding.
    dx = 0 * x + (0 if problem.basis is None else epsilon(x) * norm(x) / x.size**0.5)
    dy, dv = jax.tree.map(jnp.zeros_like, (y, v))
    return Residuals(x, problem.b - Ax, y, z, Wx, v), Residuals(dx, dr, dy, dz, dWx, dv)


def norm_of_b(problem: Problem) -> Array:
    """‖b‖ before any centring, to which an infeasibility is relative."""
    if (samples := problem.samples) is None or samples.level is None:
        return norm(problem.b)
    return jnp.hypot(norm(problem.b), norm(samples.weighted(samples.level[0])))
