"""What regularizers and fidelities share: a convex function, known by its proximal map."""

import jax.numpy as jnp
from jax import Array

from admjax._pytree import pytree

Step = Array | float


class Convex:
    """A closed convex function that is zero at zero and nowhere negative."""

    #: Whether it is a sum over entries, so that `step` may be an array: one step an entry.
    separable: bool = False

    def value(self, x: Array) -> Array:
        """Evaluate the function, ignoring any constraint that it holds."""
        raise NotImplementedError

    def prox(self, x: Array, step: Step) -> Array:
        """Return the u that minimises step·f(u) + ‖u − x‖²/2."""
        raise NotImplementedError

    def prox_dual(self, z: Array, step: Step) -> Array:
        """The same for the conjugate. For a norm, this projects onto the dual ball."""
        return z - step * self.prox(z / step, 1 / step)

    def faults(self) -> dict[str, Array]:
        """Map each complaint about the parameters to whether it applies."""
        return {}


@pytree
class Rescaled(Convex):
    """x ↦ f(scale·x), for an f that lets its entries take the steps that `scale` gives them."""

    function: Convex
    scale: Array

    def value(self, x: Array) -> Array:
        return self.function.value(self.scale * x)

    def prox(self, x: Array, step: Step) -> Array:
        return self.function.prox(self.scale * x, step * self.scale**2) / self.scale

    def prox_dual(self, z: Array, step: Step) -> Array:
        return self.function.prox_dual(z / self.scale, step / self.scale**2) * self.scale


@pytree
class Misfit(Convex):
    """t ↦ F(b − t): a fidelity as a function of Ax. Its gradient is −y."""

    fidelity: Convex
    b: Array

    def value(self, x: Array) -> Array:
        return self.fidelity.value(self.b - x)

    def prox_dual(self, z: Array, step: Step) -> Array:
        return -self.fidelity.prox_dual(step * self.b - z, step)


def project(f: Convex, x: Array) -> Array:
    """The nearest x that meets the constraints of f: its prox with next to no step."""
    return f.prox(x, float(jnp.finfo(x.dtype).tiny) ** 0.75)


def negative_or_not_finite(name: str, value: Array) -> dict[str, Array]:
    """The complaint about a parameter that must be a number ≥ 0."""
    message = f"`{name}` is negative, NaN or Inf. Pass finite values that are at least 0."
    return {message: ~jnp.all((value >= 0) & jnp.isfinite(value))}
