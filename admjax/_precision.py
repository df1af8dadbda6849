"""Dtypes: which one a computation runs in, and casts that keep an array real or complex."""

import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

P = ParamSpec("P")
T = TypeVar("T")


def inexact_dtype(precision: Any, is_complex: bool = False) -> np.dtype:
    """The real or complex dtype of a precision. None stands for JAX's default."""
    bits = jnp.finfo(float if precision is None else precision).bits
    real, complex_ = (np.float32, np.complex64) if bits <= 32 else (np.float64, np.complex128)
    return np.dtype(jax.dtypes.canonicalize_dtype(complex_ if is_complex else real))


def real_dtype(leaf: Any) -> np.dtype | None:
    """The precision that a leaf asks for. Integers and Python scalars ask for none."""
    dtype = getattr(leaf, "dtype", int)
    if getattr(leaf, "weak_type", False) or not jnp.issubdtype(dtype, jnp.inexact):
        return None
    return inexact_dtype(dtype)


def like(data: Any, operand: Array) -> Array:
    """Cast `data` to the precision of `operand`, leaving it real or complex as it was."""
    return data.astype(inexact_dtype(operand.dtype, jnp.iscomplexobj(data)))


def multiply(data: Array | np.ndarray, operand: Array) -> Array:
    """`data * operand`, in the precision of `operand`. Either may be complex."""
    dtype = inexact_dtype(operand.dtype, jnp.iscomplexobj(data) or jnp.iscomplexobj(operand))
    return operand.astype(dtype) * data.astype(dtype)


def cast(array: Any, dtype: Any) -> Any:
    """Give an array exactly this dtype. One that has it already is not touched."""
    if not isinstance(array, jax.Array):
        return np.asarray(array, dtype)
    if array.dtype == dtype and not array.weak_type:
        return array
    return jnp.asarray(array, dtype)


def in_precision(tree: T, real: Any) -> T:
    """Cast every floating-point leaf to the precision of `real`, real or complex as it was."""

    leaves, structure = jax.tree_util.tree_flatten(tree)
    converted = [_converted(leaf, real) for leaf in leaves]
    same = all(map(operator.is_, leaves, converted))
    return tree if same else jax.tree.unflatten(structure, converted)


def _converted(leaf: Any, real: Any) -> Any:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)
    if not jnp.issubdtype(dtype, jnp.inexact):
        return leaf
    return cast(leaf, np.result_type(real, np.complex64) if dtype.kind == "c" else real)


def promoting(function: Callable[P, T]) -> Callable[P, T]:
    """Let `function` mix real and complex arrays, even if its caller asks JAX to be strict.

    Every way into such arithmetic needs it once: a public function, or a derivative rule.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return call
