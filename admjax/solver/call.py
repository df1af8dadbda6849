"""The boundary of a solve: read its options, and turn a status into an error or a warning."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admjax._inputs import as_numbers, as_real, check_size
from admjax._precision import cast, in_precision, promoting
from admjax._pytree import is_concrete, replace
from admjax._warnings import warn
from admjax.methods.admm import ADMM
from admjax.methods.base import Method
from admjax.operators import as_operator
from admjax.problem.fidelity import Fidelity
from admjax.problem.model import Problem, Start, check_kind
from admjax.problem.regularizer import Regularizer
from admjax.problem.regularizers.denoiser import Denoiser
from admjax.problem.regularizers.l1 import L1
from admjax.problem.samples import Origin, Samples
from admjax.problem.table import from_origin, matched
from admjax.solver import driver, transformations
from admjax.solver.batch import DEFAULT_TOL, Batch, Own, Task
from admjax.solver.plan import device_of, make_plan
from admjax.solver.progress import new_bar
from admjax.solver.run import NEVER
from admjax.solver.solution import ConvergenceWarning, Solution, Status, advice, outcome
from admjax.solver.start import intercept_shape, read_start

RULES = ("gap", "change", "residual")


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
    origin: Origin | None = None,
) -> Solution:
    """Solve `problem` with the keywords of `admjax.solve`. A `path` runs along the first axis.

    `weights` replace those of an `L1`, and may differ between the members of a batch.
    """
    tol, max_iter = _read_limits(problem, tol, max_iter, stop)
    method = _read_method(problem, method)
    if not problem.regularizer.has_value:
        problem = _as_equilibrium(problem, method, stop)
    sample_weight = read_sample_weight(problem, sample_weight)
    bar = new_bar() if progress else None
    task = Task(problem, method, None, tol, max_iter, bar, stop, bool(history))
    batch = read_batch(task, init, sample_weight, intercept, weights, path, origin)
    solution = transformations.solve(batch)
    _report(solution, batch)
    return solution


def read_problem(
    A: Any, b: Any, regularizer: Regularizer, fidelity: Fidelity, options: dict[str, Any]
) -> tuple[Any, Problem, dict[str, Any]]:
    """Return A, the problem and the options, with any labels matched and any origin moved."""
    by_row = {"b": b} | {k: options[k] for k in ("sample_weight", "folds") if k in options}
    options = options | matched(A, by_row, {"regularizer": regularizer, "init": options["init"]})
    b, regularizer = options.pop("b"), options.pop("regularizer")
    if _read_intercept(options.get("intercept", False)):
        A, b, options["origin"] = from_origin(A, b, options["sample_weight"])
    A = as_operator(A)
    return A, Problem(A, b, regularizer, fidelity), options


def read_batch(
    task: Task,
    init: Any,
    sample_weight: Any = None,
    intercept: bool = False,
    weights: Any = None,
    path: bool = False,
    origin: Origin | None = None,
) -> Batch:
    """Mark the arrays that may have the axes of a batch, and add the warm start."""
    problem, out = task.problem, len(task.problem.A.out_shape)
    shape, W = batch_shape(problem, sample_weight), problem.transform
    if not (shape or intercept) and all(a is None for a in (init, sample_weight, weights)):
        check_size("A solve", sum(problem.A.shape))
        return Batch(task, ())
    if weights is not None:
        own = Own(weights, len(problem.A.in_shape if W is None else W.out_shape))
        shape = np.broadcast_shapes(shape, own.lead)
        problem = _change_each(L1, lambda l1: replace(l1, weights=own), problem)
    check_size(f"A batch of shape {shape}", math.prod(shape) * sum(problem.A.shape))
    if sample_weight is not None or intercept:
        own_weights = None if sample_weight is None else Own(sample_weight, out)
        tasks = intercept_shape(problem) if intercept else None
        problem = replace(problem, samples=Samples(own_weights, tasks, origin))
    if (start := read_start(task.problem, init, shape)) is not None:
        start = start if intercept else replace(start, intercept=None)
        shapes = (problem.basis or problem.A).in_shape, problem.A.out_shape, W and W.out_shape
        ranks = *(shape and len(shape) for shape in shapes), 0, len(intercept_shape(problem))
        pairs = zip(vars(start).values(), ranks, strict=True)
        start = Start(*(None if a is None else Own(a, rank) for a, rank in pairs))  # type: ignore[arg-type]
    fidelity = jax.tree.map(lambda a: Own(a, 0) if np.ndim(a) else a, problem.fidelity)
    problem = replace(problem, b=Own(problem.b, out), fidelity=fidelity)
    return Batch.of(replace(task, problem=problem, start=start), shape, 0 if path else None)


def batch_shape(problem: Problem, sample_weight: Any = None) -> tuple[int, ...]:
    """The leading axes of b, broadcast against the fidelity's parameters and any sample weights."""
    out, F = len(problem.A.out_shape), problem.fidelity
    of_b, of_weights = problem.b.shape[:-out], getattr(sample_weight, "shape", ())[:-out]
    shapes = of_b, of_weights, *map(np.shape, jax.tree.leaves(F))
    try:
        return np.broadcast_shapes(*shapes) if any(shapes) else ()
    except ValueError:
        parameters = jax.tree.leaves_with_path(F)
        named = ((jax.tree_util.keystr(key)[1:], a) for key, a in parameters if np.ndim(a))
        raise ValueError(
            f"{' and '.join(f'`{name}` has shape {a.shape}' for name, a in named)}, but b is a "
            f"batch of shape {of_b}. Pass one value, or one for each member of the batch."
        ) from None


