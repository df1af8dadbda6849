"""Batches of training pairs (b, x), from arrays or from a sampling function."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_numbers
from admjax._precision import cast, inexact_dtype
from admjax._programs import jit
from admjax._pytree import replace
from admjax.learned import batches
from admjax.learned._checks import raise_faults
from admjax.operators import Operator, as_operator
from admjax.problem.fidelity import Fidelity
from admjax.problem.model import Problem
from admjax.problem.regularizer import Regularizer

Batch = tuple[Array, Array]


def read(
    A: Any,
    b_train: Any,
    x_train: Any,
    model: tuple[Regularizer, Fidelity],
    *,
    batch_size: int,
    steps: int,
    key: Array,
) -> tuple[Problem, Iterator[Batch]]:
    """Check the data. Return the problem of its first example, and a batch for each step."""
    if callable(b_train) == (x_train is not None):
        raise TypeError(
            "Pass the arrays `b_train` and `x_train`, or else a function in place of both, "
            "which takes a key and returns a batch (b, x)."
        )
    A = as_operator(A)
    if callable(b_train):
        drawn = batches.stream(functools.partial(_sample, b_train), steps, batch_size, key)
    b, x = next(drawn) if callable(b_train) else (b_train, x_train)
    problem = Problem(A, b, *model)
    first = b, x = _as_batch(A, problem.b, x, problem.b.dtype)
    problem = replace(problem, b=b[0])
    raise_faults(_faults(problem, b, x))
    if not callable(b_train):
        return problem, batches.stream(first, steps, batch_size, key)
    return problem, itertools.chain(
        [first], (_as_batch(A, pair[0], pair[1], b.dtype) for pair in drawn)
    )


def _sample(sampler: Callable[[Array], Any], key: Array) -> tuple[Any, Any]:
    pair = sampler(key)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError("The sampling function must return a pair (b, x) of arrays.")
    return pair[0], pair[1]


def _as_batch(A: Operator, b: Any, x: Any, dtype: Any) -> Batch:
    b, x = as_numbers("b_train", b), as_numbers("x_train", x)
    batch = b.shape[: -len(A.out_shape)]
    if b.shape != batch + A.out_shape or x.shape != batch + A.in_shape or 0 in batch:
        raise ValueError(
            f"`b_train` has shape {b.shape} and `x_train` {x.shape}. For N ≥ 1 examples they need "
            f"a leading axis of length N, and then {A.out_shape} and {A.in_shape}."
        )
    if jnp.iscomplexobj(x) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("`x_train` is complex, but A and `b_train` are real. Pass its real part.")
    b, x = cast(b, dtype), cast(x, inexact_dtype(dtype, jnp.iscomplexobj(x)))
    return jnp.asarray(b.reshape(-1, *A.out_shape)), jnp.asarray(x.reshape(-1, *A.in_shape))


@jit
def _faults(problem: Problem, b: Array, x: Array) -> dict[str, Array]:
    message = "`{}` holds NaN or Inf. Remove those examples."
    data = {message.format("b_train"): b, message.format("x_train"): x}
    not_finite = {message: ~jnp.isfinite(array).all() for message, array in data.items()}
    return problem.operator_faults() | problem.fidelity.faults() | not_finite
