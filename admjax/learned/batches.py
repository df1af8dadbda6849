"""A batch for each step of training: drawn from arrays, sampled by a function, or read in turn."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_count, as_numbers
from admjax._programs import jit
from admjax.learned._checks import split_key


def stream(data: Any, steps: int, batch_size: int, key: Array) -> Iterator[Any]:
    """Check `data`, and return its batches for so many steps."""
    batch_size, keys = as_count("batch_size", batch_size), split_key(key, steps)
    if isinstance(data, Iterator):
        return _in_turn(data, steps)
    if callable(data):
        return (data(keys[step]) for step in range(steps))
    data = jax.tree.map(lambda array: jnp.asarray(as_numbers("data", array)), data)
    shapes = [array.shape for array in jax.tree.leaves(data)]
    if len(lengths := {shape[:1] for shape in shapes}) != 1 or lengths & {(), (0,)}:
        found = shapes if len(shapes) < 9 else f"{shapes[:8]} and more"
        raise ValueError(
            f"`data` holds arrays of shapes {found}. Each needs a leading axis over the same "
            "N ≥ 1 examples. Or pass a function from a key to a batch."
        )
    if shapes[0][0] <= batch_size:
        return itertools.repeat(data, steps)
    return (_choose(data, keys, step, batch_size) for step in range(steps))


def _in_turn(data: Iterator[Any], steps: int) -> Iterator[Any]:
    for step in range(steps):
        try:
            yield next(data)
        except StopIteration:
            raise ValueError(
                f"`data` ended after {step} batches, but `steps` is {steps}. Ask for fewer steps, "
                "or repeat the batches with itertools.cycle."
            ) from None


@functools.partial(jit, static_argnums=3)
def _choose(data: Any, keys: Array, step: int, batch_size: int) -> Any:
    chosen = jax.random.randint(keys[step], (batch_size,), 0, len(jax.tree.leaves(data)[0]))
    return jax.tree.map(lambda array: array[chosen], data)
