"""The reader of `init`, for a solve or for unrolled steps."""

from typing import Any

import jax.numpy as jnp

from admjax._inputs import as_numbers
from admjax._precision import cast
from admjax.problem.model import Problem, Start
from admjax.solver.batch import batch_shape
from admjax.solver.solution import Solution


def read_start(problem: Problem, init: Any) -> Start | None:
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
