"""The exact y-step: minimise F*(y) − Re(b*y) + ‖w + βA*y‖²/(2β), where A A* is diagonalised."""

import jax
import jax.numpy as jnp
from jax import Array

from admjax._derivatives import implicit
from admjax._numerics import norm, ratio, restrict
from admjax.operators.base import RowSpectrum
from admjax.problem.fidelity import Fidelity
from admjax.problem.model import Problem
from admjax.problem.scaling import times


def solve(problem: Problem, beta: Array, w: Array, near: Array | None = None) -> Array:
    """Return y for the scaled problem, with exact derivatives in A.

    The factors only precondition its equation, so their rounding shrinks with the distance from
    `near`. Without that, a first solve finds such a y.
    """
    given = problem, beta, w
    near = _move(jax.lax.stop_gradient(given), None) if near is None else near
    return implicit(_move, given, jax.lax.stop_gradient(near))


def _move(given: tuple[Problem, Array, Array], y: Array | None) -> Array:
    """Newton's step towards that y. None stands for zero."""
    problem, beta, w = given
    A, spectrum = problem.scaling.scale(problem.A), jax.lax.stop_gradient(problem.scaling.spectrum)
    assert spectrum is not None
    Q, curvature = spectrum.rotation, jax.lax.stop_gradient(beta) * spectrum.values
    x = w if y is None else w + beta * restrict(A.adjoint(y), w)
    r, outside = rotated(spectrum, times(problem.b, problem.scaling.rows) - A.apply(x))
    r += 0 if y is None else curvature * Q.apply(y)
    inside, gain = solve_dual(problem.fidelity, r, curvature, outside)
    new = restrict(Q.adjoint(inside), w) + (0 if outside is None else gain * outside)
    return new if y is None else new - y


def rotated(spectrum: RowSpectrum, b: Array) -> tuple[Array, Array | None]:
    """Return b in the basis Q, and the rest of b if there can be any."""
    Q = spectrum.rotation
    c = Q.apply(b)
    if Q.shape[0] == Q.shape[1] and not spectrum.by_columns:
        return c, None
    # What one projection leaves in the range is the rounding of b, and y would magnify it.
    outside = b - restrict(Q.adjoint(c), b)
    left = Q.apply(outside)
    return c + left, outside - restrict(Q.adjoint(left), b)


def solve_dual(
    fidelity: Fidelity, r: Array, curvature: Array, outside: Array | None
) -> tuple[Array, Array]:
    """`Fidelity.solve_dual`, which for a single curvature is a prox."""
    zero = jnp.zeros_like(curvature, shape=())
    if curvature.ndim == 0:
        step = ratio(1, curvature)
        return fidelity.prox_dual(r * step, step), zero
    curvature = jnp.broadcast_to(curvature, r.shape)
    return fidelity.solve_dual(r, curvature, zero if outside is None else norm(outside))
