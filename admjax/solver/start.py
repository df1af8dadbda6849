"""Where a solve begins: at the user's `init`, or at the answer before it in a loop."""

from typing import Any

import jax.numpy as jnp

from admjax._inputs import Shape, as_numbers
from admjax._precision import cast
from admjax._pytree import replace
from admjax.problem.model import Problem, Start
from admjax.solver.solution import Solution


def read_start(problem: Problem, init: Any, batch: tuple[int, ...]) -> Start | None:
    """Take a start for this `batch` from an earlier solution or a guess of x."""
    if init is None or isinstance(init, Start):
        return init
    A, W, dtype = problem.A, problem.transform, problem.b.dtype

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
    v = None if W is None else fitted(init.v, W.out_shape)
    c = as_numbers("init", init.intercept)
    tasks = intercept_shape(problem)
    return Start(
        x, y, v, penalty, fitted(c, tasks) if c.shape == jnp.shape(init.status) + tasks else None
    )


def intercept_shape(problem: Problem) -> Shape:
    """That of one problem's intercept, if it is given one."""
    if problem.samples is not None:
        return problem.samples.tasks or ()
    return problem.A.out_shape[-1:] if problem.A.by_column else ()


def filled(problem: Problem, start: Start | None, shape: Shape, batch: Shape = ()) -> Start:
    """A start for an x of this shape, with zeros for what is not known, as a loop can carry it."""
    W, dtype = problem.transform, problem.b.dtype
    shapes: Any = shape, problem.A.out_shape, W and W.out_shape, (), intercept_shape(problem)
    parts: Any = (None if own is None else jnp.zeros(batch + own, dtype) for own in shapes)
    zeros = Start(*parts)
    return updated(replace(zeros, penalty=jnp.zeros(batch, jnp.finfo(dtype).dtype)), start)


def updated(start: Start, news: Start | Solution | None) -> Start:
    """Take what `news` knows, in the shapes and dtypes of `start`."""

    def take(old: Any, new: Any) -> Any:
        return (
            old
            if old is None or new is None
            else jnp.broadcast_to(new.astype(old.dtype), old.shape)
        )

    return Start(**{name: take(a, getattr(news, name, None)) for name, a in vars(start).items()})
