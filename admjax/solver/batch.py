"""Take a batch through a stage without letting its slow members hold up the rest.

A vmapped loop steps every member until the slowest ends. Here a stage works on a chunk of the
members that need it, and the last few are stepped one at a time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._pytree import replace
from admjax.methods.base import BLOCK, Method
from admjax.problem.model import Problem, Start
from admjax.problem.samples import parameters, with_parameters
from admjax.solver import iterate, progress
from admjax.solver.run import ITERATE, Run, Stopping

T = TypeVar("T")

# On a CPU, a chunk's vectors should stay in cache, and a dense product needs this many to be quick.
CHUNK_ENTRIES = 2**14
DENSE_CHUNK = 64
# A step of a whole chunk costs about as much as this share of its members, stepped one by one.
CPU_TAIL_SHARE = 1 / 5
ACCELERATOR_TAIL_SHARE = 1 / 64
# So few members get this many more blocks in a chunk, which usually saves compiling their own loop.
GRACE_BLOCKS = 4


class Members(NamedTuple):
    """What may differ within a batch."""

    b: Any = None
    fidelity: Any = None
    level: Any = None
    start: Start | None = None

    def problem(self, shared: Problem) -> Problem:
        """The problem of these members. With none, it is what they share."""
        fidelity = with_parameters(shared.fidelity, self.fidelity)
        return replace(shared, b=self.b, fidelity=fidelity, level=self.level)


def own(problem: Problem, start: Start | None = None) -> Members:
    """That part of a problem, as it stands."""
    return Members(problem.b, parameters(problem.fidelity), problem.level, start)


def ranks(problem: Problem, everyone: Members) -> Members:
    """For each leaf, the number of its last axes that belong to one member."""
    A, W, out = problem.A, problem.transform, len(problem.A.out_shape)
    of_start: Any = len((problem.basis or A).in_shape), out, W and len(W.out_shape), 0, 0
    each = Members(out, 0, 1, everyone.start and Start(*of_start))
    return jax.tree.map(lambda k, part: jax.tree.map(lambda _: k, part), each, everyone)


def batch_shape(problem: Problem) -> tuple[int, ...]:
    """The leading axes of b, broadcast against the fidelity's parameter."""
    of_b = problem.b.shape[: problem.b.ndim - len(problem.A.out_shape)]
    shapes = [leaf.shape for leaf in jax.tree.leaves(parameters(problem.fidelity))]
    try:
        return jnp.broadcast_shapes(of_b, *shapes)
    except ValueError:
        named = jax.tree.leaves_with_path(parameters(problem.fidelity))
        given = [f"`{jax.tree_util.keystr(k)[1:]}` has shape {a.shape}" for k, a in named if a.ndim]
        raise ValueError(
            f"{' and '.join(given)}, but b is a batch of shape {of_b}. "
            "Pass one value, or one for each member of the batch."
        ) from None


def members(problem: Problem, start: Start | None) -> Members:
    """Broadcast what differs within the batch, and flatten the batch to one axis."""
    batch, everyone = batch_shape(problem), own(problem, start)

    def spread(a: Array, rank: int) -> Array:
        shape = a.shape[a.ndim - rank :]
        return jnp.broadcast_to(a, batch + shape).reshape(math.prod(batch), *shape)

    return jax.tree.map(spread, everyone, ranks(problem, everyone))


def unflatten(tree: T, shape: tuple[int, ...]) -> T:
    """Give the results of `members` the axes of their batch."""
    return _reshaped(tree, shape) if len(shape) > 1 else tree


@functools.partial(jax.jit, static_argnums=1)
def _reshaped(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), tree)


def each(work: Callable[..., Any], problem: Problem, start: Start | None, axis: int = 0) -> Any:
    """Return `work(problem, start)` of every member, along `axis`, or of the only problem."""
    if not batch_shape(problem):
        return work(problem, start)
    return jax.vmap(lambda m: work(m.problem(problem), m.start), 0, axis)(members(problem, start))


