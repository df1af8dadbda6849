"""Frozen dataclasses that JAX can trace, and the few operations that treat them as one value."""

import dataclasses
import operator
import pickle
from collections.abc import Mapping
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

T = TypeVar("T")

_NUMPY = np.ndarray | np.number | np.bool_


def static(**kwargs: Any) -> Any:
    """Declare a field that is part of the compiled program, not data. It must be hashable."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are pytree children, unless `static`.

    A class may define its own `__init__`, to check and convert its arguments, and end it with
    `assign`. JAX rebuilds instances from tracers and placeholders, so that skips `__init__`.
    """
    generated = "__init__" not in vars(cls)
    cls = dataclasses.dataclass(frozen=True, eq=False, init=generated)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    data = [field.name for field in fields if not field.metadata.get("static")]
    meta = [field.name for field in fields if field.metadata.get("static")]
    if generated:
        return jax.tree_util.register_dataclass(cls, data, meta)

    read = operator.attrgetter(*data, *meta, "__class__", "__class__")  # Two names give a tuple.

    def flatten(node: T) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        values = read(node)
        return values[: len(data)], values[len(data) : -2]

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, statics = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), statics

    def unflatten(statics: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(meta + data, (*statics, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def register_for_export(*kinds: type) -> None:
    """Let `jax.export` serialise these classes, and the library's subclasses of them.

    Each goes by its bare name, so that an exported program outlives a move to another file.
    """
    pending, seen = list(kinds), set()
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        if kind not in seen and "__dataclass_fields__" in vars(kind):
            seen.add(kind)
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=f"admjax.{kind.__name__}",
                serialize_auxdata=pickle.dumps,
                deserialize_auxdata=pickle.loads,
            )


def assign(node: object, **fields: Any) -> None:
    """Set the fields of a frozen instance, from its `__init__`."""
    vars(node).update(fields)


def replace(node: T, **fields: Any) -> T:
    """Copy `node` with some fields changed, without running `__init__` again."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **fields)
    return copy


def select(condition: Any, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


class Settings:
    """The leaves of a pytree that are no arrays, by their places in it. It can be `static`."""

    def __init__(self, leaves: dict[int, Any]) -> None:
        self.leaves = leaves

    def join(self, arrays: Any) -> Any:
        """Undo `split`."""
        leaves, structure = jax.tree.flatten(arrays, _is_none)
        return jax.tree.unflatten(structure, [self.leaves.get(i, a) for i, a in enumerate(leaves)])

    def _key(self) -> tuple[Any, ...]:
        return tuple((i, type(leaf), _hashable(leaf)) for i, leaf in self.leaves.items())

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self._key() == other._key()


def split(tree: Any) -> tuple[Any, Settings]:
    """Return a user's pytree with None for each leaf that is no array, and those leaves.

    A Python float counts as an array in a dict, a list or a tuple, as it does to JAX. In any other
    node, such as an Equinox module, it is a setting, as it is to Equinox.
    """

    def other_node(node: Any) -> bool:
        return not isinstance(node, Mapping | list | tuple)

    def read(part: Any) -> Any:
        if isinstance(part, float | complex):
            return jnp.asarray(part)
        return jax.tree.map(lambda a: jnp.array(a) if isinstance(a, _NUMPY) else a, part)

    leaves, structure = jax.tree.flatten(jax.tree.map(read, tree, is_leaf=other_node), _is_none)
    others = {i: leaf for i, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)}
    arrays = jax.tree.unflatten(
        structure, [None if i in others else a for i, a in enumerate(leaves)]
    )
    return arrays, Settings({i: leaf for i, leaf in others.items() if leaf is not None})


def _is_none(node: Any) -> bool:
    return node is None


def _hashable(value: Any) -> Any:
    """The value, or else its identity."""
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def inexact_leaves(tree: Any) -> list[jax.Array]:
    """The real and complex leaves: those that can hold NaN, or have a derivative."""
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def is_concrete(tree: Any) -> bool:
    """Tell whether Python can read every value, which it cannot under `jit`, `vmap` or `grad`."""
    for leaf in jax.tree_util.tree_leaves(tree):
        if isinstance(leaf, Tracer):
            return False
        # Across several processes, an array may lie partly in the others.
        spread = isinstance(leaf, jax.Array) and jax.process_count() > 1
        if spread and not leaf.is_fully_addressable:
            return False
    return True
