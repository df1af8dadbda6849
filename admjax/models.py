"""The solvers that users call."""

from typing import Any, Literal

import jax

from admjax._inputs import as_real
from admjax._pytree import replace
from admjax.methods.accelerated.method import Accelerated
from admjax.methods.admm import ADMM
from admjax.methods.base import Method
from admjax.problem.fidelities.absolute import Absolute
from admjax.problem.fidelities.ball import Ball
from admjax.problem.fidelities.exact import Exact
from admjax.problem.fidelities.squares import Squares
from admjax.problem.fidelity import Fidelity
from admjax.problem.regularizer import Regularizer
from admjax.problem.regularizers.l1 import L1
from admjax.solver.call import call, read_problem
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
    intercept: bool = False,
    sample_weight: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise regularizer(x) + fidelity(Ax − b).

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. A plain call raises ValueError for bad
    values, and emits a `ConvergenceWarning` if it does not converge. Traced, it only sets `status`.

    Args:
        A: A matrix, dense or sparse, or an operator from `admjax.operators`.
        b: The measurements. Leading axes are a batch, and the fidelity's parameter broadcasts
            against them.
        regularizer: `L1`, `GroupL2`, `TV`, `Nuclear`, `Ridge`, `Box`, a sum of them, a
            `Denoiser`, or a `Regularizer` of your own.
        fidelity: `Exact`, `Ball`, `Squares`, `Absolute`, `Huber`, or a `Fidelity` of your own.
        method: `Accelerated()`, plain `ADMM()`, or the paper's `DADM()` or `PADM()`. A `Denoiser`
            needs `ADMM`, which is then the default.
        tol: By default 1e-6 in 64-bit, and 1e-4 in 32-bit.
        max_iter: The most iterations to take.
        stop: With "gap", `converged` promises that the objective is within `tol` of the optimum,
            relatively, and that the constraint holds to `tol`·‖b‖. "change" and "residual" are
            the paper's rules, which promise nothing and return the last iterate.
        init: An earlier `Solution`, or a guess of x.
        progress: Show a progress bar, also under `jit`.
        intercept: Also fit a free constant c, in fidelity(Ax + c − b). It is `sol.intercept`.
            With `operators.columnwise`, each column of b has its own.
        sample_weight: w ≥ 0 for each measurement, which counts as w repeats of it. Where w is 0,
            b and the row of a matrix are ignored, and may be NaN. Leading axes are a batch.
        history: Keep the objective, the gap and the infeasibility on the way, in `sol.history`.

    >>> sol = admjax.solve([[1.0, 2.0]], [4.0], admjax.L1(nonneg=True), admjax.Ball(1.0))
    >>> sol.x.round(2).tolist()
    [0.0, 1.5]
    """
    data = {"intercept": intercept, "sample_weight": sample_weight, "init": init}
    _, problem, data = read_problem(A, b, regularizer, fidelity, data)
    if method is DEFAULT_METHOD and not regularizer.has_value:
        method = ADMM()
    reports: Any = {"progress": progress, "history": history}
    return call(problem, method=method, tol=tol, max_iter=max_iter, stop=stop, **data, **reports)


def basis_pursuit(A: Any, b: Any, **options: Any) -> Solution:
    """Minimise ‖x‖₁ subject to Ax = b.

    It takes the keywords of `L1` (`weights`, `nonneg`, `real`, `basis`) and those of `solve`.

    >>> admjax.basis_pursuit([[1, 0, 2], [0, 1, 2]], [4, 4]).x.round(3).tolist()
    [0.0, 0.0, 2.0]
    """
    return solve(A, b, take_l1(options), Exact(), **options)


def bpdn(A: Any, b: Any, delta: Any, **options: Any) -> Solution:
    """Minimise ‖x‖₁ subject to ‖Ax − b‖₂ ≤ delta. It takes the keywords of `basis_pursuit`.

    >>> admjax.bpdn([[1.0, 2.0]], [4.0], delta=1.0).x.round(2).tolist()
    [0.0, 1.5]
    """
    return solve(A, b, take_l1(options), Ball(delta), **options)


def lasso(A: Any, b: Any, mu: Any, **options: Any) -> Solution:
    """Minimise ‖x‖₁ + ‖Ax − b‖₂² / (2 mu). It takes the keywords of `basis_pursuit`.

    >>> admjax.lasso([[1.0, 2.0]], [4.0], mu=2.0).x.round(2).tolist()
    [0.0, 1.5]
    """
    return solve(A, b, take_l1(options), Squares(mu), **options)


def l1l1(A: Any, b: Any, nu: Any, **options: Any) -> Solution:
    """Minimise ‖x‖₁ + ‖Ax − b‖₁ / nu. It takes the keywords of `basis_pursuit`.

    >>> admjax.l1l1([[1.0], [1.0], [1.0]], [2.0, 2.0, 90.0], nu=0.5).x.round(2).tolist()
    [2.0]
    """
    return solve(A, b, take_l1(options), Absolute(nu), **options)


def lasso_path(A: Any, b: Any, mus: Any, **options: Any) -> Solution:
    """Solve the lasso for each of `mus`, on a CPU each from the answer at the next larger one.

    Every field of the result has a leading axis over `mus`, in the order given, before any batch
    axes, which `mus` may have too, as from `mu_grid`. It takes the keywords of `basis_pursuit`.

    >>> admjax.lasso_path([[1.0, 2.0]], [4.0], mus=[8.0, 4.0, 2.0]).x[:, 1].round(2).tolist()
    [0.0, 1.0, 1.5]
    """
    mus, l1 = as_real("mus", mus), take_l1(options)
    _, problem, options = read_problem(A, b, l1, Squares(mus), with_defaults(options))
    axes = problem.b.ndim - len(problem.A.out_shape)
    if (weights := options["sample_weight"]) is not None:
        axes = max(axes, as_real("sample_weight", weights).ndim - len(problem.A.out_shape))
    if mus.ndim not in (1, 1 + axes) or len(mus) == 0:
        raise ValueError(f"`mus` has shape {mus.shape}. Pass a 1-D array of one or more values.")
    shape = mus.shape + (1,) * (1 + axes - mus.ndim)
    along_path = jax.tree.map(lambda mu: mu.reshape(shape), problem.fidelity)
    return call(replace(problem, fidelity=along_path), **options, path=True)


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """All the keywords of `solve`."""
    defaults = solve.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise TypeError(f"Got an unexpected keyword argument {unknown[0]!r}.")
    return defaults | options


def take_l1(options: dict[str, Any]) -> L1:
    """Remove the keywords of `L1` from `options`, and return the regularizer."""
    return L1(**{k: options.pop(k) for k in ("weights", "nonneg", "real", "basis") if k in options})
