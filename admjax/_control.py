"""Control flow that serves a plain call, and behaves well under `jit`, `vmap` and `shard_map`."""

import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from admjax._programs import is_plain

T = TypeVar("T")


def is_mapped(leaves: list[Any]) -> list[bool]:
    """Inside `jax.vmap`, tell which of these arrays have its axis."""
    found = []
    identity = jax.custom_batching.custom_vmap(lambda arrays: arrays)

    @identity.def_vmap
    def _(size: int, mapped: list[Any], arrays: list[Any]) -> tuple[Any, Any]:
        found.append(mapped[0])
        return arrays, mapped[0]

    identity(jax.lax.stop_gradient(leaves))
    return found[0] if found else [False] * len(leaves)


def across_members(reduce: Callable[..., Any], value: Any) -> Any:
    """Reduce a value along the axis of every `jax.vmap` around it, so that all see one result."""
    identity = jax.custom_batching.custom_vmap(lambda a: a)

    @identity.def_vmap
    def _(size: int, mapped: list[bool], a: Any) -> tuple[Any, bool]:
        return across_members(reduce, reduce(a, axis=0) if mapped[0] else a), False

    return identity(value)


def uniform(carry: T) -> T:
    """Inside `shard_map`, mark every leaf as varying across devices if any leaf does.

    A loop's carry must keep its type, and a counter that starts as a constant would not.
    """
    return vary(carry, varying_axes(carry))


def varying_axes(tree: Any) -> frozenset[Hashable]:
    """The axes of a `shard_map` along which some leaf differs from device to device."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = map(jax.typeof, jax.tree.leaves(tree))
    # JAX 0.7 has other names for this, and for `pcast`.
    return frozenset().union(
        *(t.vma if hasattr(t, "vma") else t.manual_axis_type.varying for t in types)
    )


def vary(tree: T, axes: frozenset[Hashable]) -> T:
    """Mark every leaf as varying along these axes."""

    def mark(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, with a `uniform` carry."""
    return jax.lax.while_loop(condition, lambda now: uniform(body(now)), uniform(carry))


def map_in_turn(function: Callable[[Any], T], turns: Any) -> T:
    """`lax.map`. In a plain call it is a loop on the host, so that `function` sees values."""
    if not is_plain(turns):
        return jax.lax.map(function, turns)
    turns = jax.device_get(turns)
    count = len(jax.tree.leaves(turns)[0])
    found = [function(jax.tree.map(operator.itemgetter(i), turns)) for i in range(count)]
    return jax.tree.map(lambda *parts: np.stack(parts), *found)


def when(condition: Any, update: Callable[[T], T], value: T) -> T:
    """Return `update(value)` if `condition` holds, else `value`.

    Under `vmap`, `lax.cond` always runs its branch. A loop of at most one trip runs it only if
    some member of the batch needs it. Python decides a condition that is NumPy's or its own.
    """
    if isinstance(condition, bool | np.bool_):
        return update(value) if condition else value

    def once(carry: tuple[Any, T]) -> tuple[Any, T]:
        return jnp.zeros_like(carry[0]), update(carry[1])

    return while_loop(lambda carry: carry[0], once, (condition, value))[1]
