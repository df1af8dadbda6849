"""The squared 2-norm, alone or on top of another regularizer, as in the elastic net."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from admjax._inputs import as_inexact
from admjax._numerics import inner
from admjax._precision import promoting
from admjax._pytree import pytree
from admjax.operators.linear_map import merge_faults
from admjax.problem.functions import Step
from admjax.problem.regularizer import Cone, Parts, Regularizer, multiple_faults


@pytree
class Ridge(Regularizer):
    """‖x‖₂²/2. The elastic net is `L1() + c * Ridge()`.

    >>> net = admjax.L1() + 0.5 * admjax.Ridge()
    >>> admjax.solve([[1.0, 2.0]], [9.0], net, admjax.Exact()).x.round(2).tolist()
    [1.0, 4.0]
    """

    separable = True

    def parts(self, shape: tuple[int, ...]) -> Parts:
        return Parts(Ridged(Cone(False), np.ones(())))  # type: ignore[arg-type]

    def value(self, x: Array) -> Array:
        return inner(x := as_inexact("x", x), x) / 2

    @promoting
    def prox(self, x: Array, step: Step) -> Array:
        return as_inexact("x", x) / (1 + step)


@pytree
class Ridged(Regularizer):
    """f(x) + `curvature`·‖x‖²/2, whose prox is that of f after a shrinking."""

    function: Regularizer
    curvature: Array

    real = property(lambda self: self.function.real)  # type: ignore[assignment]
    separable = property(lambda self: self.function.separable)  # type: ignore[assignment]
    permutation_invariant = property(lambda self: self.function.permutation_invariant)  # type: ignore[assignment]

    def value(self, x: Array) -> Array:
        return self.function.value(x) + self.curvature * inner(x, x) / 2

    @promoting
    def prox(self, x: Array, step: Step) -> Array:
        share = 1 / (1 + step * self.curvature)
        return self.function.prox(share * x, share * step)

    def fenchel_gap(self, x: Array, z: Array) -> Array:
        """The conjugate is attained at one u, which splits z between the two terms."""
        f, c = self.function, self.curvature
        u = f.prox(z / c, 1 / c)
        if f.dual_norm(z) is None:
            own = f.value(x) - f.value(u) - inner(z - c * u, x - u)
        else:
            own = f.fenchel_gap(x, f.prox_dual(z, c))
        return jnp.abs(own) + inner(c * (x - u), x - u) / 2

    def dual_scale(self, x: Array, z: Array) -> Array:
        """Under a faint curvature, it costs less to divide z as for f alone."""
        size = self.function.dual_norm(z - self.curvature * x)
        size = jnp.maximum(1 if size is None else size, jnp.ones_like(self.curvature))
        return jnp.where(self.fenchel_gap(x, z / size) < self.fenchel_gap(x, z), size, 1)

    def dual_radius(self) -> Array | float | None:
        """That of f, except that no entry is free."""
        if not self.function.bounds_entries:
            return None
        return jnp.fmax(jnp.asarray(self.function.dual_radius()), np.finfo(np.float32).tiny)

    def nearest_subgradient(self, x: Array, z: Array) -> Array:
        return self.curvature * x + self.function.nearest_subgradient(x, z - self.curvature * x)

    def envelope(self, x: Array, z: Array) -> Array:
        own = self.function.envelope(x, z - stop_gradient(self.curvature) * x)
        return own + self.curvature * inner(x, x) / 2

    def without_ridge(self) -> tuple[Regularizer, Array]:
        return self.function, self.curvature

    def faults(self) -> dict[str, Array]:
        return merge_faults([multiple_faults(self.curvature), self.function.faults()])

    def share_steps(self, values: Array) -> Array | None:
        return self.function.share_steps(values)

    def known_domain(self) -> Regularizer:
        return self.function.known_domain()
