"""Check every regularizer with every fidelity: against Clarabel, and by finite differences.

Run it as `python -m benchmarks.pairs`. It exits with 1 if any pair fails.
"""

import itertools
import sys
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
from tqdm import tqdm

import admjax
from admjax import operators as ops
from benchmarks.reference import MODELS, minimise
from benchmarks.timing import table

SHAPE, MEASUREMENTS = (5, 5), 16
LABELS = np.random.default_rng(0).integers(7, size=SHAPE)
FRAME = np.random.default_rng(1).standard_normal((35, 25)) / 5
FIDELITIES = {
    "basis_pursuit": (lambda _: admjax.Exact(), 0.0),
    "bpdn": (admjax.Ball, 0.3),
    "lasso": (admjax.Squares, 0.05),
    "l1l1": (admjax.Absolute, 0.6),
}
FLATTEN = ops.Mask(np.ones(SHAPE, bool))


def _differences(X: cp.Variable) -> cp.Expression:
    D = np.eye(SHAPE[0], k=1) - np.diag(np.arange(SHAPE[0]) < SHAPE[0] - 1)
    return cp.vstack([cp.vec(D @ X, "C"), cp.vec(X @ D.T, "C")])


# Each regularizer, with its penalty and constraints in CVXPY.
REGULARIZERS: dict[str, tuple[admjax.Regularizer, Any]] = {
    "groups": (
        admjax.GroupL2(LABELS, weights=1 + np.unique(LABELS) / 7),
        lambda X: (sum((1 + g / 7) * cp.norm(X[g == LABELS]) for g in np.unique(LABELS)), []),
    ),
    "rows": (admjax.GroupL2(axis=1), lambda X: (cp.sum(cp.norm(X, 2, axis=1)), [])),
    "TV": (admjax.TV(), lambda X: (cp.sum(cp.norm(_differences(X), 2, axis=0)), [])),
    "anisotropic TV, nonneg": (
        admjax.TV(isotropic=False, nonneg=True),
        lambda X: (cp.sum(cp.abs(_differences(X))), [X >= 0]),
    ),
    "frame, nonneg": (
        admjax.L1(basis=FRAME @ FLATTEN, nonneg=True),
        lambda X: (cp.norm1(FRAME @ cp.vec(X, "C")), [X >= 0]),
    ),
    "nuclear": (admjax.Nuclear(), lambda X: (cp.normNuc(X), [])),
    "psd": (admjax.Nuclear(psd=True), lambda X: (cp.trace(X), [X == X.T, X >> 0])),
}


class Result(NamedTuple):
    """The relative errors of the objective at default settings, and of a derivative of x."""

    converged: bool
    iterations: int
    objective_error: float
    derivative_error: float

    @property
    def passed(self) -> bool:
        """Whether all is well."""
        return self.converged and self.objective_error < 1e-6 and self.derivative_error < 1e-3


def check(name: str, model: str) -> Result:
    """Solve one pair on a small problem, and differentiate it in b and the parameter."""
    (regularizer, in_cvxpy), (fidelity, parameter) = REGULARIZERS[name], FIDELITIES[model]
    rng = np.random.default_rng(2)
    count = 10 if name == "psd" else MEASUREMENTS  # A symmetric matrix has only 15 unknowns.
    A, factor = rng.standard_normal((count, 25)) / 4, rng.random((5, 7)) ** 3
    b, db = A @ (factor @ factor.T).ravel(), rng.standard_normal(count)

    @jax.jit
    def solve(t: float, tol: float) -> tuple[Any, Any, admjax.Solution]:
        def along(t: jax.Array) -> tuple[jax.Array, admjax.Solution]:
            charge = fidelity(parameter * (1 + t))
            solution = admjax.solve(A @ FLATTEN, b + t * db, regularizer, charge, tol=tol)
            return solution.x, solution

        return jax.jvp(along, (t,), (1.0,), has_aux=True)

    X = cp.Variable(SHAPE)
    penalty, constraints = in_cvxpy(X)
    optimum = minimise(penalty, A @ cp.vec(X, "C") - b, model, parameter, constraints)
    solution, step = solve(0.0, 1e-6)[2], 1e-5
    slope = (solve(step, 1e-12)[0] - solve(-step, 1e-12)[0]) / (2 * step)
    return Result(
        bool(solution.converged),
        int(solution.iterations),
        float(abs(solution.objective / optimum - 1)),
        float(np.linalg.norm(solve(0.0, 1e-12)[1] - slope) / np.linalg.norm(slope)),
    )


def main() -> None:
    """Print a row for each pair."""
    jax.config.update("jax_enable_x64", True)
    results = {pair: check(*pair) for pair in tqdm(list(itertools.product(REGULARIZERS, MODELS)))}
    table(("regularizer", "model", *Result._fields), (p + r for p, r in results.items()))
    sys.exit(not all(result.passed for result in results.values()))


if __name__ == "__main__":
    main()
