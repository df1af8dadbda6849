"""The one training loop: a compiled step, an optax optimizer and a progress bar."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._bar import open_bar
from admjax._inputs import as_count
from admjax._precision import promoting
from admjax._programs import SOLVE, jit
from admjax._pytree import Settings, is_concrete, split
from admjax.learned import batches, optimizers
from admjax.problem.model import is_finite

T = TypeVar("T")

# For parameters of about 1, such as those of `filter_denoiser` and of `ADMM`.
LEARNING_RATE = 0.01


@promoting
def minimize(
    loss: Callable[[T, Any], Array],
    params: T,
    data: Any,
    steps: int = 1000,
    *,
    key: Array,
    optimizer: Any = None,
    batch_size: int = 32,
    progress: bool = True,
) -> tuple[T, Array]:
    """Descend on `loss(params, batch)`. Return the last parameters, and the loss before each step.

    Args:
        loss: Returns one real number. It is compiled.
        params: Any pytree, such as a `Denoiser` and an `ADMM`. Its real and complex arrays are
            trained, and the rest is kept.
        data: A pytree of arrays with one leading axis over the examples. Or a function from a key
            to a batch, which is called once a step, outside `jit`. Or an iterator over batches.
        steps: The number of updates.
        key: Chooses the batches. The same key gives the same result.
        optimizer: Any of optax's. The default is Adam from a rate of 0.01, with clipping and a
            cosine decay, which suits `filter_denoiser`.
        batch_size: How many examples a step draws from the arrays.
        progress: Whether to show a progress bar.

    >>> loss = lambda p, batch: jnp.mean((p["gain"] * batch - 2 * batch) ** 2)
    >>> params, losses = admjax.learned.minimize(
    ...     loss, {"gain": 1.5}, np.arange(5.0), 300, key=jax.random.key(0), progress=False
    ... )
    >>> print(params["gain"].round(2), losses.shape)
    2.0 (300,)
    """
    steps = as_count("steps", steps)
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of (params, batch), but is {loss!r}.")
    # A loss that is a pytree passes its arrays as data, so new ones do not compile again.
    (objective, arrays), settings = split((loss, params))
    trained = _trainable(arrays)
    optimizer = optimizers.default(LEARNING_RATE, steps) if optimizer is None else optimizer
    state, losses = _strongly_typed(optimizers.init(optimizer, trained)), []
    forgiving = optimizers.skips_bad_steps(state)

    stream = batches.stream(data, steps, batch_size, key)
    with open_bar(stream, total=steps, unit="step", disable=not progress) as bar:
        for step, batch in enumerate(bar, start=1):
            if step == 1 and not is_concrete((objective, arrays, batch)):
                raise TypeError(
                    "Training is a Python loop, and cannot go under jit, vmap or grad. Call it "
                    "directly, or write a loop of your own around the network."
                )
            fixed = objective, arrays, batch
            trained, state, value, finite = _step(optimizer, settings, fixed, trained, state)
            losses.append(float(value))
            if not (finite and (forgiving or math.isfinite(losses[-1]))):
                raise FloatingPointError(
                    f"The loss or a parameter became NaN or Inf at step {step}. Lower the learning "
                    "rate, or check the data and any loss, denoiser or shrinkage of your own."
                )
            bar.set_postfix_str(f"loss {losses[-1]:.4g}", refresh=False)
    _, params = settings.join((objective, _updated(arrays, trained)))
    return params, jnp.asarray(np.array(losses, value.dtype))


@functools.partial(jit, kernels=SOLVE, static_argnums=(0, 1))
def _step(optimizer: Any, settings: Settings, fixed: Any, trained: Any, state: Any) -> Any:
    objective, arrays, batch = fixed

    def value_fn(trained: Any) -> Array:
        loss, params = settings.join((objective, _updated(arrays, trained)))
        value = loss(params, batch)
        if not isinstance(value, Array | float) or jnp.ndim(value) or jnp.iscomplexobj(value):
            found = jax.tree.map(jax.typeof, value)
            raise ValueError(f"`loss` must return one real number for a batch, but gave {found}.")
        return jnp.asarray(value)

    trained, state, value = optimizers.update(optimizer, state, trained, value_fn)
    return trained, _strongly_typed(state), value, is_finite(trained)


def _trainable(arrays: Any) -> Any:
    """What the optimizer sees: None for integers and keys, and real pairs for complex numbers.

    Some optimizers, such as `MultiSteps`, would drop an imaginary part.
    """

    def seen(a: Array) -> Array | None:
        if jnp.issubdtype(a.dtype, jnp.complexfloating):
            return jnp.stack([a.real, a.imag], -1)
        return a if jnp.issubdtype(a.dtype, jnp.floating) else None

    if not jax.tree.leaves(trained := jax.tree.map(seen, arrays)):
        raise ValueError("`params` has nothing to train. It must hold arrays of floats.")
    return _strongly_typed(trained)


def _updated(arrays: Any, trained: Any) -> Any:
    """Undo `_trainable`."""

    def put(old: Array, new: Array | None) -> Array:
        if new is None:
            return old
        return jax.lax.complex(new[..., 0], new[..., 1]) if jnp.iscomplexobj(old) else new

    return jax.tree.map(put, arrays, trained)


def _strongly_typed(tree: Any) -> Any:
    """What starts as a Python scalar would change its type in a step, and compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)
