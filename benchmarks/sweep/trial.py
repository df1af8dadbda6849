"""One problem of any model, with its cost in 64-bit NumPy and its optimum by Clarabel."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

import admjax
from benchmarks.reference import minimise, squares

FIDELITIES: dict[str, Callable[[float], Any]] = {
    "basis_pursuit": lambda _: admjax.Exact(),
    "bpdn": admjax.Ball,
    "lasso": admjax.Squares,
    "l1l1": admjax.Absolute,
}


class Kind(NamedTuple):
    """What a compiled solver is specific to. `variant` is whatever else the family needs."""

    family: str
    model: str
    bits: int
    variant: tuple[Any, ...]


@dataclass(frozen=True)
class Trial:
    """`A` is what admjax gets, and `matrix` is the same in 64-bit. `penalty` is for CVXPY."""

    A: Any
    matrix: Any
    b: np.ndarray
    regularizer: admjax.Regularizer
    penalty: Callable[[Any], Any]
    model: str
    parameter: float
    nonneg: bool = False
    real: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    thresholds: Any = None

    def solve(self, **options: Any) -> admjax.Solution:
        """Solve with admjax."""
        fidelity = FIDELITIES[self.model](self.parameter)
        return admjax.solve(self.A, self.b, self.regularizer, fidelity, **self.options, **options)

    def unknowns(self, solution: admjax.Solution) -> np.ndarray:
        """The flat x that `matrix` acts on."""
        return np.asarray(solution.x).ravel() * np.float64(1)

    def cost(self, x: np.ndarray) -> float:
        """The objective at a flat x."""
        r = self.b.ravel() - self.matrix @ x
        smooth = squares(cp.Constant(np.abs(r)), self.thresholds).value
        misfit = {"lasso": smooth, "l1l1": np.abs(r).sum()}.get(self.model)
        return float(
            self.penalty(cp.Constant(x)).value + (misfit / self.parameter if misfit else 0)
        )

    def coefficients(self, x: np.ndarray) -> tuple[float, int]:
        """After `optimum`: the relative error of x, if that is judged, and its wrong zeros."""
        return np.nan, 0

    def scaled_penalty(self, x: Any, unit: float) -> Any:
        """The penalty over `unit`. Inside a norm, that keeps the solver's own variables near 1."""
        return self.penalty(x / unit)

    def infeasibility(self, x: np.ndarray) -> float:
        """How far a flat x violates the constraint, relative to ‖b‖."""
        if self.model in ("lasso", "l1l1"):
            return 0.0
        b = self.b.ravel() * np.float64(1)
        return max(np.linalg.norm(b - self.matrix @ x) - self.parameter, 0) / np.linalg.norm(b)

    def optimum(self, near: np.ndarray, zoom: float = 1.0, share: float = 1.0) -> float:
        """The optimal value, or NaN if no solver finds it.

        The unknown is the move from a `share` of `near`, in units that make the columns, the cost
        and `zoom` times the measurements about 1. That changes no optimum, and keeps large offsets
        out of the tolerances.
        """
        unit, near = self.cost(near) or 1.0, share * near
        A, r = self.matrix, self.b.ravel() - self.matrix @ near
        lengths = np.sqrt(np.asarray((abs(A) ** 2).sum(0)))
        lengths = np.where(lengths > 0, lengths, lengths.max())
        size = np.linalg.norm(r) + np.linalg.norm(
            np.diff(near) * np.minimum(lengths[1:], lengths[:-1])
        )
        size = zoom * (size or 1.0)
        is_complex = np.iscomplexobj(r) and not (self.real or self.nonneg)
        move = cp.Variable(len(near), complex=is_complex)
        x = near + cp.multiply(size / lengths, move)
        residual = r / size - (A @ scipy.sparse.diags_array(1 / lengths)) @ move
        factor = {"lasso": unit / size**2, "l1l1": unit / size}.get(self.model, 1 / size)
        inside = [move >= -near * lengths / size] if self.nonneg else []
        thresholds = None if self.thresholds is None else self.thresholds / size
        value = minimise(
            self.scaled_penalty(x, unit),
            residual,
            self.model,
            self.parameter * factor,
            inside,
            thresholds,
        )
        if self.model in ("lasso", "l1l1") and move.value is not None:
            # A cost that is attained cannot be below the optimum, as a solver's own figure can.
            return self.cost(np.maximum(x.value, 0) if self.nonneg else x.value)
        return unit * value if np.isfinite(value) else np.nan
