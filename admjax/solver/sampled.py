"""Pose a problem with sample weights or an intercept as an ordinary one, and read its answer."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import ratio, to_real
from admjax._pytree import replace
from admjax.operators.weighted import across, centre, reweighted
from admjax.problem import intercept as free_intercept
from admjax.problem.model import Problem, Start
from admjax.problem.samples import Repeated, Samples
from admjax.solver.solution import Solution


def pose(
    problem: Problem, start: Start | None, weights: Array | None, intercept: bool
) -> tuple[Problem, Start | None]:
    """The problem and the start that the solver sees."""
    F = problem.fidelity
    if weights is not None and not (F.isotropic or F.separable):
        raise TypeError(
            f"`sample_weight` needs a fidelity that is a sum over entries, and {type(F).__name__} "
            "does not say that it is. If so, set `separable = True` on its class."
        )
    if weights is None and not intercept:
        return problem, None if start is None else replace(start, intercept=None)
    return _pose(problem, start, weights, intercept)


def restored(solution: Solution, problem: Problem, posed: Problem) -> Solution:
    """Take the solution of what `pose` made back to that of `problem`."""
    if posed.samples is None:
        return solution
    intercept = posed.level is not None
    shape = (problem.basis or problem.A).in_shape if _is_padded(problem, intercept) else None
    return _restored(solution, posed.samples.weights, intercept, shape)


@functools.partial(jax.jit, static_argnums=3)
def _pose(
    problem: Problem, start: Start | None, weights: Array | None, intercept: bool
) -> tuple[Problem, Start | None]:
    F, out = problem.fidelity, problem.A.out_shape
    samples = Samples(jnp.ones(out, problem.b.real.dtype) if weights is None else weights)
    scale = samples.scale
    A, mean, shift = reweighted(problem.A, scale, intercept)

    def measured(b: Array) -> tuple[Array, Array | None]:
        b = jnp.where(scale > 0, b, 0)
        # A member's NaN must not reach the gradient in weights that it shares.
        known = jnp.where(finite := jnp.isfinite(b), b, 0)
        known, level = centre(known, scale) if intercept else (known, None)
        return jnp.where(finite, scale * known, b), level

    b, level = _each(measured, problem.b, len(out))
    F = F if weights is None or F.isotropic else Repeated(F, jnp.where(scale > 0, scale, 1))
    samples = replace(samples, mean=mean, shift=shift)
    posed = replace(problem, A=A, b=b, fidelity=F, samples=samples, level=level)
    if _is_padded(problem, intercept):
        posed = free_intercept.with_free_intercept(posed)
        start = None if start is None else _padded_start(problem, posed, start)
    if start is not None:
        y = None if start.y is None else _each(lambda y: ratio(y, scale), start.y, len(out))
        start = replace(start, y=y, intercept=None)
    return posed, start


def _is_padded(problem: Problem, intercept: bool) -> bool:
    """For an isotropic fidelity, the best intercept is the one that centring takes."""
    return intercept and not problem.fidelity.isotropic


def _padded_start(problem: Problem, posed: Problem, start: Start) -> Start:
    """End x with the entries that give the start's intercept, or with zeros if it has none."""
    samples, shape = posed.samples, (problem.basis or problem.A).in_shape
    assert samples is not None
    extra = posed.A.shape[1] - problem.A.shape[1]

    def pad(x: Array, c: Array, level: Array) -> Array:
        x = jnp.pad(x, (0, extra))
        own = x if posed.basis is None else posed.basis.apply(x)
        rise = samples.intercept(jnp.zeros_like(x).at[-extra].set(1), 0 * level)[0]
        tail = jnp.where(c == 0, 0, ratio(c - samples.intercept(own, level)[0], rise))
        return x.at[-extra:].set(tail if extra == 1 else to_real(tail))

    flat = start.x.reshape(*start.x.shape[: -len(shape)], -1)
    c = jnp.zeros((), flat.dtype) if start.intercept is None else start.intercept
    with jax.numpy_rank_promotion("allow"):
        return replace(
            start, x=jnp.vectorize(pad, signature="(n),(),(l)->(k)")(flat, c, posed.level)
        )


@functools.partial(jax.jit, static_argnums=(2, 3))
def _restored(
    solution: Solution, weights: Array, intercept: bool, shape: tuple[int, ...] | None
) -> Solution:
    """Give y the units of the user's residual, and take x back to its `shape` if it was padded."""
    scale = Samples(weights).scale

    def dual(y: Array) -> Array:
        # The NaN of a failed member must not reach the gradient in weights that it shares.
        known = jnp.where(jnp.isnan(y), 0, y)
        return jnp.where(jnp.isnan(y), y, scale * (across(known, scale) if intercept else known))

    solution = replace(solution, y=_each(dual, solution.y, scale.ndim))
    if shape is None:
        return solution
    x = solution.x[..., : math.prod(shape)].reshape(solution.status.shape + shape)
    return replace(solution, x=x, operator_calls=solution.operator_calls + free_intercept.CALLS)


def _each(function: Callable[[Array], Any], array: Array, ndim: int) -> Any:
    """Apply `function` to the last `ndim` axes."""
    for _ in range(array.ndim - ndim):
        function = jax.vmap(function)
    return function(array)
