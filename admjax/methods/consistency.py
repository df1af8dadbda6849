"""ADMM's x-step: minimise fidelity(b − Ax) + ρ/2·‖x − w‖², which is solved by x = w + A*y/ρ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import uniform
from admjax._numerics import FLOOR, epsilon, inner, norm, ratio, restrict, root
from admjax.methods import dual_step
from admjax.operators import Diagonal, Operator
from admjax.operators.base import RowSpectrum
from admjax.operators.differentiable import solve_damped
from admjax.operators.norm import estimate_norm
from admjax.problem.model import Problem
from admjax.problem.scaling import Scaling, above_rounding, from_spectrum


class Correction(NamedTuple):
    """d = x − w, and the dual variable y."""

    d: Array
    y: Array


def find_structure(problem: Problem) -> Scaling:
    """Diagonalise A A* where that makes the step exact. Gradient steps need ‖A‖ instead."""
    A, fidelity = problem.A, problem.fidelity
    spectrum = _spectrum(A) if fidelity.isotropic or A.row_gain() is not None else None
    if spectrum is not None:
        return from_spectrum(spectrum, problem.b)
    if fidelity.dual_curvature() is not None:
        return Scaling()
    size, calls = estimate_norm(A, problem.b.dtype)
    return Scaling(norm=size, calls=calls)


def _spectrum(A: Operator) -> RowSpectrum | None:
    """A A* is diagonalised by A T* Λ^(−1/2), if A*A = T* Λ T."""
    if (rows := A.row_spectrum()) is not None or (columns := A.column_spectrum()) is None:
        return rows
    T = columns.basis
    values = above_rounding(jnp.broadcast_to(columns.values, T.out_shape))
    rotation = Diagonal(ratio(1, root(values))) @ T @ A.H
    return RowSpectrum(rotation, Diagonal(root(values)) @ T, values, by_columns=True)


def correct(problem: Problem, w: Array, rho: Array, last: Correction, steps: int) -> Correction:
    """Solve exactly if a spectrum is known, and else take `steps` from the `last` correction."""
    if problem.scaling.spectrum is not None:
        return _exact(problem, w, rho, last.y)
    if (mu := problem.fidelity.dual_curvature()) is not None:
        return _conjugate_gradients(problem, w, rho, mu * rho, last, steps)
    return _proximal_gradients(problem, w, rho, last, steps)


def calls(problem: Problem, steps: int) -> int:
    """The uses of A in `correct`. A rotation that was built from A uses it too."""
    if (spectrum := problem.scaling.spectrum) is None:
        return 2 * steps + (1 if problem.fidelity.dual_curvature() is None else 2)
    if spectrum.values.ndim == 0:
        return 2
    return 9 if spectrum.by_columns else 3


def _exact(problem: Problem, w: Array, rho: Array, y: Array) -> Correction:
    assert problem.scaling.spectrum is not None
    A, b, fidelity, spectrum = problem.A, problem.b, problem.fidelity, problem.scaling.spectrum
    Q, B, values = spectrum.rotation, spectrum.rotated, spectrum.values
    if values.ndim == 0:
        y, _ = dual_step.solve_dual(fidelity, b - A.apply(w), values / rho, None)
    elif problem.scaling.unrolled and (mu := fidelity.dual_curvature()) is not None:
        # A network has no use for y, nor for a fixed point that is free of the factors' rounding.
        d = B.adjoint(solve_damped(B, values, mu * rho, Q.apply(b) - B.apply(w)))
        return Correction(restrict(d, w), y)
    else:
        y = dual_step.solve(problem, 1 / rho, w, y)
    return Correction(restrict(A.adjoint(y), w) / rho, y)


def _conjugate_gradients(
    problem: Problem, w: Array, rho: Array, ridge: Array, last: Correction, steps: int
) -> Correction:
    """Solve (A*A + ridge) d = A*(b − Aw).

    From the last d, and not the last x, the error stays in the range of A*, where the steps can
    remove it however small the ridge is. Each direction p is A*q, which gives the move of y.
    """
    A, (d, y) = problem.A, last
    r = problem.b - A.apply(w + d)
    s = A.adjoint(r) - ridge * d
    # The steps are those for a residual of length 1, whose squares neither vanish nor overflow.
    size = jax.lax.stop_gradient(norm(s))
    s, g = s * ratio(1, size), (r - ridge / rho * y) * ratio(1, size)

    def step(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        dd, dy, s, g, p, q = carry
        Ap, energy = A.apply(p), inner(s, s)
        image, going = A.adjoint(Ap) + ridge * p, energy > (FLOOR * epsilon(s)) ** 2
        alpha = going * ratio(energy, jnp.where(going, inner(p, image), 1))
        s, g = s - alpha * image, g - alpha * (Ap + ridge * q)
        beta = going * ratio(inner(s, s), jnp.where(going, energy, 1))
        return uniform((dd + alpha * p, dy + alpha * q, s, g, s + beta * p, g + beta * q)), None

    first: tuple[Array, ...] = uniform((jnp.zeros_like(s), jnp.zeros_like(g), s, g, s, g))
    (dd, dy, s, g, _, _), _ = jax.lax.scan(step, first, length=steps)
    # The steps hardly move y outside the range of A. Once most of g lies there, remove it.
    dy += g * jnp.where(ridge * inner(g, g) > inner(s, s), ratio(1, ridge), 0)
    return Correction(d + size * dd, y + rho * size * dy)


def _proximal_gradients(
    problem: Problem, w: Array, rho: Array, last: Correction, steps: int
) -> Correction:
    """Descend on the dual problem, for a fidelity that is not quadratic."""
    A, size = problem.A, problem.scaling.norm
    if size is None:
        raise ValueError("ADMM needs a prepared problem: problem = method.prepare(problem).")
    length = rho * ratio(1, size**2, 1.0)

    def step(now: Correction, _: None) -> tuple[Correction, None]:
        y = problem.fidelity.prox_dual(now.y + length * (problem.b - A.apply(w + now.d)), length)
        return uniform(Correction(A.adjoint(y) / rho, y)), None

    first = Correction(A.adjoint(last.y) / rho, last.y)
    return jax.lax.scan(step, uniform((first, w))[0], length=steps)[0]
