"""What the lasso races share: their problems, their accuracy, and the fastest peer."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import admjax
from benchmarks.timing import TOLERANCES, best_time, cheapest, timed

ACCURACY = 1e-6
OURS = "admjax s", "32-bit s", "first call s"


def problems(m: int, n: int, count: int, share: float = 0.1) -> tuple[np.ndarray, ...]:
    """Return A with unit columns, and `count` rows of clean and of noisy (40 dB) measurements."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    A /= np.linalg.norm(A, axis=0)
    clean = rng.standard_normal((count, n)) * (rng.random((count, n)) < share) @ A.T
    return A, clean, noisy(clean, rng)


def noisy(clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add noise at 40 dB to each row."""
    level = 0.01 * np.linalg.norm(clean, axis=-1, keepdims=True) / clean.shape[-1] ** 0.5
    return clean + level * rng.standard_normal(clean.shape)


class Lasso:
    """A lasso, a batch or a path, with the objective that counts as having solved it.

    Consecutive entries form groups of `size`.
    """

    def __init__(
        self, solver: Callable[..., admjax.Solution], A: Any, b: Any, mu: Any, size: int = 1
    ) -> None:
        self.solver, self.data, self.size = solver, (A, b, mu), size
        self.first, _ = timed(lambda: solver(A, b, mu, tol=ACCURACY))
        solution = solver(A, b, mu, tol=ACCURACY / 100)
        self.target = np.asarray(solution.objective * (1 - solution.gap)) * (1 + ACCURACY)

    def accurate(self, x: Any, members: Any = ...) -> bool:
        """Whether x reaches the target, for all of `members`."""
        (A, b, mu), x = self.data, np.asarray(x)
        r = x @ A.T - b[members]
        penalty = np.linalg.norm(x.reshape(*x.shape[:-1], -1, self.size), axis=-1).sum(-1)
        objective = penalty + np.sum(r**2, -1) / (2 * np.asarray(mu)[members])
        return bool(np.all(objective <= self.target[members]))

    def ours(self) -> tuple[float, ...]:
        """Seconds to be accurate and prove it, in 32-bit at its own `tol`, and for a first call."""
        solve, narrow = self.solver, [array.astype(np.float32) for array in self.data]
        solve(*narrow)

        def proved(solution: admjax.Solution) -> bool:
            return solution.converged.all() and self.accurate(solution.x)

        seconds, _ = cheapest(lambda tol: solve(*self.data, tol=tol), [ACCURACY], proved, 1)
        return seconds, best_time(lambda: solve(*narrow)), self.first


def fastest(peers: Any, data: Any, accurate: Any, limit: float = np.inf) -> tuple[Any, ...]:
    """The seconds, name and tolerance of the fastest peer, or `limit` if none is done by then."""
    best = limit, "none so soon", 0.0
    for name, peer in peers.items():
        with warnings.catch_warnings(action="ignore"):
            run = functools.partial(peer, *data)
            run(1e3)  # Compiles skglm.
            seconds, tol = cheapest(run, TOLERANCES, accurate, 0.5, best[0])
        best = min(best, (seconds, name, tol or 0.0))
    return best
