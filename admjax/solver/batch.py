"""A batch of solves. Each leaf is shared by all the members, or is marked as their `Own`.

Leading axes, `jax.vmap`, folds, and members with their own weights or matrices all become this.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import is_mapped
from admjax._programs import jit
from admjax._pytree import is_concrete, pytree, replace, static
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start

Merges = tuple[tuple[int, ...], ...]

# For each width of number, in bits.
DEFAULT_TOL = {32: 1e-4, 64: 1e-6}


@pytree
class Task:
    """What to solve, how, and from where. `rule` is the user's `stop`, and `bar` names a bar."""

    problem: Problem
    method: Method
    start: Start | None
    tol: Any = None
    max_iter: Any = None
    bar: Array | None = None
    rule: str = static(default="gap")
    history: bool = static(default=False)


@pytree
class Own:
    """An array whose last `rank` axes belong to one member. The others are the batch's."""

    array: Any
    rank: int = static()

    @property
    def lead(self) -> tuple[int, ...]:
        return self.array.shape[: self.array.ndim - self.rank]


def is_own(node: Any) -> bool:
    return isinstance(node, Own)


def owned(tree: Any) -> list[Own]:
    """The leaves in which the members differ."""
    return list(filter(is_own, jax.tree.leaves(tree, is_own)))


