"""Choose `mu` by how well the lasso predicts measurements that it has not seen."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import across_members, uniform
from admjax._inputs import as_real
from admjax._numerics import epsilon, nan_where, ratio, root
from admjax._precision import cast, promoting
from admjax._programs import is_plain, jit
from admjax._pytree import is_concrete, pytree, replace
from admjax.problem.fidelities.squares import Squares
from admjax.selection.folds import Trial, held_out_errors, read_folds
from admjax.selection.grid import MIN_RATIO, NUM, descending, extent
from admjax.selection.task import Task, read
from admjax.solver.solution import Solution

# The default grid goes on while a smaller mu might remove this share of the error.
WORTHWHILE = 3e-3
# It then ends this much further down, up to so many times.
FURTHER, WIDENINGS = 1e-2, 4


@pytree
class CrossValidation:
    """What `lasso_cv` found. Any batch axes come after an axis over `mus`, and before the folds.

    Attributes:
        mu: The one of `mus` with the least error, on average over the folds.
        solution: The lasso on all the data, at that `mu`.
        mus: The values that were tried.
        errors: The mean squared error on each fold that was held out: shape `(len(mus), folds)`.
        status: The `Status` of the solve behind each error.

    >>> A = np.random.default_rng(0).normal(size=(40, 3))
    >>> cv = admjax.lasso_cv(A, A[:, 0], intercept=True)
    >>> print(cv.errors.shape, cv.mu == cv.mus[cv.errors.mean(1).argmin()])
    (50, 5) True
    """

    mu: Array
    solution: Solution
    mus: Array
    errors: Array
    status: Array


@promoting
def lasso_cv(A: Any, b: Any, mus: Any = None, folds: Any = 5, **keywords: Any) -> CrossValidation:
    """Choose the lasso's `mu` by cross-validation, and solve with it on all the data.

    The folds are one batch of paths, which differ in their sample weights. Each has its `mu` scaled
    by its share of the measurements. It takes the keywords of `lasso`: `progress=True` shows a bar
    over the folds of each grid, and `init` and `history` apply to the last solve.

    Args:
        mus: The values to try. By default those of `mu_grid`, with a `min_ratio` that is lowered
            until the error has stopped falling.
        folds: A count, which deals the measurements out in turn, or an integer label for each.
            There may be up to 5,000 folds.

    >>> rng = np.random.default_rng(0)
    >>> A = rng.normal(size=(40, 3))
    >>> cv = admjax.lasso_cv(A, 2 * A[:, 0] + 7 + 0.1 * rng.normal(size=40), intercept=True)
    >>> print(abs(cv.solution.x).round(1), cv.solution.intercept.round(1))
    [2. 0. 0.] 7.0
    """
    task = read(A, b, Squares(1.0), keywords, folds=folds)
    folds = task.options.pop("folds")
    mus = None if mus is None else _read_mus(task, mus)
    top, reach = extent(task, fit_free=mus is None)
    labels = read_folds(task, folds)
    trial = (
        _widened(task, labels, top, reach) if mus is None else held_out_errors(task, labels, mus)
    )
    mu = _best(trial)
    solution = task._replace(problem=replace(task.problem, fidelity=Squares(mu))).solve(
        progress=False
    )
    return CrossValidation(mu, solution, *map(jnp.asarray, trial))


def _widened(task: Task, labels: np.ndarray, top: Array, reach: Array) -> Trial:
    """Try ever wider grids of one length, so that the result has the same shape under `jit`."""

    def attempt(share: Array) -> tuple[Any, ...]:
        trial = held_out_errors(task, labels, descending(top, share, NUM))
        return uniform((trial, *_next_share(*jax.lax.stop_gradient((trial, share, reach)))))

    first = jnp.full_like(top, MIN_RATIO)
    if is_plain((task.problem, task.options)):
        found = attempt(first)
        for _ in range(WIDENINGS):
            found = attempt(found[1]) if found[2] else found
        return found[0]

    def round_(found: Any, _: None) -> tuple[Any, None]:
        going = across_members(jnp.any, found[2])
        return jax.lax.cond(going, lambda: attempt(found[1]), lambda: found), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first)[0])
    start = uniform((blank, first, jnp.array(True), top))[:3]
    return jax.lax.scan(round_, start, length=1 + WIDENINGS)[0][0]


@jit
def _next_share(trial: Trial, share: Array, reach: Array) -> tuple[Array, Array]:
    """Return where each member's grid should end, and whether that is new for any."""
    mus, mean = trial.mus, jnp.mean(trial.errors, -1)
    # The error is at most linear in a small mu, which bounds what is left to gain.
    left = (mean[-2] - mean[-1]) * ratio(mus[-1], mus[-2] - mus[-1])
    falling = (mean[-1] == jnp.min(mean, 0)) & (left > WORTHWHILE * mean[-1])
    # The error is also flat for as long as mu keeps the columns in small units out.
    entry = reach * root(mean[-1])
    going = falling | (mus[-1] > WORTHWHILE**0.5 * entry)
    going &= mean[-1] > epsilon(mean) * mean[0]
    further = jnp.minimum(FURTHER * share, MIN_RATIO * entry / mus[0])
    return jnp.where(going, further, share), jnp.any(going)


@jit
def _best(trial: Trial) -> Array:
    """The mu of least error. A fold whose input is invalid makes the last solve invalid too."""
    mean, mus = jnp.mean(trial.errors, -1), trial.mus
    mus = jnp.broadcast_to(jnp.expand_dims(mus, range(mus.ndim, mean.ndim)), mean.shape)
    best = jnp.take_along_axis(mus, jnp.argmin(mean, 0, keepdims=True), 0)[0]
    return nan_where(jnp.isnan(mean).any(0), best)


def _read_mus(task: Task, mus: Any) -> Array:
    mus = as_real("mus", mus)
    if mus.ndim == 0 or len(mus) == 0 or mus.shape[1:] not in ((), task.batch):
        raise ValueError(f"`mus` has shape {mus.shape}. Pass a 1-D array of one or more values.")
    if is_concrete(mus) and not np.all((np.asarray(mus) >= 0) & np.isfinite(mus)):
        raise ValueError("`mus` is negative, NaN or Inf. Pass finite values that are at least 0.")
    return cast(mus, task.real)