def by_device(work: Callable[[Members, Run], Run], problem: Problem, runs: Run) -> Run:
    """Do `work` on each device's share of the batch apart, so that none has to be gathered."""
    everyone, manual = members(problem, None), jax.sharding.get_abstract_mesh().manual_axes
    if (shares := 1 if manual else math.gcd(len(everyone.b), jax.device_count())) == 1:
        return work(everyone, runs)
    split = jax.tree.map(lambda a: a.reshape(shares, -1, *a.shape[1:]), (everyone, runs))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), jax.vmap(work)(*split))


def in_turn(
    work: Callable[[Members, Run], Run],
    due: Callable[[Run], Array],
    size: int,
    some: Members,
    runs: Run,
) -> Run:
    """Do `work` on one member until none is `due`, or on `size` members at once."""

    def turn(runs: Run) -> Run:
        if size == 1:
            return _update(work, jnp.argmax(due(runs)), some, runs)
        return on_chunk(jax.vmap(work), due(runs), size, some, runs)

    return while_loop(lambda runs: jnp.any(due(runs)), turn, runs)


def iterate_together(
    shared: Problem, method: Method, stopping: Stopping, some: Members, runs: Run
) -> Run:
    """Step chunks of members until only stragglers are left."""
    chunk, tail = chunking(shared, len(some.b))

    def due(runs: Run) -> Array:
        return (runs.stage == ITERATE) & (runs.iterations + BLOCK <= stopping.max_iter)

    def advance(member: Members, run: Run) -> Run:
        return iterate.advance(member.problem(shared), method, stopping, run, BLOCK)

    def turn(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        runs, grace = carry
        few = jnp.sum(due(runs)) <= tail

        def until_one_ends(theirs: Members, first: Run) -> Run:
            def again(carry: tuple[Run, Array]) -> tuple[Run, Array]:
                now = jax.vmap(advance)(theirs, carry[0])
                return now, ~few & jnp.all(due(now) | ~due(first))

            # Under `vmap` this also runs for a share that has ended.
            return while_loop(lambda carry: carry[1], again, (first, jnp.any(due(first))))[0]

        runs = on_chunk(until_one_ends, due(runs), chunk, some, runs)
        if stopping.progress:
            done, count = jnp.sum(runs.stage != ITERATE), len(runs.stage)
            progress.report(stopping.bar, done, count, "problem", jnp.max(runs.error))
        return runs, grace - few

    first = runs, jnp.int32(GRACE_BLOCKS)
    return while_loop(lambda carry: jnp.any(due(carry[0])) & (carry[1] > 0), turn, first)[0]


def chunking(problem: Problem, count: int) -> tuple[int, int]:
    """The members in a chunk, and the number that is left to be finished one at a time."""
    if jax.default_backend() != "cpu":
        return count, max(1, int(ACCELERATOR_TAIL_SHARE * count))
    chunk = max(CHUNK_ENTRIES // sum(problem.A.shape), DENSE_CHUNK if problem.A.stored else 1)
    chunk = min(chunk, count)
    return chunk, max(1, int(CPU_TAIL_SHARE * min(chunk, DENSE_CHUNK)))


def on_chunk(work: Callable[[Members, T], T], due: Array, size: int, some: Members, runs: T) -> T:
    """Do `work` on `size` members, as many of them `due` as can be, and keep what those become."""
    if size == len(due):
        changed = work(some, runs)
        return jax.tree.map(lambda a, b: a if b is a else _where(due, b, a), runs, changed)
    places = jnp.where(due, jax.lax.iota(jnp.int32, len(due)), len(due))
    return _update(work, jax.lax.sort(places)[:size], some, runs)


_where = jax.vmap(jnp.where)


def _update(work: Callable[[Members, T], T], index: Array, some: Members, runs: T) -> T:
    """An index past the end is padding. Only what `work` changes is written back."""

    def put(everyone: Array, before: Array, after: Array) -> Array:
        return everyone if after is before else everyone.at[index].set(after, mode="drop")

    theirs, before = jax.tree.map(lambda a: a.at[index].get(mode="clip"), (some, runs))
    return jax.tree.map(put, runs, before, work(theirs, before))