@pytree
class Batch:
    """A task for each place in `shape`. Those along the axis `path`, if any, are solved in order.

    An `Own` leaf has all the batch's axes, with a length of 1 along those that share it.
    """

    task: Any
    shape: tuple[int, ...] = static()
    path: int | None = static(default=None)

    @staticmethod
    def of(task: Any, shape: tuple[int, ...], path: int | None = None) -> "Batch":
        """Broadcast the `Own` leaves to `shape`. One that all the members share loses its mark."""

        def fit(own: Any) -> Any:
            if not is_own(own):
                return own
            shared, a = all(length == 1 for length in own.lead), own.array
            lead = () if shared else (1,) * (len(shape) - len(own.lead)) + own.lead
            a = a if lead == own.lead else a.reshape(lead + a.shape[len(own.lead) :])
            return a if shared else Own(a, own.rank)

        return Batch(jax.tree.map(fit, task, is_leaf=is_own), shape, path)

    @property
    def example(self) -> Any:
        """The task of one member, with zeros for whatever is its own."""
        if not self.shape:
            return self.task

        def zeros(a: Any, own: Own) -> Any:
            return (np if is_concrete(a) else jnp).zeros(a.shape[len(own.lead) :], a.dtype)

        return self._changed((), zeros).task

    def replacing(self, **fields: Any) -> "Batch":
        """The same batch, with these fields of its problem changed."""
        return replace(self, task=replace(self.task, problem=replace(self.task.problem, **fields)))

    def starting_at(self, start: Start) -> "Batch":
        """The same batch, with a warm start for each member."""
        own = jax.tree.map(lambda a: Own(a, a.ndim - len(self.shape)), start)
        return Batch.of(replace(self.task, start=own), self.shape)

    def axes(self) -> tuple[list[int], list[int]]:
        """Sort the axes into those of groups, and those of the members of a group, path first.

        The members of a group differ only in their data, so they share the work on A.
        """
        if not self.shape:
            return [], []
        setup = owned((replace(self.task.problem, b=None, fidelity=None), self.task.method))
        axes = sorted(range(len(self.shape)), key=lambda axis: axis != self.path)
        groups = [axis for axis in axes if any(own.lead[axis] != 1 for own in setup)]
        return groups, [axis for axis in axes if axis not in groups]

    def count(self, axes: Iterable[int]) -> int:
        """The number of places along these axes."""
        return math.prod(self.shape[axis] for axis in axes)

    def flat(self) -> "Batch":
        """One axis of groups, and then one of members. An axis of length 1 is left out."""
        if (merges := self._merges()) is None:
            return self
        shape = tuple(map(self.count, merges))
        return self._changed(shape, lambda a, _: _merged(a, self.shape, merges))

    def unflatten(self, results: Any) -> Any:
        """Give the results of the `flat` batch the axes of this one."""
        merges = self._merges()
        return results if merges is None else _unmerged(results, self.shape, merges)

    def split(self, count: int) -> "Batch":
        """Cut a flat batch into so many rows. A row of one member is a single problem."""
        shape = (count,) if count == self.shape[0] else (count, self.shape[0] // count)
        return self._changed(shape, lambda a, _: a.reshape(shape + a.shape[1:]))

    def take(self, index: Any) -> "Batch":
        """The members at these places along the first axis, or the one at this place."""
        shape = np.shape(index) + self.shape[1:]
        return self._changed(shape, lambda a, _: a[0] if len(a) == 1 else a[index])

    def rows(self) -> tuple[list[Any], Callable[[list[Any]], "Batch"]]:
        """Return the arrays that vary along the first axis, and a map from a row to its batch."""

        def row(arrays: list[Any]) -> Batch:
            rest = iter(arrays)
            return self._changed(self.shape[1:], lambda a, _: a[0] if len(a) == 1 else next(rest))

        return [own.array for own in owned(self.task) if len(own.array) != 1], row

    def map_rows(self, work: Callable[..., Any], *others: Any) -> Any:
        """`jax.vmap` of `work(row, *others)` along the first axis."""
        arrays, row = self.rows()
        mapped = jax.vmap(lambda own, *rest: work(row(own), *rest), axis_size=self.shape[0])
        return mapped(arrays, *others)

    def map(self, work: Callable[..., Any], *others: Any) -> Any:
        """Return `work(task, *others)` for every member. `others` have the batch's axes."""
        if not self.shape:
            return work(self.task, *others)
        return self.map_rows(lambda row, *rest: row.map(work, *rest), *others)

    def transform(self, change: Callable[[Any], Any]) -> "Batch":
        """Change every task of a flat batch. What depends only on shared leaves stays shared."""
        if not self.shape:
            return Batch(change(self.task), ())
        (arrays, row), structures = self.rows(), []

        def one(own: list[Any]) -> tuple[list[Any], list[Any]]:
            leaves, structure = jax.tree.flatten(change(row(own).task))
            structures.append(structure)
            pairs = zip(leaves, is_mapped(leaves), strict=True)
            both = [(Own(a, a.ndim), None) if mapped else (None, a) for a, mapped in pairs]
            return [own for own, _ in both], [shared for _, shared in both]

        pairs = zip(*jax.vmap(one, 0, (0, None), axis_size=self.shape[0])(arrays), strict=True)
        leaves = [shared if own is None else own for own, shared in pairs]
        return replace(self, task=jax.tree.unflatten(structures[0], leaves))

    def under_vmap(self, size: int, mapped: "Batch") -> "Batch":
        """Make the axis of a `jax.vmap` the first. `mapped` has True for each leaf that has it."""

        def grow(leaf: Any, flag: Any) -> Any:
            if is_own(leaf) or not flag:
                return leaf
            return Own(jnp.expand_dims(leaf, range(1, 1 + len(self.shape))), leaf.ndim - 1)

        task = jax.tree.map(grow, self.task, mapped.task, is_leaf=is_own)
        return Batch.of(task, (size, *self.shape), None if self.path is None else self.path + 1)

    def _merges(self) -> Merges | None:
        """The axes that make each axis of the flat batch, or None if this one is flat."""
        merges = tuple(tuple(axes) for axes in self.axes() if self.count(axes) != 1)
        return None if merges == tuple((axis,) for axis in range(len(self.shape))) else merges

    def _changed(self, shape: tuple[int, ...], change: Callable[[Any, Own], Any]) -> "Batch":
        def leaf(node: Any) -> Any:
            return Own(change(node.array, node), node.rank) if is_own(node) else node

        return Batch.of(jax.tree.map(leaf, self.task, is_leaf=is_own), shape)


@functools.partial(jit, static_argnums=(1, 2))
def _merged(a: Array, shape: tuple[int, ...], merges: Merges) -> Array:
    """Merge each set of axes. If the array is shared along all of a set, it stays so."""
    order, rest = sum(merges, ()), a.shape[len(shape) :]
    varied = [axis for axes in merges if any(a.shape[i] != 1 for i in axes) for axis in axes]
    lead = tuple(length if axis in varied else 1 for axis, length in enumerate(shape))
    a = jnp.moveaxis(jnp.broadcast_to(a, lead + rest), order, range(len(order)))
    return a.reshape(*(math.prod(lead[axis] for axis in axes) for axes in merges), *rest)


@functools.partial(jit, static_argnums=(1, 2))
def _unmerged(results: Any, shape: tuple[int, ...], merges: Merges) -> Any:
    order = [axis for axes in merges for axis in axes]
    order += [axis for axis in range(len(shape)) if axis not in order]

    def restore(a: Array) -> Array:
        a = a.reshape(*(shape[axis] for axis in order), *a.shape[len(merges) :])
        return jnp.moveaxis(a, range(len(order)), order)

    return jax.tree.map(restore, results)
