"""The rule that adapts a penalty: match it to how far the two sides have moved."""

import jax.numpy as jnp
from jax import Array

from admjax._numerics import NOISE, epsilon, inner, ratio
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Convex

# The most that one rebalancing may change a penalty, so that one odd measurement does no harm.
MAX_FACTOR = 4.0
# A step of this share of the typical threshold measures a slope, and is still clear of rounding.
PROBE = 1e-3


def blurred(move: Array, size: Array) -> Array:
    """The length of a move, counted as no less than the rounding of an iterate of this size.

    Each side carries the other's rounding, times or over the penalty. So once the moves are only
    noise, their ratio leads to the penalty at which neither side swamps the other.
    """
    return move + NOISE * epsilon(move) * size


def rebalanced(penalty: Array, numerator: Array, denominator: Array) -> Array:
    """Move `penalty` towards numerator / denominator. If both are zero, keep it."""
    factor = ratio(numerator, penalty * denominator, jnp.where(numerator > 0, MAX_FACTOR, 1))
    return penalty * jnp.clip(factor, 1 / MAX_FACTOR, MAX_FACTOR)


def typical_threshold(f: Convex, x: Array, fidelity: Fidelity, stiffness: Array) -> Array:
    """The step at which the prox of f takes away about as much as a typical entry of x.

    If f charges nothing, it is the step that suits the fidelity, where A*A is about `stiffness`.
    """
    energy, mu = inner(x, x), fidelity.dual_curvature()
    free = (
        energy / x.size if mu is None else jnp.where(mu > 0, ratio(mu, stiffness), energy / x.size)
    )
    threshold = ratio(energy, f.value(x), free)
    return jnp.where(threshold > 0, threshold, 1)
