"""Robust PCA: min ‖X‖* + ‖X − B‖₁/√n, for a B of low rank with some entries corrupted."""

import numpy as np
import pyproximal
from pyproximal.optimization.primal import DouglasRachfordSplitting

import admjax
from admjax import operators as ops
from benchmarks.race import Goal, Race

# The peer's relaxation. At 1 it is PyProximal's ADMM.
RELAXATION = 1.35


def robust_pca(n: int = 500, rank: int = 25, corrupted: float = 0.05) -> Race:
    """Entries have variance 1, and the errors are uniform up to ±10."""
    rng, nu = np.random.default_rng(0), n**0.5
    b = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, n)) / rank**0.5
    b += np.where(rng.random((n, n)) < corrupted, rng.uniform(-10, 10, (n, n)), 0)

    def peer(tau: float, count: int) -> np.ndarray:
        nuclear, misfit = pyproximal.Nuclear((n, n)), pyproximal.L1(1 / nu, g=b.ravel())
        x, _ = DouglasRachfordSplitting(misfit, nuclear, np.zeros(n * n), tau, RELAXATION, count)
        return x.reshape(n, n)

    return Race(
        (ops.Identity((n, n)), b, admjax.Nuclear(), admjax.Absolute(nu)),
        "PyProximal",
        peer,
        [Goal(1e-4, 8.5, 16, 22), Goal(1e-6, 2.2, 47, 38)],
        lambda x: np.linalg.norm(x, "nuc") + np.abs(x - b).sum() / nu,
    )
