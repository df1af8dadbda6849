"""The layers: Douglas–Rachford steps in which every constant is a parameter."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import uniform
from admjax._numerics import clip, epsilon, magnitude, nan_where, norm, ratio, restrict, shrink
from admjax._precision import promoting
from admjax._pytree import pytree, static
from admjax.learned import inverse, parameters
from admjax.learned._checks import raise_faults
from admjax.learned.parameters import FIRMNESS, INITIAL, WEIGHTS, Params
from admjax.operators.differentiable import by_adjoints
from admjax.problem.fidelities import Exact
from admjax.problem.l1 import L1
from admjax.problem.model import Problem

Shrinkage = Callable[[dict[str, Any], Array, Array], Array]


@promoting
def apply(
    params: Params, A: Any, b: Any, *, shrinkage: Shrinkage | None = None, real: bool = False
) -> Array:
    """Run the network on b, and return every layer's x, of shape `(num_layers, *batch, *in_shape)`.

    Scaling b by a positive number scales the result by the same. A dense A is factorised in each
    call, unless it comes from `operators.factorize`. NaN in an argument raises a ValueError or,
    under `jit` and `vmap`, gives NaN.

    Args:
        params: From `init` or `fit`.
        A: A matrix or an operator.
        b: The measurements. Leading axes beyond the output shape of A are a batch.
        shrinkage: `shrinkage(own, u, threshold)` returns x, in place of the firm shrinkage. `own`
            is this layer's `shrinkage_params`, and u is one signal, scaled to a size of about 1.
        real: Whether x is real, though A or b is complex.

    >>> A = np.random.default_rng(0).normal(size=(32, 64))
    >>> x = 3 * np.eye(64)[7]
    >>> xs = admjax.learned.apply(admjax.learned.init(A), A, A @ x)
    >>> print(xs.shape, xs[-1, 7].round(2))
    (16, 64) 3.0
    """
    problem = Problem(A, b, L1(real=real), Exact())
    xs, faults = _apply(read(params, problem, shrinkage), problem, shrinkage)
    raise_faults(faults)
    return xs


@functools.partial(jax.jit, static_argnums=2)
def _apply(
    params: Params, problem: Problem, shrinkage: Shrinkage | None
) -> tuple[Array, dict[str, Array]]:
    held = jax.lax.stop_gradient(problem)
    return build(problem, shrinkage)(params, problem.b), held.operator_faults() | held.data_faults()


def read(params: Any, problem: Problem, shrinkage: Shrinkage | None) -> Params:
    """Check that the parameters suit this problem and shrinkage, and give them its precision."""
    if shrinkage is not None and not callable(shrinkage):
        raise TypeError("`shrinkage` must be a function of (own parameters, u, threshold).")
    in_shape, dtype = problem.A.in_shape, problem.b.real.dtype
    return parameters.read(params, in_shape, dtype, own_shrinkage=shrinkage is not None)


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

    def __call__(self, params: Params, b: Array) -> Array:
        """Return every layer's x, for one b or a batch."""
        run = functools.partial(self.run, parameters.per_layer(params))
        for _ in range(b.ndim - len(self.inverse.rotation.in_shape)):
            run = jax.vmap(run, out_axes=1)
        return run(b)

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


@functools.partial(jax.jit, static_argnums=1)
def build(problem: Problem, shrinkage: Shrinkage | None) -> Network:
    """Prepare the layers for this problem's A."""
    return Network(
        inverse.prepare(by_adjoints(problem.A.prepared()), problem.b.dtype), shrinkage, problem.real
    )
