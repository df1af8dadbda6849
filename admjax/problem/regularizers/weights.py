"""The weights of a norm. A zero leaves its entry free, and `inf` holds it at zero."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def charged(weights: Array | None) -> Array | float:
    """What a unit costs. An infinite weight is a constraint, and no charge."""
    return 1.0 if weights is None else jnp.where(jnp.isinf(weights), 0, weights)


def where_held(weights: Array | None, held: Array | float, others: Array) -> Array:
    """Take `held` where the weight is infinite."""
    if weights is None:
        return others
    return jnp.where(jnp.broadcast_to(jnp.isinf(weights), others.shape), held, others)


def weight_faults(weights: Array | None) -> dict[str, Array]:
    """The complaint about weights."""
    message = "`weights` is negative or NaN. Pass values that are at least 0."
    return {} if weights is None else {message: ~jnp.all(weights >= 0)}


def some_weights(weights: Array | None, index: Array) -> Array | None:
    """Those of the weights from `fit_weights` that go with x[index]."""
    return weights if weights is None or len(weights) == 1 else weights[index]


def fit_weights(weights: Any, shape: tuple[int, ...], what: str, name: str = "weights") -> Any:
    """Check that `weights` broadcasts to `shape`, and give it as many axes."""
    if weights is None:
        return None
    padded = (1,) * (len(shape) - weights.ndim) + weights.shape
    if weights.ndim > len(shape) or not np.all((np.array(padded) == 1) | np.equal(padded, shape)):
        raise ValueError(
            f"`{name}` has shape {weights.shape}, but {what} have shape {shape}. Pass one value "
            "for each, and use jax.vmap for a batch of them."
        )
    return weights.reshape(padded)
