"""A batch whose members differ in their weights, and so cannot share all of their set-up."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import is_plain, map_in_turn, on_one_cpu
from admjax._pytree import pytree, replace, static
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start
from admjax.problem.regularizers.l1 import L1
from admjax.solver import batch, differentiable, progress, sampled
from admjax.solver.batch import Members
from admjax.solver.run import Stopping
from admjax.solver.sharding import automatically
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


@pytree
class Job:
    """A call of a solver, with its arguments read."""

    problem: Problem
    method: Method
    stopping: Stopping
    start: Start | None
    weights: Weights
    intercept: bool = static()
    path: bool = static()

    def own(self) -> tuple[Any, Any]:
        """What may differ between members, and how many axes of each leaf belong to one."""
        everyone = batch.own(self.problem, self.start)
        ranks = batch.ranks(self.problem, everyone), self.weights.ranks(self.problem)
        return (everyone, self.weights), ranks

    def of(self, members: Members, weights: Weights) -> "Job":
        """The same job for some of its members."""
        problem = members.problem(self.problem)
        return replace(self, problem=problem, start=members.start, weights=weights)

    def member(self, index: list[int]) -> "Job":
        """The same job for the member at this place in the batch."""

        def pick(a: Array, rank: int) -> Array:
            last = np.subtract(a.shape[: a.ndim - rank], 1)
            return a[tuple(np.minimum(index[len(index) - len(last) :], last))]

        return self.of(*jax.tree.map(pick, *self.own()))

    def posed(self) -> tuple[Problem, Start | None]:
        """The problem and the start that the solver sees, if the members share their weights."""
        problem = self.weights.applied(self.problem)
        return sampled.pose(problem, self.start, self.weights.samples, self.intercept)

    @property
    def in_turn(self) -> bool:
        """With matrices of their own, members share no products, and on a CPU would only wait."""
        differ = self.weights._replace(entries=None).batch_shape(self.problem)
        return bool(differ) and all(differ) and on_one_cpu()


def solve(job: Job) -> Solution:
    """Solve apart along the axes of the weights, and together along the batch's other axes."""
    if job.weights.batch_shape(job.problem):
        # Taken in turn by Python, members compile only the stages that one of them needs.
        return (_apart if job.in_turn and is_plain(job) else _compiled)(job)
    posed, start = job.posed()
    solution = differentiable.solve(posed, job.method, job.stopping, start, job.path)
    return sampled.restored(solution, job.problem, posed)


def _apart(job: Job) -> Solution:
    problem, weights, (everyone, ranks) = job.problem, job.weights, job.own()
    shape, depth = weights.batch_shape(problem), len(weights.whole_batch(problem))
    axes = [axis for axis in range(-len(shape), 0) if shape[axis] != 1]
    sizes, count = [shape[axis] for axis in axes], math.prod(shape)
    (m, n), xp = problem.A.shape, np if is_plain(job) else jnp
    repeated = min(m, n) >= LEAST_SIDE and count * m * n > WORTHWHILE

    def split(a: Array, rank: int) -> Array:
        a = xp.expand_dims(a, tuple(range(rank + len(shape) - a.ndim)))
        a = xp.moveaxis(a, [axis - rank for axis in axes], range(len(axes)))
        rest = a.shape[len(axes) :]
        return xp.broadcast_to(a, (*sizes, *rest)).reshape(count, *rest)

    def join(a: Array) -> Array:
        a = a.reshape(*sizes, *a.shape[1:])
        return jnp.asarray(xp.moveaxis(a, range(len(axes)), [axis + depth for axis in axes]))

    def one(turn: tuple[Members, Weights, Any]) -> Solution:
        members, own, bar = turn
        own = jax.tree.map(lambda a, rank: a.reshape(a.shape[a.ndim - rank :]), own, ranks[1])
        if weights.samples is not None and weights.samples.ndim == ranks[1].samples:
            own = own._replace(samples=weights.samples)  # So that `vmap` factorises A once.
        stopping = replace(job.stopping, bar=bar, repeated=repeated)
        return solve(
            replace(job.of(members, own), stopping=stopping if job.in_turn else job.stopping)
        )

    turns: Any = *jax.tree.map(split, everyone, ranks), progress.parts(job.stopping.bar, count)
    return jax.tree.map(join, map_in_turn(one, turns) if job.in_turn else jax.vmap(one)(turns))


@jax.jit
def _compiled(job: Job) -> Solution:
    axis = len(job.weights.whole_batch(job.problem))
    return automatically(lambda _, job: _apart(job), job.problem, job, axis=axis)
