"""The state, in Douglas and Rachford's variables: w = x + M⁻¹ΣKᵢ*λᵢ and sᵢ = λᵢ + ρᵢKᵢx.

In these, a step makes about half as many passes over memory as it would in x and the λᵢ, and its
products are those of its answer.
"""

from typing import NamedTuple

from jax import Array

from admjax._pytree import pytree


class Products(NamedTuple):
    """λ₀, A*λ₀ and Ax − b, for the scaled problem."""

    dual: Array
    pull: Array
    residual: Array


@pytree
class State:
    """`u` is w and the sᵢ. The last step found `x`, and `products` if they are worth storing.

    `anchor` is x and the λᵢ at the last rebalancing, and `stiffness` is M's
    size along the last move. `steered` is what `steer` proposes, or 0.
    """

    u: list[Array]
    x: Array
    products: Products | None
    anchor: list[Array]
    rho: Array
    first_rho: Array
    stiffness: Array
    steered: Array


def weights(state: State) -> list[Array]:
    """Weights on the parts of u, for about the norm in which the iteration contracts."""
    return [state.stiffness, *(1 / state.rho)]


def penalties(state: State) -> Array:
    """What `rebalance` tunes."""
    return state.rho
