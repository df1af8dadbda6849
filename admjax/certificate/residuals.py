"""The products that a certificate is made of: a method's own, or fresh ones with their rounding."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, inner, leading_digits, noise, norm, ratio
from admjax._tuning import full_precision
from admjax.certificate.free import column_lengths, ignores_constants, radii
from admjax.operators import Operator
from admjax.problem.model import Point, Problem, Start
from admjax.problem.scaling import is_small

# Two products that round differently are compared, and this many times their difference allowed.
MARGIN = 1.25
# A blur by the FFT is wrong on a constant by up to this many roundings.
HELD = 2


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


def measure(problem: Problem, pair: Start, closely: bool) -> tuple[Residuals, Residuals, int]:
    """Return the residuals from fresh products, a sample of their rounding, and the uses of A.

    If they are to be taken `closely`, a small matrix gives them a third more digits.
    """
    A, W, x, y, v = problem.A, problem.transform, pair.x, pair.y, pair.v
    assert y is not None
    v = None if v is None else v * (radii(problem) != 0)
    if closely and len(parts := _parts(problem)) > 1:
        r, dr, calls = remainder(problem, x)
        minus_z, dz = _subtract(problem, 0 * x, [K.H for K in parts], y, jnp.max(jnp.abs(y)))
        z, calls = -minus_z, 2 * calls
    else:
        (Ax, z), (dr, dz) = _with_rounding(problem, lambda x, y: (A.apply(x), A.adjoint(y)), x, y)
        r, calls = problem.b - Ax, 4
    Wx = dWx = None
    if W is not None and v is not None:
        # A large constant in x would be rounded by tripling, though its differences are exact.
        varying = x - ignores_constants(problem) * jnp.mean(x)
        (Wx, Wtv), (dWx, dWtv) = _with_rounding(
            problem, lambda x, v: (W.apply(x), W.adjoint(v)), varying, v
        )
        z, dz = z - Wtv, dz - dWtv
    # The user gets the signal, whose coefficients in a basis are x only to rounding.
    dx = 0 * x + (0 if problem.basis is None else epsilon(x) * norm(x) / x.size**0.5)
    dy, dv = jax.tree.map(jnp.zeros_like, (y, v))
    return Residuals(x, r, y, z, Wx, v), Residuals(dx, dr, dy, dz, dWx, dv), calls


def remainder(problem: Problem, x: Array) -> tuple[Array, Array, int]:
    """Return b − Ax where most of b may cancel, a sample of its rounding, and the uses of A."""
    (lengths, calls), parts = column_lengths(problem), _parts(problem)
    sizes = ratio(jnp.max(lengths * jnp.abs(x)), lengths)
    return *_subtract(problem, problem.b, parts, x, sizes), calls + 2 * (1 + len(parts))


def _parts(problem: Problem) -> tuple[Operator, ...]:
    """A matrix that has been centred or weighted has no more digits to give."""
    A = problem.A
    return A.by_digits() if problem.samples is None and is_small(A) else (A,)


def _subtract(
    problem: Problem, b: Array, parts: Sequence[Operator], x: Array, sizes: Array
) -> tuple[Array, Array]:
    """b − Σ `parts` @ x, and its rounding. A mask or a matrix takes the leading digits exactly."""
    leading = leading_digits(x, sizes)

    def products(leading: Array, rest: Array, whole: Array) -> list[Array]:
        return [parts[0].apply(leading), parts[0].apply(rest), *(K.apply(whole) for K in parts[1:])]

    images, errors = _with_rounding(problem, products, leading, x - leading, x)
    if parts[0].squared() is None:  # The rounding of what a transform holds is the same each time.
        against = inner(sum(errors[1:], errors[0]), images[0]) < 0  # The sample must not cancel it.
        held = HELD * epsilon(b) * images[0]
        errors.append(jnp.where(against, -held, held))
    left = functools.reduce(jnp.subtract, images, b)
    # The result is rounded too, and an exact fit of it would show that.
    own = epsilon(b) * left * noise(b.shape, b.real.dtype) * jnp.any(x != 0)
    return left, sum(errors, own)


def _with_rounding(problem: Problem, products: Callable[..., Any], *given: Any) -> tuple[Any, Any]:
    """Three times the input rounds differently, so it shows how much these products round here."""
    three = 3 + problem.zero(()).real  # As a constant, the compiler could cancel it.
    # A CPU's plan may be exported to a GPU.
    with full_precision(not problem.trusted):
        once, thrice = products(*given), products(*(three * a for a in given))
    # Centring and weighting have rounded A and b too, each by about as much as a product rounds.
    margin = MARGIN if problem.samples is None else 2 * MARGIN
    return once, jax.tree.map(lambda a, b: margin / 3 * (b - 3 * a), once, thrice)


def norm_of_b(problem: Problem) -> Array:
    """‖b‖ before any centring, to which an infeasibility is relative."""
    if (samples := problem.samples) is None or samples.level is None:
        return norm(problem.b)
    return jnp.hypot(norm(problem.b), norm(samples.weighted(samples.level[0])))
