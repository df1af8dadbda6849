"""The intercept as a free entry at the end of x, for a fidelity that centring does not settle."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import Shape
from admjax._numerics import noise, norm, ratio
from admjax._pytree import pytree, replace, static
from admjax.operators import Identity, Mask, Operator, hstack, vstack
from admjax.operators.matrices.dense import Dense
from admjax.problem import blocks
from admjax.problem.functions import Step
from admjax.problem.model import Problem
from admjax.problem.regularizer import Cone, RealPart, Regularizer
from admjax.problem.regularizers.box import Box

# The uses of A that choose the length of the new column.
CALLS = 2


@pytree
class Padded(Regularizer):
    """A regularizer of the first entries of a vector, which have a `shape`. The rest are free."""

    function: Regularizer
    shape: Shape = static()
    extra: int = static()

    has_value = property(lambda self: self.function.has_value)  # type: ignore[assignment]
    is_indicator = property(lambda self: self.function.is_indicator)  # type: ignore[assignment]

    def value(self, x: Array) -> Array:
        return self.function.value(self._head(x))

    def prox(self, x: Array, step: Step) -> Array:
        return self._joined(self.function.prox(self._head(x), self._head(step)), x[-self.extra :])

    def prox_dual(self, z: Array, step: Step) -> Array:
        return self._joined(self.function.prox_dual(self._head(z), self._head(step)), 0)

    def dual_norm(self, z: Array) -> Array | None:
        return self.function.dual_norm(self._head(z))

    def dual_scale(self, x: Array, z: Array) -> Array | None:
        return self.function.dual_scale(self._head(x), self._head(z))

    def free_part(self, z: Array) -> Array:
        return self._joined(0, z[-self.extra :])

    def fenchel_gap(self, x: Array, z: Array) -> Array:
        return self.function.fenchel_gap(self._head(x), self._head(z))

    def dual_radius(self) -> Array | None:
        known = self.function.bounds_entries
        return self._joined(self.function.dual_radius(), 0) if known else None

    def share_steps(self, values: Array) -> Array | None:
        shared = self.function.share_steps(self._head(values))
        return None if shared is None else self._joined(shared, values[-self.extra :])

    def nearest_subgradient(self, x: Array, z: Array) -> Array:
        return self._joined(self.function.nearest_subgradient(self._head(x), self._head(z)), 0)

    def envelope(self, x: Array, z: Array) -> Array:
        return self.function.envelope(self._head(x), self._head(z))

    def known_domain(self) -> Regularizer:
        if isinstance(box := self.function.known_domain(), Box):
            return Box(self._joined(box.lower, -np.inf), self._joined(box.upper, np.inf))
        return self

    def faults(self) -> dict[str, Array]:
        return self.function.faults()

    def _head(self, x: Any) -> Any:
        return x[: -self.extra].reshape(self.shape) if jnp.ndim(x) else x

    def _joined(self, head: Any, tail: Any) -> Array:
        pairs = (head, self.shape), (tail, self.extra)
        return jnp.concatenate([jnp.broadcast_to(a, shape).ravel() for a, shape in pairs])


def with_free_intercept(problem: Problem) -> Problem:
    """Give a centred problem a constant column. For a real x and a complex b, it takes two."""
    A, h, samples, dtype = problem.A, problem.regularizer, problem.samples, problem.b.dtype
    assert samples is not None
    units = np.array([[1, 1j]], dtype) if isinstance(h, RealPart) else np.ones((1, 1), np.float32)
    n, extra = A.shape[1], units.size
    head, tail = (Mask(keep) for keep in (np.arange(n + extra) < n, np.arange(n + extra) >= n))

    scale = samples.scale
    row = units * jax.lax.stop_gradient(_typical_gain(A, dtype) * ratio(1, norm(scale)))
    column = Identity(A.out_shape) @ Dense(scale.reshape(-1, 1) * row)
    samples = replace(
        samples,
        mean=hstack([samples.mean, Dense(-row)]),
        shift=None if samples.shift is None else jnp.pad(samples.shift, (0, extra)),
    )

    inner = h.function if isinstance(h, RealPart) else h
    free = isinstance(inner, Cone) and not inner.nonneg
    padded = inner if free else Padded(inner, A.in_shape, extra)
    transform, analysis = blocks.stack([(W @ head, g) for W, g in problem.analyses()])
    return replace(
        problem,
        A=hstack([A, column]),
        regularizer=RealPart(padded) if isinstance(h, RealPart) else padded,
        transform=transform,
        analysis=analysis,
        basis=None if problem.basis is None else vstack([problem.basis @ head, tail]),
        samples=samples,
    )


def _typical_gain(A: Operator, dtype: np.dtype) -> Array:
    """About the length of a column or of a row, whichever are longer."""
    images = A.apply(noise(A.in_shape, dtype)), A.adjoint(noise(A.out_shape, dtype))
    gain = jnp.maximum(
        *(norm(a) / math.sqrt(n) for a, n in zip(images, A.shape[::-1], strict=True))
    )
    return jnp.where(gain > 0, gain, 1)
