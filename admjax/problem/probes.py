"""Test with random vectors that a user's regularizer or fidelity is what a certificate assumes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import NOISE, epsilon, inner, noise, norm, ratio
from admjax.operators.linear_map import merge_faults
from admjax.problem.fidelities.repeated import Repeated
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Convex, project
from admjax.problem.model import Problem

# A prox may miss its slope by this share, as one that is found by an iteration does.
SLACK = 0.05


def function_faults(problem: Problem, size: Array) -> dict[str, Array]:
    """Map each complaint about a user's function to whether it applies. `size` is about ‖x‖."""
    F, b, h = problem.fidelity, problem.b, problem.regularizer
    F = F.function if isinstance(F, Repeated) else F
    found: list[tuple[Any, ...]] = [(F, b.shape, b.dtype, norm(problem.trimmed().b))]
    for g, shape in [
        (h, h.shape or problem.A.in_shape),
        *((g, W.out_shape) for W, g in problem.analyses),
    ]:
        found += [(g.function, shape, size.dtype if g.real else b.dtype, size)] * g.has_value
    return merge_faults(
        [
            _probe(
                *jax.lax.stop_gradient((f, noise(shape, dtype) * jnp.where(length > 0, length, 1)))
            )
            for f, shape, dtype, length in found
            if not type(f).__module__.startswith("admjax.")
        ]
    )


def _probe(f: Convex, x: Array) -> dict[str, Array]:
    """Each prox gives a subgradient, which must bound the value at another from below."""
    name, x = type(f).__name__, x / x.size**0.5
    inside = project(f, x)
    typical = ratio(inner(inside, inside), jnp.abs(f.value(inside)), 1.0)
    steps, gains = jnp.array([[0.1, 0.1, 0.4, 0.4], [1, 1.1, 1, 1.1]], typical.dtype)

    def sample(pair: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        step, start = pair[0] * jnp.where(typical > 0, typical, 1), pair[1] * x
        u = f.prox(start, step).astype(x.dtype)
        return u, (start - u) / step, f.value(u)

    us, slopes, values = jax.lax.map(sample, (steps, gains))
    others = jnp.array([1, 0, 3, 2])
    rises, least = values[others] - values, jax.vmap(inner)(slopes, us[others] - us)
    rounding = NOISE * epsilon(x) * (jnp.max(jnp.abs(values)) + ratio(inner(x, x), steps * typical))
    misfit = least - rises > SLACK * (jnp.abs(least) + jnp.abs(rises)) + rounding
    may_move = isinstance(f, Fidelity) and type(f).given is not Fidelity.given
    remedy = (
        "For a loss such as the logistic, which depends on b, define `given`."
        if isinstance(f, Fidelity)
        else "Subtract any constant, and move any centre into b."
    )
    offset = (not may_move) & (jnp.abs(f.value(0 * x)) > jnp.min(rounding))
    return {
        f"{name}.value must be zero at zero, and nowhere negative. {remedy}": offset
        | jnp.any(values < -rounding),
        f"{name}.prox does not fit its `value`. prox(x, step) must return the u that minimises "
        "step·value(u) + ‖u − x‖²/2, for a convex function. Check its factors.": jnp.any(misfit),
    }
