"""The boundary of a solve: read its options, and turn a status into an error or a warning."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admjax._inputs import as_numbers, as_real
from admjax._precision import cast, in_precision, promoting
from admjax._pytree import is_concrete, replace
from admjax._warnings import warn
from admjax.methods.admm import ADMM
from admjax.methods.base import Method
from admjax.problem.denoiser import Denoiser
from admjax.problem.model import Problem, check_kind
from admjax.solver import differentiable, driver
from admjax.solver.progress import new_bar
from admjax.solver.run import Stopping
from admjax.solver.solution import ConvergenceWarning, Solution, Status, advice, outcome
from admjax.solver.start import read_start

DEFAULT_TOL = {32: 1e-4, 64: 1e-6}
RULES = ("gap", "change", "residual")
# Counts are 32-bit, and a larger `max_iter` must not wrap.
MOST_ITERATIONS = 2**30


@promoting
def call(
    problem: Problem,
    method: Method,
    tol: Any,
    max_iter: Any,
    stop: str,
    init: Any,
    progress: bool,
    path: bool = False,
) -> Solution:
    """Solve `problem` with the keywords of `admjax.solve`. A `path` runs along the first axis."""
    stopping = _read_stopping(problem, tol, max_iter, stop, progress)
    method = _read_method(problem, method)
    if not problem.regularizer.has_value:
        problem = _as_equilibrium(problem, method, stop)
    arguments = problem, method, stopping, read_start(problem, init)
    solution = differentiable.solve(*arguments, path)
    _report(solution, arguments)
    return solution


def _read_method(problem: Problem, method: Method) -> Method:
    """Check the method, and give its parameters the problem's precision."""
    check_kind("method", method, Method, "admjax.Accelerated()")
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(method)):
        raise ValueError(
            "A solver takes one value for each parameter of its method. "
            "For one a step, use admjax.unroll."
        )
    return in_precision(method, problem.b.real.dtype)


def _as_equilibrium(problem: Problem, method: Method, stop: str) -> Problem:
    """A denoiser's fixed point depends on the penalty, which so becomes part of the problem."""
    if not isinstance(method, ADMM):
        raise TypeError(
            f"The fixed point of a Denoiser depends on its strength, which {type(method).__name__} "
            "chooses by itself. Pass method=admjax.ADMM(rho), for a strength of 1/rho."
        )
    if stop != "gap":
        raise ValueError("With a Denoiser, a solve stops on its fixed point. Leave `stop` out.")

    def is_denoiser(node: Any) -> bool:
        return isinstance(node, Denoiser)

    dtype = problem.b.dtype
    x = np.zeros(problem.A.in_shape, jnp.finfo(dtype).dtype if problem.real else dtype)
    regularizer = jax.tree.map(
        lambda a: a.with_closure(x) if is_denoiser(a) else a,
        problem.regularizer,
        is_leaf=is_denoiser,
    )
    return replace(problem, regularizer=regularizer, rho=method.rho)


def _read_stopping(
    problem: Problem, tol: Any, max_iter: Any, stop: str, progress: bool
) -> Stopping:
    """Check the options that end a solve."""
    if stop not in RULES:
        raise ValueError(f"`stop` is {stop!r}. Choose one of {', '.join(map(repr, RULES))}.")
    if stop == "residual" and problem.transform is not None:
        raise ValueError('stop="residual" is not defined for a norm of W @ x. Use stop="gap".')
    real = jnp.finfo(problem.b.dtype)
    tol = as_real("tol", DEFAULT_TOL[real.bits] if tol is None else tol)
    count = as_numbers("max_iter", max_iter)
    if tol.ndim or count.ndim:
        raise ValueError("`tol` and `max_iter` must be scalars. Use jax.vmap to vary them.")
    if is_concrete(count) and np.isnan(count):
        raise ValueError("`max_iter` is NaN. Pass a count of iterations.")
    xp = np if is_concrete(count) else jnp
    count = xp.where(count >= 0, xp.minimum(xp.asarray(count, float), MOST_ITERATIONS), -1)
    bar = new_bar() if progress else None
    return Stopping(cast(tol, real.dtype), cast(count, np.int32), stop, bool(progress), bar)


def _report(solution: Solution, arguments: tuple[Any, ...]) -> None:
    """If Python can read the status, raise for invalid input and warn of any other failure."""
    if not is_concrete(solution.status) or not (status := np.asarray(solution.status)).any():
        return
    if (status == Status.INVALID_INPUT).any():
        _raise_fault(status.shape, arguments)
    gap = ""
    if status.ndim == 0 and is_concrete(solution.gap):
        has_gap = arguments[0].regularizer.has_value
        name, error = ("gap", solution.gap) if has_gap else ("residual", solution.infeasibility)
        gap = f" after {solution.iterations} iterations, with {name} {error:.1e}"
    message = f"The solve did not converge: {outcome(solution)}{gap}. {advice(solution)}"
    warn(message, ConvergenceWarning)


def _raise_fault(batch: tuple[int, ...], arguments: tuple[Any, ...]) -> None:
    for message, present in driver.complaints(*jax.lax.stop_gradient(arguments)).items():
        if (bad := np.flatnonzero(present)).size:
            first = [int(i) for i in np.unravel_index(bad[0], batch)]
            some = (
                f" The first member of the batch at fault is {first}."
                if bad.size < present.size
                else ""
            )
            raise ValueError(message + some)
