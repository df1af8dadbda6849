"""The paper's problems and methods, in admjax's terms."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admjax
from admjax import operators as ops
from admjax.methods.base import Method
from benchmarks.hadamard import Instance

# Section 4's noise level, and the mu and the tolerance that go with it.
SIGMA = 1e-3
MU = 1e-4
NOISY_TOL = 5e-4

METHODS: dict[str, Callable[..., Method]] = {
    "PADM": admjax.PADM,
    "DADM": admjax.DADM,
    "Accelerated": admjax.Accelerated,
}


def hadamard_operator(instance: Instance) -> ops.Operator:
    """The instance's A."""
    return ops.partial_wht(instance.x.size, instance.rows, instance.perm)


def ideal_ball(instance: Instance) -> admjax.Ball:
    """The constraint whose delta is the norm of the noise."""
    return admjax.Ball(np.linalg.norm(instance.noise))


def gaussian_rows(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    """Draw a Gaussian matrix, and make its rows orthonormal: DADM's y-step is then exact."""
    return np.linalg.qr(rng.standard_normal((n, m)))[0].T


def white_noise(rng: np.random.Generator, b: np.ndarray, decibels: float) -> np.ndarray:
    """Draw noise for b at a signal-to-noise ratio, as section 3 defines it."""
    noise = rng.standard_normal(b.size)
    return noise * np.linalg.norm(b - b.mean()) / np.linalg.norm(noise) * 10 ** (-decibels / 20)


def relative_error(x: Any, truth: Any) -> Any:
    """The paper's RelErr along the last axis, as a fraction."""
    return (((x - truth) ** 2).sum(-1) / (truth**2).sum(-1)) ** 0.5


def trace(
    method: Method, problem: admjax.Problem, steps: int, measure: Callable[[Any, Any], Any]
) -> Array:
    """Return the numbers `measure(before, after)` of every step, one row for each number."""

    def step(before: Any, _: None) -> tuple[Any, Array]:
        after = method.step(problem, before)
        return after, jnp.stack(measure(before, after))

    return jax.lax.scan(step, method.init(problem), length=steps)[1].T
