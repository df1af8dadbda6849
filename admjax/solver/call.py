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
from admjax.problem.model import Problem, check_kind
from admjax.problem.regularizers.denoiser import Denoiser
from admjax.solver import apart, driver
from admjax.solver.apart import Job, Weights
from admjax.solver.batch import batch_shape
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
    *,
    method: Method,
    tol: Any,
    max_iter: Any,
    stop: str,
    init: Any,
    progress: bool,
    intercept: bool,
    sample_weight: Any,
    history: bool,
    path: bool = False,
    weights: Any = None,
) -> Solution:
    """Solve `problem` with the keywords of `admjax.solve`. A `path` runs along the first axis.

    `weights` replace those of an `L1`, and may differ between the members of a batch.
    """
    stopping = _read_stopping(problem, tol, max_iter, stop, progress, history)
    method, intercept = _read_method(problem, method), read_intercept(intercept)
    if not problem.regularizer.has_value:
        problem = _as_equilibrium(problem, method, stop)
    own = Weights(read_sample_weight(problem, sample_weight), weights)
    start = read_start(problem, init, own.whole_batch(problem))
    job = Job(problem, method, stopping, start, own, intercept, path)
    solution = apart.solve(job)
    _report(solution, job)
    return solution


def read_intercept(intercept: Any) -> bool:
    """Check that it is a flag, and not a value."""
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(
            f"`intercept` says whether to fit one, and must be True or False, not {intercept!r}. "
            "Subtract a known constant from b."
        )
    return bool(intercept)


def read_sample_weight(problem: Problem, weights: Any) -> Any:
    """Check their shape, and give them a value for each measurement, in the problem's precision."""
    if weights is None:
        return None
    weights, out = as_real("sample_weight", weights), problem.A.out_shape
    lead, given = weights.shape[: -len(out)], weights.shape[-len(out) :]
    try:
        np.broadcast_shapes(batch_shape(problem), lead)
        fits = given == out if lead else np.broadcast_shapes(given, out) == out
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"`sample_weight` has shape {weights.shape}, but the measurements have shape "
            f"{batch_shape(problem) + out}. Pass one weight for each, with any batch axes in front."
        )
    broadcast: Any = jnp.broadcast_to if isinstance(weights, jax.Array) else np.broadcast_to
    weights = weights if given == out else broadcast(weights, out)
    return cast(weights, jnp.finfo(problem.b.dtype).dtype)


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
    problem: Problem, tol: Any, max_iter: Any, stop: str, progress: bool, history: bool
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
    limits = cast(tol, real.dtype), cast(count, np.int32)
    return Stopping(*limits, stop, bool(progress), bar, bool(history))


def _report(solution: Solution, job: Job) -> None:
    """If Python can read the status, raise for invalid input and warn of any other failure."""
    if not is_concrete(solution.status) or not (status := np.asarray(solution.status)).any():
        return
    if (invalid := status == Status.INVALID_INPUT).any():
        _raise_fault(invalid, job)
    gap = ""
    if status.ndim == 0 and is_concrete(solution.gap):
        has_gap = job.problem.regularizer.has_value
        name, error = ("gap", solution.gap) if has_gap else ("residual", solution.infeasibility)
        gap = f" after {solution.iterations} iterations, with {name} {error:.1e}"
    message = f"The solve did not converge: {outcome(solution)}{gap}. {advice(solution)}"
    warn(message, ConvergenceWarning)


def _raise_fault(invalid: np.ndarray, job: Job) -> None:
    """Look into the first member that is invalid."""
    first, job = np.argwhere(invalid)[0].tolist(), jax.lax.stop_gradient(job)
    problem, start = job.member(first).posed()
    some = "" if invalid.all() else f" The first member of the batch at fault is {first}."
    for message, present in driver.complaints(problem, job.method, job.stopping, start).items():
        if present:
            raise ValueError(message + some)
