"""Solve one random problem with default settings, and measure its true error."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

import admjax
from admjax import Status
from benchmarks.sweep import fitting, raw, regression, sensing
from benchmarks.sweep.trial import Kind, Trial

TOL = {64: 1e-6, 32: 1e-4}
# The independent solver's own error, which cannot be held against admjax.
REFERENCE_ERROR = 1e-7
# Where the reference fails or disagrees, it is asked again from zero and in other units.
ATTEMPTS = {}, {"share": 0.0}, {"zoom": 1e-3}, {"zoom": 1e3}
# The standardised coefficients of a table that converged should be right to this share.
DRIFT = 1e-2
# One run in this many is cut short, at 8 to 100 iterations.
CUT_EVERY = 5

FAMILIES = fitting.FAMILIES | dict.fromkeys(["sensing", "uncopied"], sensing.random_problem)
FAMILIES["regression"] = regression.random_problem
FAMILIES |= dict.fromkeys(["raw", "robust", "sums"], raw.random_problem)
KINDS = [
    Kind(family, model, bits, variant)
    for module in (fitting, sensing, regression, raw)
    for family, model, variant in module.VARIANTS
    for bits in (32, 64)
]


class Result(NamedTuple):
    """How one problem went. `error` is NaN where the independent solver gave no answer.

    For a raw table, `drift` is the error of its coefficients, and `misplaced` counts wrong zeros.
    """

    kind: Kind
    seed: int
    cut: bool
    status: Status
    iterations: int
    gap: float
    error: float
    infeasibility: float
    drift: float
    misplaced: int

    @property
    def inaccurate(self) -> bool:
        """Whether it converged with coefficients or a support that are wrong."""
        return self.status == Status.CONVERGED and (self.drift > DRIFT or self.misplaced > 0)

    @property
    def false(self) -> bool:
        """Whether it claims what is not so: convergence, a gap, or that no x is feasible."""
        worst = np.fmax(self.error, self.infeasibility) - REFERENCE_ERROR
        if self.status == Status.CONVERGED and worst > TOL[self.kind.bits]:
            return True
        return self.error > self.gap + REFERENCE_ERROR or self.status >= Status.INFEASIBLE


def draw(kind: Kind, seed: int) -> tuple[Trial, dict[str, int]]:
    """Return a problem, and the limit on its iterations if it is to be cut short."""
    rng = np.random.default_rng([seed, *repr(kind).encode()])
    trial = FAMILIES[kind.family](kind, rng)
    return trial, {} if (seed + 1) % CUT_EVERY else {"max_iter": int(rng.integers(8, 101))}


def check_all(seeds: range, kind: Kind) -> list[Result]:
    """Check problems of one kind, in a process that may be new, and drop their compiled solver."""
    jax.config.update("jax_enable_x64", True)
    results = [check(kind, seed) for seed in seeds]
    jax.clear_caches()
    return results


def check(kind: Kind, seed: int) -> Result:
    """The error is the distance from the optimum, relative to the larger of it and the cost."""
    trial, limit = draw(kind, seed)
    with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
        solution = trial.solve(**limit)
    x = trial.unknowns(solution)
    cost, infeasibility, error = trial.cost(x), trial.infeasibility(x), np.nan
    for attempt in ATTEMPTS:
        optimum = trial.optimum(x, **attempt)
        if not infeasibility:  # x attains its cost, so the optimum is no higher.
            optimum = np.minimum(optimum, cost)
        # A cost of zero, at an x that fits to rounding, has no relative error.
        exact = not cost and infeasibility <= 4 * np.finfo(solution.x.dtype).eps
        found = 0.0 if exact else abs(cost - optimum) / np.maximum(cost, optimum)
        # A lower cost that is attained settles it. A constrained optimum is only a solver's word.
        error = np.fmin(error, found)
        if error <= solution.gap or (trial.model in ("lasso", "l1l1") and not np.isnan(error)):
            break
    status, count = Status(int(solution.status)), int(solution.iterations)
    figures = float(solution.gap), float(error), float(infeasibility)
    return Result(kind, seed, bool(limit), status, count, *figures, *trial.coefficients(x))
