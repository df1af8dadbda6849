"""The paper's n = 8192 Walsh–Hadamard problems, against spgl1 with a numba transform."""

from typing import Any

import numpy as np

import admjax
from benchmarks import hadamard, spgl1_peer
from benchmarks.speed.plot import Ratios
from benchmarks.timing import TOLERANCES, best_time, cheapest, geometric_mean, table, timed

ACCURACY, NOISE, SEEDS = 1e-5, 1e-3, 3


def race(problem: hadamard.Instance) -> tuple[float, ...]:
    """Seconds for spgl1, admjax, admjax in 32-bit, and a first call."""
    A = admjax.operators.partial_wht(problem.x.size, problem.rows, problem.perm)
    L, b, delta = hadamard.linear_operator(problem), problem.b, np.linalg.norm(problem.noise)

    def ours(tol: float | None, b: np.ndarray = b) -> admjax.Solution:
        return admjax.bpdn(A, b, delta, tol=tol) if delta else admjax.basis_pursuit(A, b, tol=tol)

    def theirs(tol: float) -> np.ndarray:
        return spgl1_peer.solve(L, b, delta, tol)

    def accurate(x: Any) -> bool:
        feasible = np.linalg.norm(L @ np.asarray(x) - b) <= delta + ACCURACY * np.linalg.norm(b)
        return feasible and abs(np.abs(x).sum() / optimum - 1) <= ACCURACY

    first, _ = timed(lambda: ours(ACCURACY))
    optimum, narrow = float(ours(1e-9).objective), b.astype(np.float32)
    ours(None, narrow)
    return (
        cheapest(theirs, TOLERANCES, accurate, 0.3)[0],
        cheapest(lambda tol: ours(tol).x, [ACCURACY], accurate, 0.4)[0],
        best_time(lambda: ours(None, narrow), 0.1),
        first,
    )


def main() -> Ratios:
    """Print the mean times of each cell, over the problems on which spgl1 gets there."""
    rows, missed = [], 0
    for model, sigma in ("BP", 0), ("BPδ", NOISE):
        for cell in hadamard.CELLS[:5]:
            runs = np.array([race(hadamard.problem(*cell, sigma, seed)) for seed in range(SEEDS)])
            reached = runs[np.isfinite(runs[:, 0])]
            missed += SEEDS - len(reached)
            peer, ours, narrow = (1e3 * geometric_mean(t) for t in reached.T[:3])
            rows.append((model, *cell, peer, ours, narrow, runs[0, 3], peer / ours))
    header = "spgl1 ms", "admjax ms", "32-bit ms", "first call s"
    table(("model", "m/n", "k/m", *header, "ratio"), rows)
    ratios = [row[-1] for row in rows]
    print(f"\nMean {geometric_mean(ratios):.1f}×. spgl1 never got there on {missed}.")
    return {"Walsh–Hadamard, against spgl1": ratios}
