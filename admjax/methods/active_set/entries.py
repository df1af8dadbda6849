"""Find the active entries of x, and gather them into a system of fixed size."""

import jax
import jax.numpy as jnp
from jax import Array

from admjax._indexing import places_of, take
from admjax._numerics import FLOOR, epsilon
from admjax.certificate.fenchel import subgradient
from admjax.problem.composite import Composite

# So many lengths of step cover columns that differ by ten decades, each to within one.
RUNGS = 20


def prox_step(
    h: Composite, lengths: Array, reach: Array, x: Array, z: Array
) -> tuple[Array, Array]:
    """Return the prox of a gradient step of these `lengths`, and the entries that it leaves active.

    If h takes only one length, each entry is read from a step of about its own. Any such mix has
    the optimum as its fixed point.
    """

    def prox(length: Array, z: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda u: h.prox(u, length), (x + length * z,), (jnp.ones_like(x),))

    def on_rung(length: Array) -> tuple[Array, Array]:
        """The rounding of z on a long column must not be taken for a long step."""
        return prox(length, balanced + jnp.minimum(lengths / length, 1) * (z - balanced))

    z = jnp.where(x == 0, 1 - FLOOR * epsilon(x), 1) * z  # Rounding alone lets no entry in.
    if h.function.separable:
        ahead, slope = prox(lengths, z)
    else:
        logs, balanced = jnp.log(lengths), subgradient(h, x, z, reach)
        ladder = jnp.linspace(jnp.min(logs), jnp.max(logs), RUNGS)
        rung = jnp.sum(jax.vmap(jnp.less, (0, None))(ladder[1:], logs), 0, keepdims=True)
        found = jax.vmap(on_rung)(jnp.exp(ladder))
        ahead, slope = (jnp.take_along_axis(a, rung, 0)[0] for a in found)
    return ahead, jnp.abs(slope.ravel()) > 0  # A norm of zeros may have a slope of NaN.


class Chosen:
    """The entries that are `active`, in `size` places. If all of x fits, each keeps its own."""

    def __init__(self, active: Array, size: int) -> None:
        self.active, self.whole = active, size == len(active)
        self.places, self.slots = places_of(active, size)
        self.used = active if self.whole else self.places < len(active)

    def of(self, rows: Array) -> Array:
        return rows if self.whole else take(rows, self.places)

    def spread(self, values: Array) -> Array:
        return values if self.whole else jnp.where(self.active, take(values, self.slots), 0)
