"""Hold out each fold in turn, solve a path on the rest, and measure its error on that fold."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import as_numbers
from admjax._numerics import abs2, ratio
from admjax._programs import is_plain, jit
from admjax._pytree import is_concrete, replace
from admjax._tuning import for_accelerator
from admjax.operators import Operator
from admjax.problem.fidelities.squares import Squares
from admjax.selection.task import Task
from admjax.solver.solution import Solution

# This leaves one out of thousands of measurements, and already takes a quarter of a million solves.
MAX_FOLDS = 5000
# The folds are solved in pieces, whose paths hold about this many numbers.
PIECE = 2**25
# A number of a path takes as much memory to work on as this many entries of a matrix.
ENTRIES_PER_NUMBER = 8


class Trial(NamedTuple):
    """Values of mu, and the error and the status of each on each fold."""

    mus: Array
    errors: Array
    status: Array


def read_folds(task: Task, folds: object) -> np.ndarray:
    """The fold of each measurement, counted from 0. A row of `columnwise` is held out whole."""
    if not is_concrete(labels := as_numbers("folds", folds)):
        raise TypeError("`folds` sets shapes, so it cannot be traced. Close over it under jit.")
    labels, shape = np.asarray(labels), task.A.out_shape
    rows = shape[:-1] if task.A.by_column else shape
    if labels.dtype.kind not in "iu":
        raise TypeError(f"`folds` must be a count or integer labels, but has dtype {labels.dtype}.")
    if labels.ndim == 0:
        size = math.prod(rows)
        if not 2 <= labels <= size:
            raise ValueError(
                f"`folds` is {labels}, for {size} measurements. Pass at least 2, and no more folds "
                "than measurements."
            )
        labels = np.arange(size).reshape(rows) % int(labels)
    distinct, numbered = np.unique(labels, return_inverse=True)
    if labels.shape not in (shape, rows) or len(distinct) < 2:
        raise ValueError(
            f"`folds` must have a label for each measurement, in shape {shape}, and two or more "
            f"that differ. It has shape {labels.shape}, and {len(distinct)} distinct."
        )
    if len(distinct) > MAX_FOLDS:
        raise ValueError(
            f"There are {len(distinct):,} `folds`, and the limit is {MAX_FOLDS:,}. Five or ten "
            "choose about the same mu."
        )
    labels = np.broadcast_to(
        numbered.reshape(labels.shape + (1,) * (len(shape) - labels.ndim)), shape
    )
    if (weights := task.options["sample_weight"]) is not None and is_concrete(weights):
        for used in np.asarray(weights).reshape(-1, *shape) > 0:
            if len(np.unique(labels[used])) < len(distinct):
                raise ValueError(
                    "One of the `folds` has no measurement with a positive `sample_weight`. Use "
                    "fewer folds, or pass a label for each measurement."
                )
    return labels.astype(np.int32)


def held_out_errors(task: Task, labels: np.ndarray, mus: Array) -> Trial:
    """Each piece is one batch of paths, which differ in their sample weights."""
    problem, weights, count = task.problem, task.options["sample_weight"], int(labels.max()) + 1
    each = len(mus) * math.prod(task.batch) * sum(problem.A.shape)
    if for_accelerator() and problem.A.stored:  # There the folds hold their copies of A at once.
        each += math.prod(problem.A.shape) // ENTRIES_PER_NUMBER
    pieces = math.ceil(count / max(1, PIECE // max(each, 1)))
    # The last piece is filled up with folds that have been solved already.
    folds = np.resize(np.arange(count, dtype=np.int32), (pieces, math.ceil(count / pieces)))

    def solve(some: Any) -> tuple[Array, Array]:
        b, held_out, kept, scaled = _split(problem.b, weights, labels, some, mus, task.batch)
        of_folds = task._replace(problem=replace(problem, b=b, fidelity=Squares(scaled)))
        # About the table's own origin, predictions keep their digits.
        paths = of_folds.solve(sample_weight=kept, init=None, history=False, path=True, origin=None)
        return _errors(task.A, b, held_out, paths), paths.status

    if pieces == 1:
        return Trial(mus, *solve(folds[0]))
    if is_plain((problem, task.options, mus)):
        parts = zip(*map(solve, folds), strict=True)
    else:
        parts = jax.lax.map(solve, folds)
    return Trial(mus, *(jnp.concatenate(part, -1)[..., :count] for part in parts))


@functools.partial(jit, static_argnums=5)
def _split(
    b: Array, weights: Array | None, labels: Array, folds: Array, mus: Array, batch: tuple[int, ...]
) -> tuple[Array, Array, Array, Array]:
    """Return b, the weights that are held out and kept, and `mus`, all with an axis of folds."""
    axes, masks = tuple(range(-labels.ndim, 0)), jax.vmap(jnp.equal, (0, None))(folds, labels)
    weights = jnp.ones(labels.shape, mus.dtype) if weights is None else weights
    weights, masks = jnp.broadcast_arrays(jnp.expand_dims(weights, -masks.ndim), masks)
    kept = jnp.where(masks, 0, weights)
    share = ratio(jnp.sum(kept, axes), jnp.sum(weights, axes))
    mus = jnp.expand_dims(mus, range(mus.ndim, len(batch) + 2))
    scaled = jnp.multiply(*jnp.broadcast_arrays(mus, share))
    return jnp.expand_dims(b, -len(axes) - 1), jnp.where(masks, weights, 0), kept, scaled


@jit
def _errors(A: Operator, b: Array, held_out: Array, paths: Solution) -> Array:
    axes, tasks = tuple(range(-len(A.out_shape), 0)), paths.intercept.ndim - paths.status.ndim
    predicted = A @ paths.x + jnp.expand_dims(paths.intercept, axes[: len(axes) - tasks])
    b, held_out, predicted = jnp.broadcast_arrays(b, held_out, predicted)
    squares = abs2(jnp.where(held_out > 0, b - predicted, 0))
    return ratio(jnp.sum(held_out * squares, axes), jnp.sum(held_out, axes))
