"""How right a gradient is in 32-bit with default settings, and what it adds to the solve."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

import admjax
from admjax._precision import in_precision
from benchmarks.gradients.problems import TASKS, Task, loss
from benchmarks.timing import side_by_side, table

# The `tol` of the reference solves, and their relative step. TV cannot be solved as tightly.
TIGHT, TV_TIGHT = (1e-12, 1e-5), (1e-8, 3e-3)
MAX_ITER = 2000


def difference(task: Task, db: Any, dparameter: Any) -> float:
    """The slope of the loss along this move, by central differences of tight 64-bit solves."""
    tol, step = TV_TIGHT if isinstance(task.regularizer, admjax.TV) else TIGHT
    fixed, options = (task.A, task.regularizer, task.truth), {"tol": tol, "max_iter": MAX_ITER}
    with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
        ahead, behind = (
            loss(task.fidelity, task.b + t * db, task.parameter + t * dparameter, fixed, **options)
            for t in (step, -step)
        )
    return float(ahead - behind) / (2 * step)


def row(task: Task) -> tuple[Any, ...]:
    """The errors in the parameter and in b, and the times without and with the gradient.

    b moves by the size of the residual, half along the gradient and half at random. Along a wholly
    random direction the slope could be near zero.
    """
    data = task.b, task.parameter, (task.A, task.regularizer, task.truth)
    data = jax.device_put(in_precision(data, np.float32))
    alone = functools.partial(loss, task.fidelity)
    runs = [
        functools.partial(jax.jit(f), *data) for f in (alone, jax.value_and_grad(alone, (0, 1)))
    ]
    of_b, of_parameter = jax.device_get(runs[1]()[1])

    parts = of_b.conj(), np.random.default_rng(1).standard_normal(of_b.shape)
    size = np.linalg.norm(task.b - admjax.operators.as_operator(task.A) @ task.truth)
    db = size * sum(part / np.linalg.norm(part) for part in parts)
    errors = (
        of_parameter * task.parameter / difference(task, 0, task.parameter) - 1,
        np.sum(of_b * db).real / difference(task, db, 0) - 1,
    )
    solve, both = side_by_side(*runs)
    return *(f"{abs(error):.2%}" for error in errors), 1e3 * solve, 1e3 * both, both / solve


def main() -> None:
    """Print a row for each problem."""
    header = "problem", "error in the parameter", "in b", "solve ms", "with gradient ms", "ratio"
    table(header, ((name, *row(task())) for name, task in TASKS.items()))
