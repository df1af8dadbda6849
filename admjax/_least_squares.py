"""Conjugate gradients, plain and for least squares (CGLS), on a map known by its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._numerics import inner, norm, ratio, root

# Thirty columns with a condition number of thousands take a few hundred steps in 32-bit.
MAX_STEPS = 1000


class Fit(NamedTuple):
    """u, the norm of its residual, the steps taken, and whether no step could lower that norm."""

    u: Any
    residual: Array
    steps: Array
    stationary: Array


def conjugate_gradients(
    product: Callable[[Array], Array], rhs: Array, accuracy: float
) -> tuple[Array, Array]:
    """Solve a positive definite system to this relative residual, and count the products."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, u, r, direction, before = carry
        image = product(direction)
        length = ratio(before, inner(direction, image))
        u, r = u + length * direction, r - length * image
        energy = inner(r, r)
        return count + 1, u, r, r + ratio(energy, before) * direction, energy

    r = rhs * ratio(1, norm(rhs))
    first: tuple[Array, ...] = jnp.int32(0), jnp.zeros_like(r), r, r, inner(r, r)
    count, u, *_ = while_loop(lambda c: (c[0] < MAX_STEPS) & (c[4] > accuracy**2), step, first)
    return norm(rhs) * u, count


def conjugate_residuals(
    product: Callable[[Array], Array], rhs: Array, accuracy: Array, max_steps: int, flat: float
) -> Fit:
    """Minimise the residual of a semidefinite system, whose norm is about 1.

    It stops at this relative `accuracy`, or where the map takes the residual to `flat` times its
    length. Unlike conjugate gradients, it stays bounded if the system has no solution.
    """

    def going(carry: tuple[Array, ...]) -> Array:
        count, _, r, _, _, _, slope = carry
        return (count < max_steps) & (inner(r, r) > accuracy**2) & (slope > flat**2)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, u, r, direction, image, before, _ = carry
        bend = product(r)
        curve, slope = inner(r, bend), ratio(inner(bend, bend), inner(r, r))
        momentum = ratio(curve, before)
        direction, image = r + momentum * direction, bend + momentum * image
        length = ratio(inner(r, image), inner(image, image)) * (slope > flat**2)
        return count + 1, u + length * direction, r - length * image, direction, image, curve, slope

    peak = jnp.max(jnp.abs(rhs))  # Its squares could overflow, or vanish.
    size = peak * norm(rhs * ratio(1, peak))
    zero, one = jnp.zeros_like(rhs), jnp.ones_like(size)
    first: tuple[Array, ...] = jnp.int32(0), zero, rhs * ratio(1, size), zero, zero, one, one
    count, u, r, *_, slope = while_loop(going, step, first)
    return Fit(size * u, norm(r), count, slope <= flat**2)


def cgls(
    apply: Callable[[Any], Array],
    adjoint: Callable[[Array], Any],
    rhs: Array,
    accuracy: Array | float,
    max_steps: Array | int,
    flat: float,
    weigh: Callable[[Array], Array] = lambda r: r,
) -> Fit:
    """Find the least u that minimises ‖apply(u) − rhs‖, in the norm √⟨r, weigh(r)⟩.

    It stops at a residual of `accuracy`, or where the slope is `flat` times the residual. For
    that the map should have a norm of about 1. A step takes one product each way.
    """
    weighted = weigh(rhs)
    size = root(inner(rhs, weighted))

    def going(carry: tuple[Any, ...]) -> Array:
        count, _, _, _, _, slope, energy = carry
        unsolved = size * root(jnp.abs(energy)) > accuracy
        return (count < max_steps) & unsolved & (slope > flat**2 * energy)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, u, r, weighted, direction, before, energy = carry
        descent = adjoint(weighted)
        slope = sum(inner(part, part) for part in jax.tree.leaves(descent))
        direction = jax.tree.map(lambda a, d: a + ratio(slope, before) * d, descent, direction)
        image = apply(direction)
        weighted_image = weigh(image)
        length = ratio(inner(weighted, image), inner(image, weighted_image))
        length *= slope > flat**2 * energy
        u = jax.tree.map(lambda a, d: a + length * d, u, direction)
        r, weighted = r - length * image, weighted - length * weighted_image
        return count + 1, u, r, weighted, direction, slope, inner(r, weighted)

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(adjoint, rhs))
    unit, one = ratio(1, size), jnp.ones_like(size)
    first: tuple[Any, ...] = jnp.int32(0), zero, unit * rhs, unit * weighted, zero, one, one
    count, u, _, _, _, slope, energy = while_loop(going, step, first)
    u = jax.tree.map(lambda a: size * a, u)
    return Fit(u, size * root(jnp.abs(energy)), count, slope <= flat**2 * energy)
