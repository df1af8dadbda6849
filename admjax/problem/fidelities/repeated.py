"""A fidelity whose entries have sample weights."""

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import ratio
from admjax._pytree import pytree
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Step


@pytree
class Repeated(Fidelity):
    """Σ wᵢ·f(rᵢ), as a function of √w·r, for a sum over entries that is not isotropic.

    `scale` is √w. Where that is 0, so is the entry, and nothing is charged for it.
    """

    function: Fidelity
    scale: Array

    separable = True
    smooth = property(lambda self: self.function.smooth)  # type: ignore[assignment]
    constrains = property(lambda self: self.function.constrains)  # type: ignore[assignment]

    def value(self, x: Array) -> Array:
        return self._total("value", x)

    def prox(self, x: Array, step: Step) -> Array:
        inside = self.function.prox(ratio(x, self.scale), step)
        return jnp.where(self.scale > 0, self.scale * inside, x)

    def prox_dual(self, z: Array, step: Step) -> Array:
        return self.scale * self.function.prox_dual(ratio(z, self.scale), step)

    def conjugate(self, y: Array) -> Array | None:
        known = self.function.conjugate(y) is not None
        return self._total("conjugate", y) if known else None

    def dual_norm(self, y: Array) -> Array:
        return self.function.dual_norm(ratio(y, self.scale))

    def fenchel_gap(self, r: Array, y: Array) -> Array:
        return self._total("fenchel_gap", r, y)

    def radius(self) -> Array:
        return self.function.radius() * jnp.max(self.scale)

    def slope(self, r: Array) -> Array:
        return self.scale * self.function.slope(ratio(r, self.scale))

    def implied_residual(self, y: Array, r: Array) -> Array:
        return self.scale * self.function.implied_residual(
            ratio(y, self.scale), ratio(r, self.scale)
        )

    def faults(self) -> dict[str, Array]:
        return self.function.faults()

    def _total(self, name: str, *arrays: Array) -> Array:
        """Call the function's member of this name on each entry alone, and add up the results."""
        each = jax.tree.map(lambda a: jnp.broadcast_to(a, self.scale.shape).ravel(), self.function)
        entries = (ratio(a, self.scale).reshape(-1, 1) for a in arrays)
        terms = jax.vmap(lambda f, *entry: getattr(f, name)(*entry))(each, *entries)
        return jnp.sum(self.scale.ravel() ** 2 * terms)
