"""Proofs that no x meets the constraints."""

import jax.numpy as jnp
from jax import Array

from admjax._numerics import NOISE, epsilon, inner, norm, ratio, restrict
from admjax.certificate.residuals import norm_of_b
from admjax.problem.model import Problem
from admjax.problem.scaling import over, times

# Constraints cannot be met if they need an x this power of 1/eps larger than any seen: 4e8 in
# 64-bit and 6e3 in 32-bit. Rounding in the proof itself allows no more.
FAR_EXPONENT = 0.55


def proves_infeasible(problem: Problem, ray: Array, x: Array, reach: Array, tol: Array) -> Array:
    """Tell whether no x meets the constraint to `tol`·‖b‖. It uses A once.

    By Farkas' lemma: along the `ray` in which y runs off, every such x needs Re(x*A*ray) to reach
    a margin, and the part of A*ray that x can follow is too small to get there.
    """
    b, columns, eps = problem.b, problem.scaling.columns, epsilon(problem.b)
    allowed = problem.fidelity.radius() + jnp.maximum(tol, NOISE * eps) * norm_of_b(problem)
    ray = ray * ratio(1, jnp.max(jnp.abs(ray)))
    z = problem.A.adjoint(ray)
    if problem.regularizer.box is not None:
        reached, endless = problem.regularizer.support(z)
    else:  # Close to zero, the regularizer's domain is the cone of the directions that it allows.
        small = ratio(eps * reach, jnp.max(jnp.abs(z)), 1.0)
        reached, endless = 0 * reach, problem.admit(small * z) / small
    usable = norm(times(endless, columns)) + eps * norm(times(z, columns))
    far = eps**-FAR_EXPONENT * jnp.maximum(norm(over(x, columns)), reach)
    margin = inner(b, ray) - allowed * norm(ray) - reached
    return (margin > far * usable) | (_unreachable(problem) > allowed)


def _unreachable(problem: Problem) -> Array | float:
    """A lower bound on ‖Ax − b‖ over all x, where the range of A is known."""
    if (spectrum := problem.scaling.spectrum) is None:
        return 0.0
    Q, rows = spectrum.rotation, problem.scaling.rows
    b = times(problem.b, rows)
    missed = b - restrict(Q.adjoint(jnp.where(spectrum.values > 0, Q.apply(b), 0)), b)
    if Q.shape[0] == Q.shape[1]:  # With a full rank, Q need not be orthonormal.
        missed *= jnp.any(spectrum.values == 0)
    return ratio(inner(missed, missed), norm(times(missed, rows)))
