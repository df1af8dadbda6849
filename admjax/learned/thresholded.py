"""The usual layers: Douglas–Rachford steps in which every constant is a parameter."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import uniform
from admjax._numerics import clip, epsilon, magnitude, nan_where, norm, ratio, restrict, shrink
from admjax._pytree import pytree, static
from admjax.learned import inverse, parameters
from admjax.learned.parameters import FIRMNESS, INITIAL, WEIGHTS, Params

Shrinkage = Callable[[dict[str, Any], Array, Array], Array]


@pytree
class State:
    """x is u after shrinking, and `share` is a continuous count of its nonzeros, out of 1.

    The best reflection grows with that share, as in VAMP. Following it signal by signal gains
    about 10 dB on the densest ones.
    """

    u: Array
    x: Array
    share: Array


@pytree
class Network:
    """All that the layers need, apart from their parameters and b."""

    inverse: inverse.Inverse
    shrinkage: Shrinkage | None = static()
    real: bool = static()

    def run(self, layers: Params, b: Array) -> Array:
        """Return every layer's x, for one b."""
        B, c = self.inverse.B, self.inverse.rotation.apply(b)
        unit = self.inverse.unit(c)
        # Working at unit scale makes even a user's shrinkage equivariant.
        scale = norm(c) * ratio(1, B.shape[0] * unit) ** 0.5
        c = ratio(c, scale)

        def step(state: State, layer: Params) -> tuple[State, Array]:
            state = uniform(self.step(layer, c, unit, state))
            # Shrinking turns NaN into zero, which would hide a training run that has diverged.
            return state, nan_where(jnp.isnan(state.share), state.x)

        zero = jnp.zeros(B.in_shape, b.real.dtype if self.real else b.dtype)
        _, start = uniform((c, State(zero, zero, jnp.zeros_like(scale))))
        return scale * jax.lax.scan(step, start, layers)[1]

    def step(self, layer: Params, c: Array, unit: Array, state: State) -> State:
        """Reflect, correct towards Ax = b, average, and shrink."""
        reflection, penalty, step, relaxation, threshold = (jnp.exp(layer[n]) for n in INITIAL)
        w = state.x + reflection * state.share * (state.x - state.u)
        r = c - self.inverse.B.apply(w.astype(c.dtype))
        d = step * restrict(self.inverse.apply(r, penalty, unit), w)
        u = state.u + relaxation * (w + d - state.u)

        # The correction is as large as the error left in u, so the threshold falls with that.
        threshold *= norm(d) / d.size**0.5
        if WEIGHTS in layer:
            threshold *= jnp.exp(layer[WEIGHTS])
        x = self.shrink(layer, u, threshold)
        kept = magnitude(x) / (jnp.maximum(magnitude(u), threshold) + epsilon(u) ** 2)
        return State(u, x, jnp.mean(kept))

    def shrink(self, layer: Params, u: Array, threshold: Array) -> Array:
        """Apply the user's shrinkage, or the firm one, which leaves large entries whole."""
        if self.shrinkage is None:
            return clip((1 + jnp.exp(layer[FIRMNESS])) * shrink(u, threshold), magnitude(u))
        x = self.shrinkage(parameters.own(layer), u, threshold)
        if jnp.shape(x) != u.shape:
            raise ValueError(
                f"`shrinkage` must return the shape of u, {u.shape}, but gave {jnp.shape(x)}."
            )
        return restrict(x, u)
