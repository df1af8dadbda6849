"""Choose `mu` by how well the lasso predicts measurements that it has not seen."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import as_numbers, as_real
from admjax._numerics import abs2, nan_where, ratio
from admjax._precision import cast, promoting
from admjax._pytree import is_concrete, pytree, replace
from admjax.operators import Operator
from admjax.problem.fidelities.squares import Squares
from admjax.selection.grid import grid, raise_for_nan, residual_at_zero
from admjax.selection.task import Task, read
from admjax.solver.solution import Solution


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
    over the folds, and `init` and `history` apply to the last solve.

    Args:
        mus: The values to try. By default, those of `mu_grid`.
        folds: A count, which deals the measurements out in turn, or an integer label for each.

    >>> rng = np.random.default_rng(0)
    >>> A = rng.normal(size=(40, 3))
    >>> cv = admjax.lasso_cv(A, 2 * A[:, 0] + 7 + 0.1 * rng.normal(size=40), intercept=True)
    >>> print(abs(cv.solution.x).round(1), cv.solution.intercept.round(1))
    [2. 0. 0.] 7.0
    """
    task = read(A, b, Squares(1.0), keywords)
    problem, options = task.problem, task.options
    raise_for_nan(task, residual_at_zero(task))
    masks = _masks(folds, problem.A.out_shape)
    mus = grid(task) if mus is None else _read_mus(task, mus)

    b, held_out, kept, scaled = _split(problem.b, options["sample_weight"], masks, mus, task.batch)
    _check_folds(held_out, masks.ndim - 1)
    of_folds = task._replace(problem=replace(problem, b=b, fidelity=Squares(scaled)))
    paths = of_folds.solve(sample_weight=kept, init=None, history=False, path=True)
    errors, mu = _judge(task.A, b, held_out, paths, mus)
    solution = task._replace(problem=replace(problem, fidelity=Squares(mu))).solve(progress=False)
    return CrossValidation(mu, solution, jnp.asarray(mus), errors, paths.status)


def _read_mus(task: Task, mus: Any) -> Array:
    mus = as_real("mus", mus)
    if mus.ndim == 0 or len(mus) == 0 or mus.shape[1:] not in ((), task.batch):
        raise ValueError(f"`mus` has shape {mus.shape}. Pass a 1-D array of one or more values.")
    if is_concrete(mus) and not np.all((np.asarray(mus) >= 0) & np.isfinite(mus)):
        raise ValueError("`mus` is negative, NaN or Inf. Pass finite values that are at least 0.")
    return cast(mus, task.real)


def _masks(folds: Any, shape: tuple[int, ...]) -> np.ndarray:
    """For each fold, the measurements that it holds out."""
    if not is_concrete(labels := as_numbers("folds", folds)):
        raise TypeError("`folds` sets shapes, so it cannot be traced. Close over it under jit.")
    labels, size = np.asarray(labels), int(np.prod(shape))
    if labels.dtype.kind not in "iu":
        raise TypeError(f"`folds` must be a count or integer labels, but has dtype {labels.dtype}.")
    if labels.ndim == 0:
        if not 2 <= labels <= size:
            raise ValueError(
                f"`folds` is {labels}, for {size} measurements. Pass at least 2, and no more folds "
                "than measurements."
            )
        labels = np.arange(size).reshape(shape) % int(labels)
    if labels.shape != shape or len(distinct := np.unique(labels)) < 2:
        raise ValueError(
            f"`folds` must have a label for each measurement, in shape {shape}, and two or more "
            f"that differ. It has shape {labels.shape}, and {len(np.unique(labels))} distinct."
        )
    return np.equal.outer(distinct, labels)


@functools.partial(jax.jit, static_argnums=4)
def _split(
    b: Array, weights: Array | None, masks: Array, mus: Array, batch: tuple[int, ...]
) -> tuple[Array, Array, Array, Array]:
    """Return b, the weights that are held out and kept, and `mus`, all with an axis of folds."""
    axes = tuple(range(1 - masks.ndim, 0))
    weights = jnp.ones(masks.shape[1:], mus.dtype) if weights is None else weights
    weights, masks = jnp.broadcast_arrays(jnp.expand_dims(weights, -masks.ndim), masks)
    kept = jnp.where(masks, 0, weights)
    share = ratio(jnp.sum(kept, axes), jnp.sum(weights, axes))
    mus = jnp.expand_dims(mus, range(mus.ndim, len(batch) + 2))
    scaled = jnp.multiply(*jnp.broadcast_arrays(mus, share))
    return jnp.expand_dims(b, -len(axes) - 1), jnp.where(masks, weights, 0), kept, scaled


def _check_folds(held_out: Array, ndim: int) -> None:
    if is_concrete(held_out) and not np.any(held_out, tuple(range(-ndim, 0))).all():
        raise ValueError(
            "One of the `folds` has no measurement with a positive `sample_weight`. Use fewer "
            "folds, or pass a label for each measurement."
        )


@jax.jit
def _judge(
    A: Operator, b: Array, held_out: Array, paths: Solution, mus: Array
) -> tuple[Array, Array]:
    """Return the errors, and the best of `mus`."""
    axes = tuple(range(-len(A.out_shape), 0))
    predicted = A @ paths.x + jnp.expand_dims(paths.intercept, axes)
    b, held_out, predicted = jnp.broadcast_arrays(b, held_out, predicted)
    squares = abs2(jnp.where(held_out > 0, b - predicted, 0))
    errors = ratio(jnp.sum(held_out * squares, axes), jnp.sum(held_out, axes))
    mean = jnp.mean(errors, -1)
    mus = jnp.broadcast_to(jnp.expand_dims(mus, range(mus.ndim, mean.ndim)), mean.shape)
    best = jnp.take_along_axis(mus, jnp.argmin(mean, 0, keepdims=True), 0)[0]
    # A fold whose input is invalid makes the last solve invalid too.
    return errors, nan_where(jnp.isnan(mean).any(0), best)
