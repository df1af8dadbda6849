"""A batch whose members differ in their weights, and so cannot share all of their set-up."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import on_one_cpu
from admjax._pytree import replace
from admjax.methods.base import Method
from admjax.problem.l1 import L1
from admjax.problem.model import Problem, Start
from admjax.solver import batch, progress, sampled
from admjax.solver.batch import Members
from admjax.solver.run import Stopping
from admjax.solver.solution import Solution


class Weights(NamedTuple):
    """Those of the measurements, and new ones for an `L1`. Either may be a batch."""

    samples: Any
    entries: Any

    def ranks(self, problem: Problem) -> "Weights":
        """The axes of each that belong to one member."""
        entries = problem.A.in_shape if problem.transform is None else problem.transform.out_shape
        pairs = zip(self, (problem.A.out_shape, entries), strict=True)
        return Weights(*(None if a is None else len(shape) for a, shape in pairs))

    def batch_shape(self, problem: Problem) -> tuple[int, ...]:
        """Their leading axes."""
        pairs = zip(*map(jax.tree.leaves, (self, self.ranks(problem))), strict=True)
        return np.broadcast_shapes(*(a.shape[: a.ndim - rank] for a, rank in pairs))

    def whole_batch(self, problem: Problem) -> tuple[int, ...]:
        """Those axes, broadcast against the problem's own."""
        return np.broadcast_shapes(batch.batch_shape(problem), self.batch_shape(problem))

    def applied(self, problem: Problem) -> Problem:
        """The problem with the `entries` of one member."""

        def is_l1(node: Any) -> bool:
            return isinstance(node, L1)

        def change(node: Any) -> Any:
            return replace(node, weights=self.entries) if is_l1(node) else node

        return problem if self.entries is None else jax.tree.map(change, problem, is_leaf=is_l1)


def solve(
    problem: Problem,
    method: Method,
    stopping: Stopping,
    start: Start | None,
    weights: Weights,
    intercept: bool,
    path: bool,
) -> Solution:
    """Solve apart along the axes of `weights`, and together along the batch's other axes."""
    if weights.batch_shape(problem):
        return _solve(problem, method, stopping, start, weights, intercept, path)
    problem = weights.applied(problem)
    return sampled.solve(problem, method, stopping, start, weights.samples, intercept, path)


@functools.partial(jax.jit, static_argnums=(5, 6))
def _solve(
    problem: Problem,
    method: Method,
    stopping: Stopping,
    start: Start | None,
    weights: Weights,
    intercept: bool,
    path: bool,
) -> Solution:
    shape, depth = weights.batch_shape(problem), len(weights.whole_batch(problem))
    axes = [axis for axis in range(-len(shape), 0) if shape[axis] != 1]
    sizes = tuple(shape[axis] for axis in axes)

    def split(a: Array, rank: int) -> Array:
        a = jnp.expand_dims(a, range(rank + len(shape) - a.ndim))
        a = jnp.moveaxis(a, [axis - rank for axis in axes], range(len(axes)))
        rest = a.shape[len(axes) :]
        return jnp.broadcast_to(a, sizes + rest).reshape(math.prod(sizes), *rest)

    def join(a: Array) -> Array:
        a = a.reshape(sizes + a.shape[1:])
        return jnp.moveaxis(a, range(len(axes)), [axis + depth for axis in axes])

    def one(turn: tuple[Array, Members, Weights]) -> Solution:
        number, member, own = turn
        own = jax.tree.map(lambda a, k: a.reshape(a.shape[a.ndim - k :]), own, ranks[1])
        own = own._replace(samples=own.samples if differ else weights.samples)
        part = (
            replace(stopping, bar=progress.part(stopping.bar, number, count))
            if in_turn
            else stopping
        )
        return solve(member.problem(problem), method, part, member.start, own, intercept, path)

    count, everyone = math.prod(sizes), batch.own(problem, start)
    ranks = batch.ranks(problem, everyone), weights.ranks(problem)
    differ = bool(weights._replace(entries=None).batch_shape(problem))
    # With matrices of their own, members have no products to share, and would only wait for others.
    in_turn = differ and on_one_cpu()
    turns: Any = jnp.arange(count), *jax.tree.map(split, (everyone, weights), ranks)
    found = jax.lax.map(one, turns) if in_turn else jax.vmap(one)(turns)
    return jax.tree.map(join, found)


def member(
    problem: Problem, start: Start | None, weights: Weights, index: tuple[int, ...]
) -> tuple[Problem, Start | None, Weights]:
    """What belongs to one member of the batch."""

    def pick(a: Array, rank: int) -> Array:
        depth = a.ndim - rank
        return a[tuple(np.minimum(index[len(index) - depth :], np.subtract(a.shape[:depth], 1)))]

    everyone = batch.own(problem, start)
    ranks = batch.ranks(problem, everyone), weights.ranks(problem)
    own, weights = jax.tree.map(pick, (everyone, weights), ranks)
    return weights.applied(own.problem(problem)), own.start, weights
