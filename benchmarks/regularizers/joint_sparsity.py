"""Channels that share their support: min Σ ‖row of X‖₂ subject to ‖AX − B‖ ≤ the noise."""

from typing import Any

import numpy as np
import scipy.fft
import spgl1
from scipy.sparse.linalg import LinearOperator

import admjax
from admjax import operators as ops
from benchmarks.race import Goal, Race

CHANNELS = 16
# Nonzero rows for each measurement.
SPARSITY = 0.2
NOISE = 0.01

# Each goal's step is spgl1's `dec_tol`, which decides when it moves on to a new subproblem.
EXACT_DCT = [Goal(1e-4, 1e-3, 41, 33), Goal(1e-6, 1e-3, 63, 42)]
NOISY_DCT = [Goal(1e-4, 1e-4, 22, 31), Goal(1e-6, 1e-2, 24, 40)]
NOISY_DENSE = [Goal(1e-4, 1e-4, 27, 33), Goal(1e-6, 1e-4, 33, 42)]


def dense(m: int = 512, n: int = 2048) -> Race:
    """A Gaussian matrix. admjax's time includes whatever it does to factorise it."""
    matrix = np.random.default_rng(1).normal(size=(m, n)) / m**0.5
    return _race(ops.as_operator(matrix), matrix, NOISE, NOISY_DENSE)


def partial_dct(noisy: bool, m: int = 2048, n: int = 8192) -> Race:
    """Random rows of the DCT, which SciPy applies to all channels at once for the peer."""
    rows = np.sort(np.random.default_rng(1).choice(n, m, replace=False))

    def apply(x: np.ndarray) -> np.ndarray:
        return scipy.fft.dct(x, axis=0, norm="ortho")[rows]

    def adjoint(y: np.ndarray) -> np.ndarray:
        full = np.zeros((n, *y.shape[1:]))
        full[rows] = y
        return scipy.fft.idct(full, axis=0, norm="ortho", overwrite_x=True)

    theirs = LinearOperator((m, n), apply, adjoint, apply, np.float64, adjoint)
    level, goals = (NOISE, NOISY_DCT) if noisy else (0.0, EXACT_DCT)
    return _race(ops.partial_dct(n, rows), theirs, level, goals)


def _race(ours: ops.Operator, A: Any, level: float, goals: list[Goal]) -> Race:
    rng, (m, n) = np.random.default_rng(0), A.shape
    planted, count = np.zeros((n, CHANNELS)), int(SPARSITY * m)
    planted[rng.choice(n, count, replace=False)] = rng.normal(size=(count, CHANNELS))
    noise = level * rng.normal(size=(m, CHANNELS))
    b, delta = A @ planted + noise, np.linalg.norm(noise)

    def peer(step: float, count: int) -> np.ndarray:
        options = {"opt_tol": 1e-9, "bp_tol": 1e-9, "dec_tol": step, "iter_lim": count}
        with np.errstate(invalid="ignore"):  # It divides zero rows by their norm, then mends them.
            return spgl1.spg_mmv(A, b, delta, **options)[0]

    return Race(
        (ops.columnwise(ours, CHANNELS), b, admjax.GroupL2(axis=1), admjax.Ball(delta)),
        "spgl1",
        peer,
        goals,
        lambda x: np.linalg.norm(x, axis=1).sum(),
        lambda x: float((np.linalg.norm(A @ x - b) - delta) / np.linalg.norm(b)),
    )
