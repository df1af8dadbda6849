"""A batch whose members differ in their weights, and so cannot share all of their set-up."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import is_plain, map_in_turn, on_one_cpu
from admjax._pytree import replace
from admjax.methods.base import Method
from admjax.problem.l1 import L1
from admjax.problem.model import Problem, Start
from admjax.solver import batch, progress, sampled
from admjax.solver.batch import Members
from admjax.solver.run import Stopping
from admjax.solver.solution import Solution

# Factorising for each member takes a good share of a second past this many entries times members,
# unless the short side is below this. A shortcut that spares it is then worth compiling.
WORTHWHILE = 2**20
LEAST_SIDE = 64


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
    arguments = problem, method, stopping, start, weights, intercept, path
    if not weights.batch_shape(problem):
        problem = weights.applied(problem)
        return sampled.solve(problem, method, stopping, start, weights.samples, intercept, path)
    # Taken in turn by Python, members compile only the stages that one of them needs.
    staged = (
        _in_turn(problem, weights) and is_plain(arguments) and all(weights.batch_shape(problem))
    )
    return (_solve if staged else _compiled)(*arguments)


def _in_turn(problem: Problem, weights: Weights) -> bool:
    """With matrices of their own, members share no products, and on a CPU would only wait."""
    return bool(weights._replace(entries=None).batch_shape(problem)) and on_one_cpu()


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
    axes = tuple(axis for axis in range(-len(shape), 0) if shape[axis] != 1)
    count, everyone = math.prod(shape), batch.own(problem, start)
    ranks = batch.ranks(problem, everyone), weights.ranks(problem)
    in_turn, shared = _in_turn(problem, weights), weights.samples
    m, n = problem.A.shape
    repeated = min(m, n) >= LEAST_SIDE and count * m * n > WORTHWHILE

    def split(a: Array, rank: int) -> Array:
        xp = np if is_plain(a) else jnp
        a = xp.expand_dims(a, tuple(range(rank + len(shape) - a.ndim)))
        a = xp.moveaxis(a, [axis - rank for axis in axes], range(len(axes)))
        rest = a.shape[len(axes) :]
        return xp.broadcast_to(a, (*(shape[axis] for axis in axes), *rest)).reshape(count, *rest)

    def join(a: Array) -> Array:
        a = a.reshape(*(shape[axis] for axis in axes), *a.shape[1:])
        xp = np if is_plain(a) else jnp
        return xp.moveaxis(a, range(len(axes)), [axis + depth for axis in axes])

    def one(turn: tuple[Members, Weights, Any]) -> Solution:
        member, own, bar = turn
        own = jax.tree.map(lambda a, rank: a.reshape(a.shape[a.ndim - rank :]), own, ranks[1])
        if shared is not None and shared.ndim == ranks[1].samples:
            own = own._replace(samples=shared)
        rules = replace(stopping, bar=bar, repeated=repeated) if in_turn else stopping
        return solve(member.problem(problem), method, rules, member.start, own, intercept, path)

    turns: Any = (
        *jax.tree.map(split, (everyone, weights), ranks),
        progress.parts(stopping.bar, count),
    )
    found = map_in_turn(one, turns) if in_turn else jax.vmap(one)(turns)
    return jax.tree.map(lambda a: jnp.asarray(join(a)), found)


_compiled = jax.jit(_solve, static_argnums=(5, 6))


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
