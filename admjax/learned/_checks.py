"""Checks of the arguments that the learned solvers share."""

from collections.abc import Mapping

from jax import Array

from admjax._pytree import is_concrete


def raise_faults(report: Mapping[str, Array]) -> None:
    """Raise the first message that applies. Traced values cannot be read, and pass."""
    for message, present in report.items():
        if is_concrete(present) and present:
            raise ValueError(message)
