"""The x that the user gets, which must be rounded once its offset has been added back."""

import jax.numpy as jnp
from jax import Array

from admjax._least_squares import cgls
from admjax._numerics import epsilon, magnitude, ratio
from admjax.certificate.free import FIT_STEPS, column_lengths, moves_bounds
from admjax.problem.model import Problem

# An entry can make up for the rounding of another if its part of Ax is at most this share as long.
FINER = 0.1


def as_stored(problem: Problem, x: Array, offset: Array | None) -> tuple[Array, Array | int]:
    """Return x + `offset` in floating point, as well as it can be held, and the uses of A."""
    F, whole = problem.fidelity, x if offset is None else x + offset
    calls: Array | int = 0
    if offset is not None and not (F.isotropic or F.smooth or problem.analyses):
        whole, calls = _compensated(problem, whole, x - (whole - offset))
    # Between bounds, adding the offset may have rounded x past one.
    return problem.storable(problem.admit(whole) if moves_bounds(problem) else whole), calls


def _compensated(problem: Problem, x: Array, lost: Array) -> tuple[Array, Array]:
    """Fit what rounding has `lost` with the small nonzeros. At a corner, F charges it in full."""
    A, (lengths, calls) = problem.A, column_lengths(problem)
    parts = lengths * magnitude(x)
    scale = ratio((parts > 0) & (parts < FINER * jnp.max(parts * (lost != 0))), lengths)
    maps = (lambda u: A.apply(scale * u)), (lambda r: scale * A.adjoint(r))
    fit = cgls(*maps, A.apply(lost), 0.0, FIT_STEPS, epsilon(x) ** 0.5)
    return problem.admit(x + scale * fit.u), calls + 2 * fit.steps + 1
