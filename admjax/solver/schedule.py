"""The orders in which the members of a flat batch can be worked on.

A vmapped loop would step every member until the slowest ends. Here work goes to a chunk of the
members that need it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import map_in_turn, uniform, while_loop
from admjax._pytree import replace
from admjax.solver import progress
from admjax.solver.batch import Batch, Task
from admjax.solver.run import ITERATE, Run


def in_chunks(
    work: Callable[[Task, Run], Run],
    due: Callable[[Task, Run], Array],
    batch: Batch,
    runs: Run,
    chunk: int = 1,
    tail: int = 0,
    repeat: bool = False,
    grace: Any = 0,
) -> Run:
    """Do `work` on `chunk` members at a time, until no more than `tail` of them are `due`.

    `repeat` is for work that a member needs many times. A chunk then stays until one has ended.
    The tail gets `grace` more turns.
    """
    task = batch.task
    if not batch.shape:

        def alone(run: Run) -> Run:
            run = work(task, run)
            progress.report(task.bar, run.iterations, task.max_iter, "it", run)
            return run

        return while_loop(lambda run: due(task, run), alone, runs)

    def turn(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        runs, grace = carry
        waiting = batch.map(due, runs)
        few = jnp.sum(waiting) <= tail

        def visit(some: Batch, first: Run) -> Run:
            def again(carry: tuple[Run, Array]) -> tuple[Run, Array]:
                now = some.map(work, carry[0])
                return now, ~few & jnp.all(some.map(due, now) | ~some.map(due, first))

            if not repeat:
                return some.map(work, first)
            return while_loop(lambda carry: carry[1], again, (first, jnp.any(waiting)))[0]

        runs = _on_chunk(visit, batch, runs, waiting, chunk)
        progress.report(task.bar, jnp.sum(runs.stage != ITERATE), len(waiting), "problem", runs)
        return runs, grace - few

    def going(carry: tuple[Run, Array]) -> Array:
        return jnp.sum(batch.map(due, carry[0])) > jnp.where(carry[1] > 0, 0, tail)

    return while_loop(going, turn, (runs, jnp.int32(grace)))[0]


def at_once(
    work: Callable[[Task, Run], Run], due: Callable[[Task, Run], Array], batch: Batch, runs: Run
) -> Run:
    """Do `work` on every member, with no loop, and keep the result for those that are `due`."""
    return _where(batch.map(due, runs), batch.map(work, runs), runs)


def _where(waiting: Array, changed: Run, runs: Run) -> Run:
    """Keep the changes of the members that were `waiting`."""
    choose = jax.vmap(jnp.where) if waiting.ndim else jnp.where
    return jax.tree.map(lambda a, b: a if a is b else choose(waiting, a, b), changed, runs)


def _on_chunk(
    work: Callable[[Batch, Run], Run], batch: Batch, runs: Run, waiting: Array, chunk: int
) -> Run:
    """Do `work` on the first members that are `waiting`. Others fill up the chunk, to no effect."""
    size = len(waiting)
    if chunk == size:
        return _where(waiting, work(batch, runs), runs)
    places = jax.lax.iota(jnp.int32, size) + jnp.where(waiting, 0, size).astype(jnp.int32)
    places = jnp.min(places) if chunk == 1 else jax.lax.sort(places)[:chunk]
    first = jax.tree.map(lambda a: a.at[places % size].get(mode="clip"), runs)
    return jax.tree.map(
        lambda a, old, new: a if new is old else a.at[places].set(new, mode="drop"),
        runs,
        first,
        work(batch.take(places % size), first),
    )


def by_device(work: Callable[[Batch, Run], Run], batch: Batch, runs: Run, devices: int) -> Run:
    """Do `work` on each device's share of the batch by itself, so that none has to be gathered."""
    if devices == 1:
        return work(batch, runs)
    shares = batch.split(devices)
    runs = shares.map_rows(
        work, jax.tree.map(lambda a: a.reshape(shares.shape + a.shape[1:]), runs)
    )
    return jax.tree.map(lambda a: jax.lax.collapse(a, 0, len(shares.shape)), runs)


def in_turn(work: Callable[[Batch], Run], batch: Batch) -> Run:
    """Do `work` on one row of the batch after another."""
    arrays, row = _without_bar(batch).rows()

    def one(turn: tuple[list[Any], Array]) -> Run:
        runs = work(row(turn[0]))
        _report_row(batch, turn[1], runs)
        return runs

    return map_in_turn(one, (arrays, np.arange(batch.shape[0])))


def along_path(
    work: Callable[..., tuple[Any, Run]], first: Callable[..., Any], path: Batch, *others: Any
) -> Run:
    """Scan the rows of `path` from the largest parameter down, and return a flat batch of runs.

    `first(row, *others)` gives a carry, and `work(carry, row, *others)` the next and the runs.
    """
    (parameters,), count = jax.tree.leaves(path.task.problem.fidelity), path.shape[0]
    order = jnp.argsort(-jnp.sum(parameters, range(1, parameters.ndim)))
    others = jax.tree.map(lambda a: a.reshape(path.shape + a.shape[1:]), others)
    arrays, row = _without_bar(path).rows()
    turns = jax.tree.map(lambda a: a[order], (arrays, others))

    def one(carry: Any, turn: tuple[Any, Array]) -> tuple[Any, Run]:
        (own, rest), number = turn
        carry, runs = work(carry, row(own), *rest)
        _report_row(path, number, runs)
        return uniform((carry, path))[0], runs

    own, rest = jax.tree.map(lambda a: a[0], turns)
    _, runs = jax.lax.scan(
        one, uniform((first(row(own), *rest), path))[0], (turns, jnp.arange(count))
    )
    return jax.tree.map(lambda a: jax.lax.collapse(a[jnp.argsort(order)], 0, len(path.shape)), runs)


def _without_bar(batch: Batch) -> Batch:
    return replace(batch, task=replace(batch.task, bar=None))


def _report_row(batch: Batch, number: Array, runs: Run) -> None:
    if batch.task.bar is not None:
        each = runs.stage.size
        progress.report(batch.task.bar, (number + 1) * each, batch.shape[0] * each, "problem", runs)
