"""Raw tables with an intercept, sample weights, missing values, outliers and an elastic net."""

import dataclasses
import itertools
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

import admjax
from benchmarks.sweep import fitting
from benchmarks.sweep.fitting import NOISY, TALL, WIDE
from benchmarks.sweep.trial import FIDELITIES, Kind, Trial

OF_LASSO = "huber", "ridge", "held", "sparse", "huber, ridge", "huber, held, sparse"
VARIANTS: list[tuple[str, str, tuple[Any, ...]]] = [
    *(("regression", m, (s, "plain")) for m, s in itertools.product(NOISY, (TALL, WIDE))),
    ("regression", "basis_pursuit", (WIDE, "plain")),
    *(("regression", "lasso", v) for v in itertools.product((TALL, WIDE), OF_LASSO)),
    *(("regression", "l1l1", (shape, "ridge")) for shape in (TALL, WIDE)),
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Regression(Trial):
    """`matrix` and `b` are weighted, and the intercept is the last unknown. admjax gets `raw` b.

    Only the entries that are `kept` may be nonzero.
    """

    raw: np.ndarray
    fidelity: admjax.Fidelity
    kept: np.ndarray
    weights: np.ndarray
    ridge: float

    def solve(self, **options: Any) -> admjax.Solution:
        given = self.A, self.raw, self.regularizer, self.fidelity
        return admjax.solve(*given, **self.options, **options)

    def unknowns(self, solution: admjax.Solution) -> np.ndarray:
        x = np.float64(solution.x)
        assert not x[~self.kept].any()
        return np.r_[x[self.kept], np.float64(solution.intercept)]

    def scaled_penalty(self, x: Any, unit: float) -> Any:
        return _penalty(self.weights / unit, self.ridge / unit, x)


def _penalty(weights: np.ndarray, ridge: float, x: Any) -> Any:
    norm = cp.norm1(cp.multiply(weights, x[:-1]))
    return norm + cp.sum_squares(ridge**0.5 * x[:-1]) / 2 if ridge else norm


def random_problem(kind: Kind, rng: np.random.Generator) -> Trial:
    """Take a table of `fitting`, whose first column is constant, and let the solver fit that."""
    (shape, variant), dtype = kind.variant, f"float{kind.bits}"
    base = fitting.table(kind._replace(family="table", variant=(shape, True)), rng)
    (m, n), raw, parameter = shape, base.b.copy(), base.parameter
    w = rng.choice([np.ones(m), rng.integers(0, 4, m), 10 ** rng.uniform(-2, 2, m)]).astype(dtype)
    weights, kept = np.r_[1, base.regularizer.weights[1:]], np.ones(n, bool)
    if "held" in variant:
        kept = (rng.random(n) < 0.7) | (weights == 0)
    if "huber" in variant:
        raw += (5 * rng.standard_normal(m) * (rng.random(m) < 0.1)).astype(dtype)
    if kind.model == "bpdn":
        parameter = float(w.dtype.type(parameter * w.max() ** 0.5))

    size = np.abs(raw - raw.mean()).mean() / np.median(np.std(base.matrix, 0))
    ridge = float(w.dtype.type(10 ** rng.uniform(-6, 3) / size)) * ("ridge" in variant)
    regularizer = admjax.L1(np.where(kept, weights, np.inf))
    threshold = float(w.dtype.type(10 ** rng.uniform(-2, 1)))
    rows = np.float64(w[w > 0]) ** (1 if kind.model == "l1l1" else 0.5)
    fidelity = FIDELITIES[kind.model](parameter)
    return Regression(
        scipy.sparse.csr_array(base.A) if "sparse" in variant else base.A,
        rows[:, None] * np.c_[base.matrix[:, kept], np.ones(m)][w > 0],
        rows * raw[w > 0],
        regularizer + ridge * admjax.Ridge() if ridge else regularizer,
        lambda x: _penalty(weights[kept], ridge, x),
        kind.model,
        parameter,
        options={"intercept": True, "sample_weight": w},
        thresholds=rows * threshold if "huber" in variant else None,
        raw=np.where(w > 0, raw, np.nan),
        fidelity=admjax.Huber(parameter, threshold) if "huber" in variant else fidelity,
        kept=kept,
        weights=weights[kept],
        ridge=ridge,
    )
