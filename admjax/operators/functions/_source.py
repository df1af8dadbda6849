"""A user's functions, put aside in case their operator is pickled.

They are pickled at once, apart from their arrays. Kept alive, a jitted function would keep its
trace, and through it JAX would go on reading the old values of a NumPy array that is refilled.
"""

import io
import pickle
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from admjax._pytree import is_concrete


class Source(NamedTuple):
    """A pickle, and the arrays that it refers to by their indices. Or else, why there is none."""

    pickled: bytes
    arrays: list[Any]
    refusal: str = ""

    def load(self) -> Any:
        """Return a copy of what was saved."""
        if self.refusal:
            raise pickle.PicklingError(self.refusal)
        arrays = self.arrays

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, index: int) -> Any:
                return arrays[index]

        return Unpickler(io.BytesIO(self.pickled)).load()


def save(functions: Any) -> Source:
    """Save the functions. That it cannot be done is no fault until they are needed."""
    try:
        try:
            return _save(functions, pickle.Pickler)
        except (pickle.PicklingError, AttributeError):  # A lambda or a local function.
            import cloudpickle

            return _save(functions, cloudpickle.Pickler)
    except Exception as error:  # Any object may refuse in its own way.
        return Source(b"", [], repr(error))


def _save(functions: Any, kind: Any) -> Source:
    arrays, file = [], io.BytesIO()

    class Pickler(kind):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, np.ndarray | Array):
                return None
            if not is_concrete(value):
                raise TypeError("it closes over traced values")
            arrays.append(value)
            return len(arrays) - 1

    Pickler(file).dump(functions)
    return Source(file.getvalue(), arrays)
