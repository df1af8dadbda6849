"""The constraint that the residual lies in a ball."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._derivatives import implicit
from admjax._inputs import as_real
from admjax._numerics import (
    accurate_norm,
    clip,
    epsilon,
    inner,
    norm,
    ratio,
    real_product,
    root,
    shrink,
)
from admjax._pytree import assign, pytree
from admjax._tuning import for_accelerator
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Step, negative_or_not_finite

# Without a loop, the root is sought from one place for each bit of precision, and then in a Newton
# step for every so many bits.
BITS_PER_STEP = 16


@pytree
class Ball(Fidelity):
    """Require ‖Ax − b‖₂ ≤ delta.

    >>> admjax.solve([[1.0, 2.0]], [4.0], admjax.L1(), admjax.Ball(1.0)).x.round(2).tolist()
    [0.0, 1.5]
    """

    delta: Array

    isotropic = True
    constrains = True

    def __init__(self, delta: Any) -> None:
        assign(self, delta=as_real("delta", delta))

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.real.dtype)

    def prox(self, x: Array, step: Step) -> Array:
        return clip(x, self.delta, norm(x))

    def prox_dual(self, z: Array, step: Step) -> Array:
        if jnp.ndim(step):
            curvature = jnp.asarray(1 / step)
            return self.solve_dual(z * curvature, curvature, jnp.zeros_like(self.delta))[0]
        return shrink(z, step * self.delta, norm(z))

    def conjugate(self, y: Array) -> Array:
        return self.delta * norm(y)

    def fenchel_gap(self, r: Array, y: Array) -> Array:
        """δ‖y‖ − Re(y*r), as the parts due to the length of r and to its direction."""
        size, length = accurate_norm(r), norm(y)
        miss = r - y * ratio(size, length)
        slack = jnp.where(self.delta > 0, jnp.abs(self.delta - size), -size)
        return length * jnp.abs(slack + ratio(inner(miss, miss), 2 * size))

    def radius(self) -> Array:
        return self.delta

    def implied_residual(self, y: Array, r: Array) -> Array:
        size = norm(y)
        return jnp.where(size > 0, y * ratio(self.delta, size), self.prox(r, 1.0))

    def solve_dual(self, r: Array, curvature: Array, outside: Array) -> tuple[Array, Array]:
        # y = t·r/(1 + t·curvature), for the t at which the residual y/t has norm delta.
        energy = real_product(r, r)
        room = self.delta**2 - outside**2 - jnp.sum(jnp.where(curvature > 0, 0, energy))
        shares = ratio(jnp.where(curvature > 0, energy, 0), jnp.maximum(room, 0))
        t = _unit_norm_root(shares, curvature)
        return r * jnp.where(room > 0, t / (1 + t * curvature), ratio(1, curvature)), t

    def faults(self) -> dict[str, Array]:
        return negative_or_not_finite("delta", self.delta)


def _unit_norm_root(shares: Array, curvature: Array) -> Array:
    """Find the least t ≥ 0 with Σ shares/(1 + t·curvature)² ≤ 1.

    The inverse square root of that sum is concave in t, so Newton's method climbs from 0 without
    overshooting (Moré and Sorensen's trust-region iteration).
    """
    frozen = jax.lax.stop_gradient((shares, curvature))
    if for_accelerator():
        return implicit(_newton_move, (shares, curvature), _without_a_loop(*frozen))

    def climbing(carry: tuple[Array, Array]) -> Array:
        before, t = carry
        return t - before > epsilon(t) ** 0.5 * t

    zero = jnp.zeros_like(jnp.sum(frozen[0] * frozen[1]))
    _, t = while_loop(
        climbing, lambda c: (c[1], c[1] + _newton_move(frozen, c[1])), (zero - 1, zero)
    )
    return implicit(_newton_move, (shares, curvature), t)


def _without_a_loop(shares: Array, curvature: Array) -> Array:
    """A step from anywhere ends below the root. So try many across its range, and keep the best."""
    bits, most = jnp.finfo(shares.dtype).bits, jnp.max(curvature)
    spread = ratio(most, jnp.min(jnp.where(shares > 0, curvature, most)), 1.0)
    lowest = ratio(jnp.maximum(root(jnp.sum(shares)) - 1, 0), most)
    tries = lowest * spread ** jnp.linspace(0, 1, bits, dtype=shares.dtype)
    t = jnp.max(tries + jax.vmap(_newton_move, (None, 0))((shares, curvature), tries))
    for _ in range(bits // BITS_PER_STEP):
        t += _newton_move((shares, curvature), t)
    return t


def _newton_move(given: tuple[Array, Array], t: Array) -> Array:
    shares, curvature = given
    damping = 1 / (1 + t * curvature)
    terms = shares * damping**2
    total = jnp.sum(terms)
    decay = jnp.sum(ratio(terms, total) * damping * curvature)
    return jnp.maximum(ratio(root(total) - 1, decay), -t)