def _change_each(kind: type, change: Any, tree: Any) -> Any:
    """Change every node of this kind."""

    def is_one(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: change(node) if is_one(node) else node, tree, is_leaf=is_one)


def _read_intercept(intercept: Any) -> bool:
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
    if not ((F := problem.fidelity).isotropic or F.separable):
        raise TypeError(
            f"`sample_weight` needs a fidelity that is a sum over entries, and {type(F).__name__} "
            "does not say that it is. If so, set `separable = True` on its class."
        )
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

    dtype = problem.b.dtype
    x = np.zeros(problem.A.in_shape, jnp.finfo(dtype).dtype if problem.real else dtype)
    regularizer = _change_each(Denoiser, lambda f: f.with_closure(x), problem.regularizer)
    return replace(problem, regularizer=regularizer, rho=method.rho)


def _read_limits(problem: Problem, tol: Any, max_iter: Any, stop: str) -> tuple[Any, Any]:
    """Check the options that end a solve."""
    if stop not in RULES:
        raise ValueError(f"`stop` is {stop!r}. Choose one of {', '.join(map(repr, RULES))}.")
    if stop == "residual" and problem.analyses:
        raise ValueError('stop="residual" is not defined for a norm of W @ x. Use stop="gap".')
    real = jnp.finfo(problem.b.dtype)
    tol = DEFAULT_TOL[real.bits] if tol is None else tol
    if isinstance(tol, float) and isinstance(max_iter, int) and 0 <= max_iter <= NEVER // 2:
        return np.array(tol, real.dtype), np.array(max_iter, np.int32)
    tol, count = as_real("tol", tol), as_numbers("max_iter", max_iter)
    if tol.ndim or count.ndim:
        raise ValueError("`tol` and `max_iter` must be scalars. Use jax.vmap to vary them.")
    if is_concrete(count) and np.isnan(count):
        raise ValueError("`max_iter` is NaN. Pass a count of iterations.")
    xp = np if is_concrete(count) else jnp
    # Counts are 32-bit, and a larger `max_iter` must not wrap.
    count = xp.where(count >= 0, xp.minimum(xp.asarray(count, float), NEVER // 2), -1)
    return cast(tol, real.dtype), cast(count, np.int32)


def _report(solution: Solution, batch: Batch) -> None:
    """If Python can read the status, raise for invalid input and warn of any other failure."""
    if not is_concrete(solution.status) or not (status := np.asarray(solution.status)).any():
        return
    if (invalid := status == Status.INVALID_INPUT).any():
        _raise_fault(invalid, batch)
    gap = ""
    if status.ndim == 0 and is_concrete(solution.gap):
        has_gap = batch.task.problem.regularizer.has_value
        name, error = ("gap", solution.gap) if has_gap else ("residual", solution.infeasibility)
        gap = f" after {solution.iterations} iterations, with {name} {error:.1e}"
    message = f"The solve did not converge: {outcome(solution)}{gap}. {advice(solution)}"
    warn(message, ConvergenceWarning)


def _raise_fault(invalid: np.ndarray, batch: Batch) -> None:
    """Look into the first member that is invalid."""
    first, member = np.argwhere(invalid)[0].tolist(), jax.lax.stop_gradient(batch)
    for index in first:
        member = member.take(index)
    plan = make_plan(member, device_of(member, member.task.method))
    some = "" if invalid.all() else f" The first member of the batch at fault is {first}."
    for message, present in driver.complaints(plan, member).items():
        if present:
            raise ValueError(message + some)
