"""Layers that estimate the noise and the density of each signal as they go.

They are EM-VAMP (Fletcher and Schniter, 2017): ADM whose two penalties are set from variances.
What is learned is the law of the nonzeros, and three corrections for an A that is not random.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e, i1e

from admjax._control import uniform
from admjax._numerics import abs2, epsilon, inner, magnitude, nan_where, norm, ratio, restrict
from admjax._pytree import pytree, static
from admjax.learned.inverse import Spectral
from admjax.learned.parameters import ADAPTIVE, MIXTURE, WEIGHTS, Params
from admjax.operators.differentiable import solve_damped

# Updates in a layer: of the two variances from the residual, and of the prior from the estimate.
VARIANCE_UPDATES = 5
PRIOR_UPDATES = 3
# The first guesses: of the noise's share of the energy of b, and of the share of nonzeros.
FIRST_NOISE = 1e-2
FIRST_DENSITY = 0.15
# A share stays this far from 1, since what is left of it is a divisor.
MARGIN = 0.01


class Prior(NamedTuple):
    """The share of nonzeros, and their mean square."""

    density: Array
    power: Array


class State(NamedTuple):
    """w is x plus an error of variance `error`, and b has noise of variance `noise`."""

    w: Array
    error: Array
    noise: Array
    prior: Prior


@pytree
class Network:
    """All that the layers need, apart from their parameters and b."""

    inverse: Spectral
    real: bool = static()

    def run(self, layers: Params, b: Array) -> Array:
        """Return every layer's x, for one b."""
        Q, B = self.inverse.rotation, self.inverse.B
        c, m = Q.apply(b), b.size
        # In these units, the entries of x and the eigenvalues of AA* have a mean square of 1.
        total = jnp.sum(jnp.broadcast_to(self.inverse.values, c.shape))
        scale, unit = norm(c) * ratio(1, total) ** 0.5, total / m
        outside = norm(b - restrict(Q.adjoint(c), b)) if c.size < m else 0 * scale
        c, outside = c * ratio(1, scale), ratio(outside, scale) ** 2

        def step(state: State, layer: Params) -> tuple[State, Array]:
            state, x = self.step(layer, c, outside, unit, state)
            return uniform(state), nan_where(jnp.isnan(state.error), x)

        one = jnp.ones_like(scale)
        w = jnp.zeros(B.in_shape, b.real.dtype if self.real else b.dtype)
        start = State(w, one, FIRST_NOISE * one, Prior(FIRST_DENSITY * one, one / FIRST_DENSITY))
        return scale * jax.lax.scan(step, uniform((c, start))[1], layers)[1]

    def step(
        self, layer: Params, c: Array, outside: Array, unit: Array, state: State
    ) -> tuple[State, Array]:
        """Correct w towards Ax = b, denoise, and reflect."""
        variance, reflection, relaxation = (jnp.exp(layer[name]) for name in ADAPTIVE)
        u, tau, noise = self.correct(c, outside, unit, state)
        tau, prior = variance * tau, state.prior
        for _ in range(PRIOR_UPDATES):
            prior = posterior(layer, prior, u, tau)[2]
        x, spread, _ = posterior(layer, prior, u, tau)

        # Without its part along u, the error of x is independent of that of u.
        alpha = jnp.clip(reflection * spread / tau, epsilon(u), 1 - MARGIN)
        w = state.w + relaxation * ((x - alpha * u) / (1 - alpha) - state.w)
        return State(w, tau * alpha / (1 - alpha), noise, prior), x

    def correct(self, c: Array, outside: Array, unit: Array, state: State) -> tuple[Array, ...]:
        """Return u, which is x plus noise that is independent of w's, its variance, and b's."""
        B, n, extra = self.inverse.B, state.w.size, self.inverse.rotation.shape[1] - c.size
        gains = jnp.broadcast_to(ratio(self.inverse.values, unit), c.shape)
        r = c - B.apply(state.w.astype(c.dtype))
        energy, error, noise = ratio(abs2(r), unit), state.error, state.noise
        floor = epsilon(r) ** 2
        # An entry of r has variance error·gain + noise. These steps raise its likelihood.
        for _ in range(VARIANCE_UPDATES):
            total = error * gains + noise
            share, rest, surprise = error * gains / total, noise / total, energy / total
            error = floor + error * ratio(jnp.sum(share * surprise), jnp.sum(share))
            noise = noise * jnp.sum(rest * surprise) + ratio(outside, unit)
            noise = floor + noise / (jnp.sum(rest) + extra)

        total = error * gains + noise
        seen = jnp.sum(error * gains / total)
        d = ratio(n, seen) * B.adjoint(
            solve_damped(B, self.inverse.values, unit * noise / error, r)
        )
        tau = error * ratio(n - c.size + jnp.sum(noise / total), seen, 1.0)
        if self.real and jnp.iscomplexobj(d):  # The imaginary part is dropped with its variance.
            tau = jnp.maximum(tau - inner(d.imag, d.imag) / n, MARGIN * tau)
        return state.w + restrict(d, state.w), tau + floor, noise


def posterior(layer: Params, prior: Prior, u: Array, tau: Array) -> tuple[Array, Array, Prior]:
    """Given u = x + noise of variance tau: the mean of x, its mean variance, and a better prior.

    A nonzero comes from a mixture. Each part is a Gaussian about a mean of random sign or phase.
    """
    shares, means, widths = (jnp.exp(layer[name]).reshape(-1, *[1] * u.ndim) for name in MIXTURE)
    shares = shares / jnp.sum(shares)
    unit = jnp.sqrt(prior.power / jnp.sum(shares * (means**2 + widths**2)))
    means, own, size = unit * means, (unit * widths) ** 2, magnitude(u)[None]
    total, half = own + tau, 1 if jnp.iscomplexobj(u) else 0.5

    # `agreement` is the mean cosine between the phases of u and of the part's mean.
    pull = 2 * half * means * size / total
    if jnp.iscomplexobj(u):
        phases, agreement = jnp.log(i0e(pull)), i1e(pull) / i0e(pull)
    else:
        phases, agreement = jnp.log((1 + jnp.exp(-2 * pull)) / 2), jnp.tanh(pull)
    odds = jnp.log(shares * prior.density / (1 - prior.density)) + phases
    odds += half * (size**2 / tau - (size - means) ** 2 / total + jnp.log(tau / total))
    odds -= layer[WEIGHTS][None] if WEIGHTS in layer else 0
    chances = jax.nn.softmax(jnp.concatenate([jnp.zeros_like(size), odds]), 0)
    zero, chances = chances[0], chances[1:]

    kept = own / total
    lengths = kept * size + (1 - kept) * means * agreement
    variances = kept * tau + (tau / total * means) ** 2 * (1 - agreement**2)
    length = jnp.sum(chances * lengths, 0)
    spread = jnp.sum(chances * (variances + (lengths - length[None]) ** 2), 0) + zero * length**2

    density = jnp.clip(jnp.sum(chances) / u.size, 0.5 / u.size, 1 - MARGIN)
    power = jnp.mean(spread + length**2) / density + epsilon(u) ** 2
    return u * ratio(length, size[0]), jnp.mean(spread), Prior(density, power)
