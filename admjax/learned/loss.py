"""How far the outputs of the layers are from the true signals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import as_inexact, as_real
from admjax._numerics import epsilon, inner, ratio
from admjax._precision import promoting

Loss = Callable[[Array, Array], Array]


@promoting
def nmse_db(estimate: Any, x: Any) -> Array:
    """Return 10·log₁₀(‖estimate − x‖²/‖x‖²), with the norms over all of x, batch included.

    Leading axes of `estimate` beyond the shape of x are kept, so the result of `apply` gives one
    value for each layer. The value stops at the rounding floor. If x is zero, ‖x‖ counts as 1.

    >>> print(admjax.learned.nmse_db([[0.9, 0.0], [1.0, 0.01]], [1.0, 0.0]).round())
    [-20. -40.]
    """
    estimate, x = as_inexact("estimate", estimate), as_inexact("x", x)
    kept = estimate.shape[: max(estimate.ndim - x.ndim, 0)]
    if estimate.shape != kept + x.shape:
        raise ValueError(
            f"`estimate` has shape {estimate.shape}, which must end in that of `x`, {x.shape}."
        )
    errors = estimate.reshape(-1, x.size) - x.reshape(1, -1)
    energy = jax.vmap(inner)(errors, errors).reshape(kept)
    return 10 * jnp.log10(ratio(energy, inner(x, x), energy) + epsilon(errors) ** 2)


def over_layers(loss: Loss, xs: Array, x: Array, shares: Array) -> Array:
    """The sum of the layers' losses, each times its share."""
    losses = jax.vmap(loss, in_axes=(0, None))(xs, x)
    if jnp.shape(losses) != shares.shape or jnp.iscomplexobj(losses):
        raise ValueError("`loss(estimate, x)` must return one real number for a whole batch.")
    return jnp.sum(shares * losses)


def as_shares(layer_weights: Any, num_layers: int) -> np.ndarray:
    """Scale the weights of the layers to sum to 1. By default they grow as 1, 2, 3, …"""
    if layer_weights is None:
        layer_weights = np.arange(1, num_layers + 1)
    weights = np.asarray(as_real("layer_weights", layer_weights))
    if weights.shape != (num_layers,):
        raise ValueError(
            f"`layer_weights` has shape {weights.shape}. Pass one for each of {num_layers} layers."
        )
    if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError("`layer_weights` must be finite and ≥ 0, and not all zero.")
    return weights / weights.sum()
