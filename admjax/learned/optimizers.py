"""The default optimizer, and one interface to all that optax offers."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array

# One hard example can dominate a loss in dB. Clipping gives every batch the same say.
MAX_GRADIENT = 1.0
# The gradients change in size as the error falls, so Adam's memory of them is kept short.
SQUARES_DECAY = 0.99


@functools.cache  # The same object each time, or every run would compile.
def default(learning_rate: float, steps: int) -> optax.GradientTransformation:
    """Adam, with clipping and a cosine decay."""
    rate = optax.cosine_decay_schedule(learning_rate, steps)
    return optax.chain(optax.clip_by_global_norm(MAX_GRADIENT), optax.adam(rate, b2=SQUARES_DECAY))


def init(optimizer: Any, params: Any) -> Any:
    """The optimizer's first state, and the slow parameters if it is a lookahead."""
    if not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        raise TypeError(
            f"`optimizer` must come from optax, as optax.adam(0.01) does, but is {optimizer!r}."
        )
    state = optimizer.init(params)
    return state, params if isinstance(state, optax.LookaheadState) else None


def update(
    optimizer: Any, state: Any, params: Any, loss: Callable[[Any], Array]
) -> tuple[Any, Any, Array]:
    """Take a step. Return the new parameters and state, and the loss before it."""
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    step = optax.with_extra_args_support(optimizer).update
    (state, slow), (value, grad) = state, jax.value_and_grad(loss)(params)

    # Line searches, Polyak's step, SAM and Sophia ask for more than the gradient. A line search
    # hands all that it does not know on to `value_fn`.
    extras = {
        "value": value,
        "grad": grad,
        "value_fn": lambda params, grad_fn=None, obj_fn=None: loss(params),
        "grad_fn": lambda params, _: jax.grad(loss)(params),
        "obj_fn": loss,
    }
    accepted = inspect.signature(step).parameters
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in accepted.values()):
        extras = {name: extra for name, extra in extras.items() if name in accepted}

    both = params if slow is None else optax.LookaheadParams(params, slow)
    updates, state = step(grad, state, both, **extras)
    both = optax.apply_updates(both, updates)
    params, slow = (both, None) if slow is None else both
    return params, (state, slow), value


def skips_bad_steps(state: Any) -> bool:
    """Tell whether the optimizer holds an `optax.apply_if_finite`."""

    def guard(node: Any) -> bool:
        return isinstance(node, optax.ApplyIfFiniteState)

    return any(map(guard, jax.tree.leaves(state, guard)))
