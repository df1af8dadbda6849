"""TV tomography of a 128×128 phantom from 60 views, against Chambolle and Pock's method."""

import jax
import jax.numpy as jnp
import numpy as np
import skimage
from jax import Array

import admjax
from admjax import operators as ops
from admjax.operators.norm import estimate_norm
from benchmarks.imaging.total_variation import add_noise, variation
from benchmarks.race import Goal, Race

SHAPE, VIEWS = (128, 128), 60
# The noise, where a ray sums to 33 at most; mu; the peer's best dual step for TV; and its goal,
# whose step is the dual one for the views.
SETTINGS = {
    "noisy": (0.3, 1.0, 30.0, Goal(1e-3, 0.065, 138, 16)),
    "clean": (0.05, 0.05, 45.0, Goal(1e-3, 0.32, 320, 38)),
}


def sparse_views(setting: str, dtype: str) -> Race:
    """The peer is compiled, uses the same operator and start, and is told the operator's norm."""
    noise, mu, sigma_v, goal = SETTINGS[setting]
    A = ops.Radon(SHAPE, np.linspace(0, np.pi, VIEWS, endpoint=False, dtype=dtype))
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), SHAPE)
    b, D = add_noise(np.asarray(A @ phantom), noise, dtype), ops.Differences(SHAPE)
    gain = float(estimate_norm(A, float)[0]) ** 2

    @jax.jit
    def peer(A: ops.Operator, b: Array, sigma_y: float, count: int) -> Array:
        tau = 1 / (sigma_y * gain + 8 * sigma_v)

        def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, ahead, y, v = state
            y = (y + sigma_y * (A @ ahead - b)) / (1 + sigma_y * mu)
            v += sigma_v * (D @ ahead)
            v /= jnp.maximum(jnp.hypot(*v), 1)
            move = tau * (A.H @ y + D.H @ v)
            return x - move, x - 2 * move, y, v

        x = A.H @ b
        x *= jnp.sum(x**2) / jnp.sum((A @ x) ** 2)
        return jax.lax.fori_loop(0, count, step, (x, x, 0 * b, 0 * (D @ x)))[0]

    return Race(
        (A, b, admjax.TV(), admjax.Squares(mu)),
        "Chambolle–Pock",
        lambda step, count: np.asarray(peer(A, b, step, count)),
        [goal],
        lambda x: variation(x) + float(np.sum((A @ x - b) ** 2)) / (2 * mu),
    )
