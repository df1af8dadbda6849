"""What a solve returns, and how it reports trouble."""

import enum
import textwrap
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._pytree import is_concrete, pytree
from admjax.solver.history import History


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these.

    >>> sol = admjax.basis_pursuit([[1.0, 2.0]], [4.0])
    >>> print(admjax.Status(int(sol.status)).description)
    converged
    """

    #: The answer is right to `tol`.
    CONVERGED = 0
    #: `max_iter` steps were not enough.
    MAX_ITER = 1
    #: Rounding errors stopped progress.
    STALLED = 2
    #: No x meets the constraints.
    INFEASIBLE = 3
    #: A value is at fault, which a plain call would name.
    INVALID_INPUT = 4

    @property
    def description(self) -> str:
        """The status in words."""
        return (
            "reached max_iter" if self is Status.MAX_ITER else self.name.lower().replace("_", " ")
        )

    @property
    def advice(self) -> str:
        """What to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "",
    Status.MAX_ITER: "Raise max_iter, loosen tol, or pass this result as init to go on.",
    Status.STALLED: (
        "Rounding errors stopped progress. Loosen tol or, in 32-bit, pass float64 data with x64 "
        "on (JAX_ENABLE_X64=1)."
    ),
    Status.INFEASIBLE: (
        "No x meets the constraints. Use bpdn with a larger delta, or lasso or l1l1, and check "
        "`nonneg` and `real`."
    ),
    Status.INVALID_INPUT: "Call the solver outside jit and vmap for an error that names the input.",
}


_NO_FIXED_POINT = (
    "The denoiser may have no fixed point that ADMM can reach. Try a larger rho, a relaxation "
    "below 1 or a denoiser that does not expand, or take a fixed number of steps with unroll."
)


class ConvergenceWarning(UserWarning):
    """A plain call of a solver did not converge. Under `jit` or `vmap`, read `Solution.status`.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
    ...     sol = admjax.basis_pursuit([[1.0], [1.0]], [1.0, 2.0])
    >>> print(sol.status == admjax.Status.INFEASIBLE)
    True
    """


@pytree
class Solution:
    """The answer, and how good it is. For a batch, every field has the batch's leading axes.

    Attributes:
        x: The answer: the best that was seen, if the solve did not converge.
        y: The dual variable, in the shape of b, with the paper's sign.
        status: An integer array that compares with `Status`.
        objective: The regularizer plus the fidelity, at x.
        gap: A bound on the relative distance between `objective` and the optimum.
        infeasibility: How far x is from meeting its constraint, relative to ‖b‖. With a
            `Denoiser` it is the fixed-point residual, and `objective` and `gap` are NaN.
        iterations: The steps taken.
        operator_calls: Every use of A or its adjoint, set-up and checks included.
        v, penalty: For warm starts: the dual variable of W @ x and the tuned penalty, or None.
        intercept: The constant that is added to Ax. It is 0 without `intercept=True`.
        history: With `history=True`, the `History` of the solve.

    >>> sol = admjax.lasso([[1.0, 2.0]], [4.0], mu=2.0)
    >>> print(sol.converged, sol.x.round(2), sol.objective.round(2))
    True [0.  1.5] 1.75
    """

    x: Array
    y: Array
    status: Array
    objective: Array
    gap: Array
    infeasibility: Array
    iterations: Array
    operator_calls: Array
    v: Array | None = None
    penalty: Array | None = None
    intercept: Any = 0.0
    history: History | None = None

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return jnp.equal(self.status, int(Status.CONVERGED))

    def __repr__(self) -> str:
        if not (isinstance(self.status, Array | np.ndarray | np.generic) and is_concrete(self)):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        batch = self.status.shape
        nonzeros = np.count_nonzero(self.x, axis=tuple(range(len(batch), self.x.ndim)))
        sparsity = "" if np.all(self.x) else f", {_span(nonzeros, 'd')} nonzero"
        calls = _span(self.operator_calls, "d")
        rows = {
            "x": f"{self.x.dtype}{list(self.x.shape)}{sparsity}",
            **({"intercept": _span(self.intercept, ".6g")} if np.any(self.intercept) else {}),
            "objective": _span(self.objective, ".6g"),
            "gap": _span(self.gap, ".1e"),
            "infeasibility": _span(self.infeasibility, ".1e"),
            "iterations": f"{_span(self.iterations, 'd')} ({calls} operator calls)",
        }
        lines = [f"Solution: {outcome(self)}", *(f"  {k:<14}{v}" for k, v in rows.items())]
        return "\n".join(
            lines + textwrap.wrap(advice(self), 80, initial_indent="  ", subsequent_indent="  ")
        )


def outcome(solution: Solution) -> str:
    """The status in words, or a count of each for a batch."""
    codes, counts = np.unique(solution.status, return_counts=True)
    words = [Status(code).description for code in codes]
    if solution.status.ndim == 0:
        return words[0]
    tally = ", ".join(f"{count} {word}" for count, word in zip(counts, words, strict=True))
    return f"batch of {solution.status.size}: {tally}"


def advice(solution: Solution) -> str:
    """What to do about every status that occurs."""
    remedies = [Status(code).advice for code in np.unique(solution.status)]
    unfinished = np.isin(solution.status, [Status.MAX_ITER, Status.STALLED])
    gaps = np.asarray(solution.gap)[unfinished] if is_concrete(solution.gap) else np.zeros(0)
    if gaps.size and np.isnan(gaps).all():
        remedies.insert(0, _NO_FIXED_POINT)
    return " ".join(filter(None, remedies))


def _span(values: Array | np.ndarray, spec: str) -> str:
    values = np.asarray(values)
    known = values[~np.isnan(values)]
    if known.size == 0:
        return "nan"
    return " to ".join(dict.fromkeys(format(end, spec) for end in (known.min(), known.max())))
