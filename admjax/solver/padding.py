"""Pad a dense matrix with zeros, so that tables of nearby sizes share their compiled programs.

A row of zeros with a measurement of zero costs nothing, and ℓ1 keeps x at zero on a column of
zeros. So the padded problem has the same answer, and the same gap at every point.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import aligned
from admjax._pytree import replace
from admjax.operators.matrices.dense import Dense
from admjax.solver.batch import Batch, Own, is_own
from admjax.solver.solution import Solution


def padded(batch: Batch, shape: tuple[int, int], on_host: bool) -> Batch:
    """The same batch, with a matrix of this shape. `on_host` says to pad with NumPy."""
    task, problem = batch.task, batch.task.problem
    (m, n), (rows, columns) = problem.A.shape, shape

    def grown(a: Any, *lengths: int, fill: float = 0) -> Any:
        if a is None or is_own(a):
            return a and Own(grown(a.array, *lengths, fill=fill), a.rank)
        if (new := a.shape[: -len(lengths)] + lengths) == a.shape:
            return a
        if not _is_on_host(a, on_host):
            widths = [(0, after - before) for before, after in zip(a.shape, new, strict=True)]
            return jnp.pad(a, widths, constant_values=fill)
        larger = aligned(new, a.dtype)
        larger[tuple(map(slice, a.shape))] = a
        for axis in range(a.ndim - len(lengths), a.ndim):
            larger[(slice(None),) * axis + (slice(a.shape[axis], None),)] = fill
        return larger

    samples, h, start = problem.samples, problem.regularizer, task.start
    if samples is not None:  # The new rows must have no say in an intercept.
        ones = np.ones(m, jnp.finfo(problem.A.entries.dtype).dtype)
        weights, origin = ones if samples.weights is None else samples.weights, samples.origin
        origin = origin and origin._replace(row=grown(origin.row, columns))
        samples = replace(samples, weights=grown(weights, rows), origin=origin)
    if columns > n and np.shape(getattr(w := h.function.weights, "array", w))[-1:] == (n,):
        h = replace(h, function=replace(h.function, weights=grown(w, columns, fill=1)))
    start = start and replace(start, x=grown(start.x, columns), y=grown(start.y, rows))
    A, b = Dense(grown(problem.A.entries, rows, columns)), grown(problem.b, rows)
    problem = replace(problem, A=A, b=b, regularizer=h, samples=samples)
    return replace(batch, task=replace(task, problem=problem, start=start))


def trimmed(solution: Solution, shape: tuple[int, int], on_host: bool) -> Solution:
    """The solution for a matrix of this shape, from that of the padded one."""

    def cut(a: Array, length: int) -> Array:
        if a.shape[-1] == length:
            return a
        if not _is_on_host(a, on_host):
            return a[..., :length]
        return jax.device_put(np.asarray(a)[..., :length])

    return replace(solution, x=cut(solution.x, shape[1]), y=cut(solution.y, shape[0]))


def _is_on_host(a: Any, allowed: bool) -> bool:
    """JAX compiles even a slice for each shape. But NumPy would lose an array's chosen device."""
    return not isinstance(a, Array) or (allowed and not a.committed)
