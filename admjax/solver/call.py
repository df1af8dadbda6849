"""The boundary of a solve: read its options, and turn a status into an error or a warning."""

import os
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admjax._inputs import as_numbers, as_real
from admjax._precision import cast, in_precision, promoting
from admjax._pytree import is_concrete
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start, check_kind
from admjax.solver import differentiable, driver
from admjax.solver.batch import batch_shape
from admjax.solver.progress import new_bar
from admjax.solver.run import Stopping
from admjax.solver.solution import ConvergenceWarning, Solution, Status, advice, outcome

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
    arguments = problem, _read_method(problem, method), stopping, _read_start(problem, init)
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


def _read_start(problem: Problem, init: Any) -> Start | None:
    """Take a start from an earlier solution or a guess of x."""
    if init is None:
        return None
    A, W, dtype, batch = problem.A, problem.transform, problem.b.dtype, batch_shape(problem)

    def fitted(array: Any, shape: tuple[int, ...]) -> Any:
        extra = -1 if array is None else array.ndim - len(shape)
        if not 0 <= extra <= len(batch) or array.shape[extra:] != shape:
            return None
        if any(
            size not in (1, full)
            for size, full in zip(array.shape[:extra][::-1], batch[::-1], strict=False)
        ):
            return None
        return cast(array if dtype.kind == "c" else array.real, dtype)

    guess = as_numbers("init", init.x if isinstance(init, Solution) else init)
    shape = A.in_shape if problem.basis is None else problem.basis.in_shape
    if (x := fitted(guess, shape)) is None:
        raise ValueError(
            f"`init` has shape {guess.shape}, but x has shape {batch + shape}. "
            "Pass a guess of x, or the Solution of a problem of the same size."
        )
    if not isinstance(init, Solution) or (y := fitted(init.y, A.out_shape)) is None:
        return Start(x)
    penalty = None if init.penalty is None else cast(init.penalty, jnp.finfo(dtype).dtype)
    return Start(x, y, None if W is None else fitted(init.v, W.out_shape), penalty)


def _report(solution: Solution, arguments: tuple[Any, ...]) -> None:
    """If Python can read the status, raise for invalid input and warn of any other failure."""
    if not is_concrete(solution.status) or not (status := np.asarray(solution.status)).any():
        return
    if (status == Status.INVALID_INPUT).any():
        _raise_fault(status.shape, arguments)
    gap = ""
    if status.ndim == 0 and is_concrete(solution.gap):
        gap = f" after {solution.iterations} iterations, with gap {solution.gap:.1e}"
    message = f"The solve did not converge: {outcome(solution)}{gap}. {advice(solution)}"
    warnings.warn(message, ConvergenceWarning, stacklevel=_user_level())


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


def _user_level() -> int:
    """The `stacklevel` of the first caller outside the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
