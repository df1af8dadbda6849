"""Checks of the arguments that the learned solvers share."""

from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from admjax._pytree import is_concrete


def split_key(key: Any, count: int) -> Array:
    """Read a random key, and return so many new ones."""
    try:
        return jax.random.split(key, count)
    except (TypeError, ValueError):
        raise TypeError(
            f"`key` must be one JAX random key, such as jax.random.key(0), but is {key!r}."
        ) from None


def raise_faults(report: Mapping[str, Array]) -> None:
    """Raise the first message that applies. Traced values cannot be read, and pass."""
    for message, present in report.items():
        if is_concrete(present) and present:
            raise ValueError(message)
