"""The solvers that users call."""

from typing import Any, Literal

import jax

from admjax._inputs import as_real
from admjax._pytree import replace
from admjax.methods.accelerated.method import Accelerated
from admjax.methods.admm import ADMM
from admjax.methods.base import Method
from admjax.problem.fidelities import Absolute, Ball, Exact, Fidelity, Squares
from admjax.problem.l1 import L1
from admjax.problem.model import Problem
from admjax.problem.regularizer import Regularizer
from admjax.solver.call import call
from admjax.solver.solution import Solution

DEFAULT_METHOD = Accelerated()


def solve(
    A: Any,
    b: Any,
    regularizer: Regularizer,
    fidelity: Fidelity,
    *,
    method: Method = DEFAULT_METHOD,
    tol: Any = None,
    max_iter: Any = 10_000,
    stop: Literal["gap", "change", "residual"] = "gap",
    init: Any = None,
    progress: bool = False,
) -> Solution:
    """Minimise regularizer(x) + fidelity(Ax − b).

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. A plain call raises ValueError for bad
    values, and emits a `ConvergenceWarning` if it does not converge. Traced, it only sets `status`.

    Args:
        A: A matrix, dense or sparse, or an operator from `admjax.operators`.
        b: The measurements. Leading axes are a batch, and the fidelity's parameter broadcasts
            against them.
        regularizer: `L1`, `GroupL2`, `TV`, `Nuclear`, a `Denoiser`, or a `Regularizer` of your own.
        fidelity: `Exact`, `Ball`, `Squares` or `Absolute`.
        method: `Accelerated()`, plain `ADMM()`, or the paper's `DADM()` or `PADM()`. A `Denoiser`
            needs `ADMM`, which is then the default.
        tol: By default 1e-6 in 64-bit, and 1e-4 in 32-bit.
        max_iter: The most iterations to take.
        stop: With "gap", `converged` promises that the objective is within `tol` of the optimum,
            relatively, and that the constraint holds to `tol`·‖b‖. "change" and "residual" are
            the paper's rules, which promise nothing and return the last iterate.
        init: An earlier `Solution`, or a guess of x.
        progress: Show a progress bar, also under `jit`.

    >>> sol = admjax.solve([[1.0, 2.0]], [4.0], admjax.L1(nonneg=True), admjax.Ball(1.0))
    >>> sol.x.round(2).tolist()
    [0.0, 1.5]
    """
    problem = Problem(A, b, regularizer, fidelity)
    if method is DEFAULT_METHOD and not regularizer.has_value:
        method = ADMM()
    return call(problem, method, tol, max_iter, stop, init, progress)


def basis_pursuit(A: Any, b: Any, **options: Any) -> Solution:
    """Minimise ‖x‖₁ subject to Ax = b.

    It takes the keywords of `L1` (`weights`, `nonneg`, `real`, `basis`) and those of `solve`.

    >>> admjax.basis_pursuit([[1, 0, 2], [0, 1, 2]], [4, 4]).x.round(3).tolist()
    [0.0, 0.0, 2.0]
    """
    return solve(A, b, _take_l1(options), Exact(), **options)


def bpdn(A: Any, b: Any, delta: Any, **options: Any) -> Solution:
    """Minimise ‖x‖₁ subject to ‖Ax − b‖₂ ≤ delta. It takes the keywords of `basis_pursuit`.

    >>> admjax.bpdn([[1.0, 2.0]], [4.0], delta=1.0).x.round(2).tolist()
    [0.0, 1.5]
    """
    return solve(A, b, _take_l1(options), Ball(delta), **options)


def lasso(A: Any, b: Any, mu: Any, **options: Any) -> Solution:
    """Minimise ‖x‖₁ + ‖Ax − b‖₂² / (2 mu). It takes the keywords of `basis_pursuit`.

    >>> admjax.lasso([[1.0, 2.0]], [4.0], mu=2.0).x.round(2).tolist()
    [0.0, 1.5]
    """
    return solve(A, b, _take_l1(options), Squares(mu), **options)


def l1l1(A: Any, b: Any, nu: Any, **options: Any) -> Solution:
    """Minimise ‖x‖₁ + ‖Ax − b‖₁ / nu. It takes the keywords of `basis_pursuit`.

    >>> admjax.l1l1([[1.0], [1.0], [1.0]], [2.0, 2.0, 90.0], nu=0.5).x.round(2).tolist()
    [2.0]
    """
    return solve(A, b, _take_l1(options), Absolute(nu), **options)


def lasso_path(A: Any, b: Any, mus: Any, **options: Any) -> Solution:
    """Solve the lasso for each of `mus`, from the largest down, each from the answer before it.

    Every field of the result has a leading axis over `mus`, in the order given, before any batch
    axes of b. It takes the keywords of `basis_pursuit`.

    >>> admjax.lasso_path([[1.0, 2.0]], [4.0], mus=[8.0, 4.0, 2.0]).x[:, 1].round(2).tolist()
    [0.0, 1.0, 1.5]
    """
    mus = as_real("mus", mus)
    if mus.ndim != 1 or mus.size == 0:
        raise ValueError(f"`mus` has shape {mus.shape}. Pass a 1-D array of one or more values.")
    problem = Problem(A, b, _take_l1(options), Squares(mus))
    batch_axes = problem.b.ndim - len(problem.A.out_shape)
    along_path = jax.tree.map(lambda mu: mu.reshape(-1, *[1] * batch_axes), problem.fidelity)
    options = (solve.__kwdefaults__ or {}) | options
    return call(replace(problem, fidelity=along_path), **options, path=True)


def _take_l1(options: dict[str, Any]) -> L1:
    """Remove the keywords of `L1` from `options`, and return the regularizer."""
    return L1(**{k: options.pop(k) for k in ("weights", "nonneg", "real", "basis") if k in options})
