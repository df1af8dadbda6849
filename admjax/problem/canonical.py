"""Fold sample weights and an intercept into a problem, so that the solver sees an ordinary one.

A and b are centred and scaled by √w. The residual becomes √w·(b − Ax − c), at the c that is best
for least squares. That c also suits any isotropic fidelity. Any other gets a free entry for it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._numerics import noise, norm, ratio, to_real
from admjax._pytree import replace
from admjax.operators import Identity, Mask, Operator, hstack, vstack
from admjax.operators.matrices.dense import Dense
from admjax.operators.weighted import centre, reweighted
from admjax.problem.fidelities.repeated import Repeated
from admjax.problem.model import Problem, Start


def canonical(problem: Problem) -> Problem:
    """Return the problem that methods solve, for one member of a batch."""
    F, samples = problem.fidelity, problem.samples
    if samples is None:
        return replace(problem, fidelity=F.given(problem.b))
    weighted = samples.weights is not None
    if not weighted:
        samples = replace(samples, weights=jnp.ones(problem.A.out_shape, problem.b.real.dtype))
    scale = samples.scale
    A, mean, shift = reweighted(problem.A, scale, samples.has_intercept)
    F = F.given(b := jnp.where(scale > 0, problem.b, 0))
    b, level = centre(b, scale) if samples.has_intercept else (b, None)
    F = Repeated(F, scale) if weighted and not F.isotropic else F
    samples = replace(samples, mean=mean, shift=shift, level=level)
    problem = replace(problem, A=A, b=scale * b, fidelity=F, samples=samples)
    return _with_free_intercept(problem) if samples.has_intercept and not F.isotropic else problem


def canonical_start(problem: Problem, start: Start) -> Start:
    """Take a user's warm start to the variables of a `canonical` problem."""
    x, y, samples = start.x, start.y, problem.samples
    padded = samples is not None and samples.unpadded
    x = jnp.pad(x.ravel(), (0, problem.regularizer.free)) if padded else x
    x = x if problem.basis is None else problem.basis.apply(x)
    if samples is not None and padded and (c := start.intercept) is not None:
        extra, slope = problem.regularizer.free, replace(samples, level=jnp.zeros(2, x.dtype))
        rise = slope.intercept(jnp.zeros_like(x).at[-extra].set(1))[0]
        tail = jnp.where(c == 0, 0, ratio(c - samples.intercept(x)[0], rise))
        x = x.at[-extra:].set(tail if extra == 1 else to_real(tail))
    y = y if y is None or samples is None else ratio(y, samples.scale)
    return Start(x, y, start.v, start.penalty)


def _with_free_intercept(problem: Problem) -> Problem:
    """Give a centred problem a constant column. For a real x and a complex b, it takes two."""
    A, samples, dtype = problem.A, problem.samples, problem.b.dtype
    assert samples is not None
    two = problem.real and dtype.kind == "c"
    units = np.array([[1, 1j]], dtype) if two else np.ones((1, 1), np.float32)
    n, extra = A.shape[1], units.size
    head, tail = (Mask(keep) for keep in (np.arange(n + extra) < n, np.arange(n + extra) >= n))

    row = units * jax.lax.stop_gradient(_typical_gain(A, dtype) * ratio(1, norm(samples.scale)))
    column = Identity(A.out_shape) @ Dense(samples.scale.reshape(-1, 1) * row)
    samples = replace(
        samples,
        mean=hstack([samples.mean, Dense(-row)]),
        shift=None if samples.shift is None else jnp.pad(samples.shift, (0, extra)),
        unpadded=(problem.basis or A).in_shape,
    )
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
