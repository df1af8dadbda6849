"""Layers that estimate the noise and the density of each signal as they go.

They are EM-VAMP (Fletcher and Schniter): ADM whose two penalties are set from variances.
What is learned is the law of the nonzeros, and three corrections for an A that is not random.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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
# Training would find larger corrections than this, which suit most signals and ruin a rare one.
MAX_FACTOR = 1.2


class Prior(NamedTuple):
    """The share of nonzeros, and their mean square."""

    density: Array
    power: Array


class Part(NamedTuple):
    """For a part of the mixture: its odds against zero, factor·exp(exponent), and x if it holds.

    `length` is the mean of x along the phase of u.
    """

    factor: Array
    exponent: Array
    length: Array
    variance: Array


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

        @functools.partial(jax.checkpoint, prevent_cse=False)  # Quicker than storing so much.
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
        factors = (jnp.minimum(jnp.exp(layer[name]), MAX_FACTOR) for name in ADAPTIVE)
        variance, reflection, relaxation = factors
        u, tau, noise = self.correct(c, outside, unit, state)
        tau = variance * tau
        first = uniform((u, tau, state.prior))
        x, spread, prior = jax.lax.fori_loop(
            0, PRIOR_UPDATES, lambda _, last: uniform(posterior(layer, last[2], u, tau)), first
        )

        # Without its part along u, the error of x is independent of that of u.
        alpha = jnp.clip(reflection * spread / tau, epsilon(u), 1 - MARGIN)
        w = state.w + relaxation * ((x - alpha * u) / (1 - alpha) - state.w)
        return State(w, tau * alpha / (1 - alpha), noise, prior), x

    def correct(self, c: Array, outside: Array, unit: Array, state: State) -> tuple[Array, ...]:
        """Return u, which is x plus noise that is independent of w's, its variance, and b's."""
        B, n, extra = self.inverse.B, state.w.size, self.inverse.rotation.shape[1] - c.size
        gains = jnp.broadcast_to(ratio(self.inverse.values, unit), c.shape)
        r = c - B.apply(state.w.astype(c.dtype))
        energy, floor = ratio(abs2(r), unit), epsilon(r) ** 2

        def update(_: Array, variances: tuple[Array, Array]) -> tuple[Array, Array]:
            """An entry of r has variance error·gain + noise. This raises its likelihood."""
            error, noise = variances
            total = error * gains + noise
            share, rest, surprise = error * gains / total, noise / total, energy / total
            error = error * ratio(jnp.sum(share * surprise), jnp.sum(share))
            noise = noise * jnp.sum(rest * surprise) + ratio(outside, unit)
            return floor + error, floor + noise / (jnp.sum(rest) + extra)

        error, noise = jax.lax.fori_loop(0, VARIANCE_UPDATES, update, (state.error, state.noise))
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
    shares, means, widths = (jnp.exp(layer[name]) for name in MIXTURE)
    shares, size = shares / jnp.sum(shares), magnitude(u)
    unit = jnp.sqrt(prior.power / jnp.sum(shares * (means**2 + widths**2)))
    odds = jnp.log(shares * prior.density / (1 - prior.density))
    weights = layer.get(WEIGHTS, 0)
    # The parts are a list, since XLA is slow to sum over a short axis.
    parts = [
        _given_part(u, tau, o - weights, unit * mean, (unit * width) ** 2)
        for o, mean, width in zip(odds, means, widths, strict=True)
    ]
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, [p.exponent for p in parts], 0 * tau))
    zero, chances = jnp.exp(-top), [p.factor * jnp.exp(p.exponent - top) for p in parts]
    inverse = 1 / sum(chances, zero)

    def mean(of: Callable[[Part], Any], at_zero: Any = 0) -> Array:
        return inverse * sum(
            (c * of(p) for c, p in zip(chances, parts, strict=True)), zero * at_zero
        )

    length = mean(lambda p: p.length)
    spread = jnp.mean(mean(lambda p: p.variance + (p.length - length) ** 2, length**2))
    density = jnp.clip(jnp.mean(mean(lambda p: 1)), 0.5 / u.size, 1 - MARGIN)
    power = (spread + jnp.mean(length**2)) / density + epsilon(u) ** 2
    return u * ratio(length, size), spread, Prior(density, power)


def _given_part(u: Array, tau: Array, log_odds: Array, mean: Array, own: Array) -> Part:
    """The posterior for a part with these prior odds, this mean and its `own` variance."""
    size, total, half = magnitude(u), own + tau, 1 if jnp.iscomplexobj(u) else 0.5
    # `agreement` is the mean cosine between the phases of u and of the part's mean.
    pull = size * (2 * half * mean / total)
    if jnp.iscomplexobj(u):
        factor = i0e(pull)
        agreement = i1e(pull) / factor
    else:
        factor = (1 + jnp.exp(-2 * pull)) / 2
        agreement = 1 / factor - 1
    exponent = size**2 * (half / tau) - (size - mean) ** 2 * (half / total)
    exponent += log_odds + half * jnp.log(tau / total)
    kept, drawn = own / total, tau / total * mean
    variance = kept * tau + drawn**2 * (1 - agreement**2)
    return Part(factor, exponent, kept * size + drawn * agreement, variance)
