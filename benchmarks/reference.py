"""Independent solvers, for checking admjax: Clarabel and SCS by CVXPY, and HiGHS by SciPy."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.optimize

import admjax

MODELS = ("basis_pursuit", "bpdn", "lasso", "l1l1")
# Clarabel gives up short of its tolerance on some degenerate problems, which SCS then solves.
ATTEMPTS = [
    *(
        (cp.CLARABEL, {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol})
        for tol in (1e-11, 1e-9, 1e-8)
    ),
    (cp.SCS, {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 20_000}),
]


@dataclass(frozen=True)
class Case:
    """One of the eight ℓ1 models, with A as a plain matrix. `parameter` is delta, mu or nu."""

    model: str
    A: np.ndarray
    b: np.ndarray
    parameter: float = 0.0
    weights: np.ndarray | None = None
    nonneg: bool = False
    real: bool = False

    def solve(self, A: Any = None, **options: Any) -> admjax.Solution:
        """Solve with admjax, through the operator `A` if one is given for the matrix."""
        parameter = () if self.model == "basis_pursuit" else (self.parameter,)
        options |= {"weights": self.weights, "nonneg": self.nonneg, "real": self.real}
        return getattr(admjax, self.model)(
            self.A if A is None else A, self.b, *parameter, **options
        )

    def objective(self, x: Any) -> float:
        """The objective at x, in 64-bit."""
        x, r = np.asarray(x) * np.float64(1), self._residual(x)
        value = np.sum(np.abs(x) * (1 if self.weights is None else self.weights))
        if self.model == "lasso" and self.parameter:
            value += np.linalg.norm(r) ** 2 / (2 * self.parameter)
        if self.model == "l1l1" and self.parameter:
            value += np.abs(r).sum() / self.parameter
        return float(value)

    def infeasibility(self, x: Any) -> float:
        """How far x violates the constraint, relative to ‖b‖."""
        if self.model in ("lasso", "l1l1") and self.parameter:
            return 0.0
        excess = np.linalg.norm(self._residual(x)) - self.parameter
        return float(max(excess, 0) / np.linalg.norm(self.b * np.float64(1)))

    def optimum(self) -> float:
        """The optimal value: inf if infeasible, NaN if no solver finds it."""
        case, unit = self._normalised()
        is_complex = np.iscomplexobj(case.A) or np.iscomplexobj(case.b)
        x = cp.Variable(case.A.shape[1], complex=is_complex and not (case.real or case.nonneg))
        penalty = cp.norm1(cp.multiply(case.weights, x))
        constraints = [x >= 0] if case.nonneg else []
        return unit * minimise(
            penalty, case.A @ x - case.b, case.model, case.parameter, constraints
        )

    def highs(self, seconds: float = 60) -> np.ndarray | None:
        """Solve a real, unweighted basis pursuit as a linear program. None if time runs out."""
        n, options = self.A.shape[1], {"time_limit": seconds, "presolve": False}
        result = scipy.optimize.linprog(
            np.ones(2 * n),
            A_eq=np.c_[self.A, -self.A],
            b_eq=self.b,
            method="highs",
            options=options,
        )
        return result.x[:n] - result.x[n:] if result.success else None

    def _residual(self, x: Any) -> np.ndarray:
        return self.A @ (np.asarray(x) * np.float64(1)) - self.b

    def _normalised(self) -> tuple["Case", float]:
        """The same problem with unit columns and ‖b‖ = 1, for solvers with absolute tolerances."""
        A, b = self.A * np.float64(1), self.b * np.float64(1)
        size, norms = np.linalg.norm(b), np.linalg.norm(A, axis=0)
        norms = np.where(norms > 0, norms, norms.max())
        weights = (1 if self.weights is None else self.weights * np.float64(1)) / norms
        typical = np.median(weights[weights > 0]) if weights.any() else 1
        factor = {"lasso": typical / size, "l1l1": typical}.get(self.model, 1 / size)
        scaled = {"A": A / norms, "b": b / size, "weights": weights / typical}
        return replace(self, parameter=self.parameter * factor, **scaled), size * typical


def squares(r: Any, thresholds: np.ndarray | None = None) -> Any:
    """‖r‖²/2 in CVXPY or, with a threshold for each entry, Huber's function."""
    if thresholds is None:
        return cp.sum_squares(r) / 2
    return thresholds**2 @ cp.huber(cp.multiply(1 / thresholds, r)) / 2


def minimise(
    penalty: Any,
    r: Any,
    model: str,
    parameter: float,
    constraints: list[Any],
    thresholds: np.ndarray | None = None,
) -> float:
    """Minimise a CVXPY penalty with the fidelity of `model` on the residual r."""
    if model == "basis_pursuit" or parameter == 0:
        constraints = [*constraints, r == 0]
    elif model == "bpdn":
        constraints = [*constraints, cp.norm(r, 2) <= parameter]
    elif model == "lasso":
        penalty += squares(r, thresholds) / parameter
    else:
        penalty += cp.norm1(r) / parameter
    problem = cp.Problem(cp.Minimize(penalty), constraints)
    for solver, options in ATTEMPTS:
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver, **options)
        except (cp.SolverError, ValueError):
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
            return float(problem.value)
    return np.nan
