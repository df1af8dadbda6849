"""Fold sample weights and an intercept into a problem, so that the solver sees an ordinary one.

A and b are centred and scaled by √w. The residual becomes √w·(b − Ax − c), at the c that is best
for least squares. That c also suits any isotropic fidelity. Any other gets a free entry for it, and
its b is centred on the median, which outliers do not move.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._numerics import median, noise, norm, ratio, to_real
from admjax._pytree import replace
from admjax.operators import Identity, Mask, Operator, columnwise, hstack, vstack
from admjax.operators.matrices.dense import Dense
from admjax.operators.weighted import Weighted, centre, each_column, reweighted
from admjax.problem.fidelities.repeated import Repeated
from admjax.problem.model import Problem, Start


def canonical(problem: Problem) -> Problem:
    """Return the problem that methods solve, for one member of a batch."""
    F, samples = problem.fidelity, problem.samples
    if samples is None:
        return replace(problem, fidelity=F.given(problem.b))
    weighted = samples.weights is not None
    if not weighted:
        # If it saw that they are constant, the compiler would spend seconds on their sums.
        ones = jax.lax.optimization_barrier(jnp.ones(problem.A.out_shape, problem.b.real.dtype))
        samples = replace(samples, weights=ones)
    scale = samples.scale
    A, mean, shift = reweighted(problem.A, scale, samples.has_intercept)
    F = F.given(b := jnp.where(scale > 0, problem.b, 0))
    level = None
    if samples.has_intercept:
        b, level = each_column(centre if F.isotropic else _about_median, bool(samples.tasks))(
            b, scale
        )
    F = Repeated(F, scale) if weighted and not F.isotropic else F
    samples = replace(samples, mean=mean, shift=shift, level=level)
    problem = replace(problem, A=A, b=scale * b, fidelity=F, samples=samples)
    return _with_free_intercept(problem) if samples.has_intercept and not F.isotropic else problem


def canonical_start(problem: Problem, start: Start) -> Start:
    """Take a user's warm start to the variables of a `canonical` problem."""
    x, y = start.x, start.y
    samples: Any = problem.samples
    padded = samples is not None and samples.unpadded
    x = jnp.pad(x.ravel(), (0, problem.regularizer.free)) if padded else x
    x = x if problem.basis is None else problem.basis.apply(x)
    if padded and (c := start.intercept) is not None:
        extra, tasks = problem.regularizer.free, math.prod(samples.tasks or ())
        unit = jnp.pad(jnp.ones(tasks, x.dtype), (x.size - extra, extra - tasks))
        fall = samples.mean.apply(unit)[0]
        tail = jnp.where(c == 0, 0, ratio(samples.intercept(x, problem.signal(x))[0] - c, fall))
        x = x.at[-extra:].set(tail if extra == tasks else to_real(tail))
    y = y if y is None or samples is None else ratio(y, samples.scale)
    return Start(x, y, start.v, start.penalty)


def _about_median(b: Array, scale: Array) -> tuple[Array, Array]:
    level = median(jax.lax.stop_gradient(b), scale > 0)
    return b - level, level[None]


def _with_free_intercept(problem: Problem) -> Problem:
    """Give a centred problem a constant column. For a real x and a complex b, it takes two."""
    A, samples, dtype = problem.A, problem.samples, problem.b.dtype
    assert samples is not None
    two = problem.real and dtype.kind == "c"
    units = np.array([[1, 1j]], dtype) if two else np.ones((1, 1), np.float32)
    n, tasks = A.shape[1], math.prod(samples.tasks or ())
    extra = units.size * tasks
    head, tail = (Mask(keep) for keep in (np.arange(n + extra) < n, np.arange(n + extra) >= n))

    gain = _typical_gain(A, dtype) * ratio(tasks**0.5, norm(samples.scale))
    row = units * jax.lax.stop_gradient(gain)
    if samples.tasks:
        ones = Identity(A.out_shape[:-1]) @ Dense(jnp.tile(row, (A.shape[0] // tasks, 1)))
        column: Operator = Weighted(columnwise(ones, tasks), samples.scale, False)
    else:
        column = Identity(A.out_shape) @ Dense(samples.scale.reshape(-1, 1) * row)
    fall = columnwise(Dense(-row), tasks) if samples.tasks else Dense(-row)
    unpadded = (problem.basis or A).in_shape
    samples = replace(samples, mean=hstack([samples.mean, fall]), unpadded=unpadded)
    return replace(
        problem,
        A=hstack([A, column]),
        regularizer=replace(problem.regularizer, free=extra, shape=A.in_shape),
        analyses=tuple((W @ head, g) for W, g in problem.analyses),
        basis=None if problem.basis is None else vstack([problem.basis @ head, tail]),
        samples=samples,
    )


def _typical_gain(A: Operator, dtype: np.dtype) -> Array:
    """About the length of a column or of a row, whichever are longer. It uses A twice."""
    images = A.apply(noise(A.in_shape, dtype)), A.adjoint(noise(A.out_shape, dtype))
    gain = jnp.maximum(
        *(norm(a) / math.sqrt(n) for a, n in zip(images, A.shape[::-1], strict=True))
    )
    return jnp.where(gain > 0, gain, 1)
