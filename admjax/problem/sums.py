"""`R + S` and `c * R`, for regularizers."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import as_real
from admjax._precision import promoting
from admjax._pytree import is_concrete, pytree
from admjax.operators import Identity
from admjax.operators.linear_map import merge_faults
from admjax.problem import blocks
from admjax.problem.functions import Step
from admjax.problem.regularizer import (
    NOT_POSITIVE,
    Cone,
    Parts,
    RealPart,
    Regularizer,
    added,
    multiple_faults,
    multiplied,
)
from admjax.problem.regularizers.box import Bounded, Box
from admjax.problem.regularizers.ridge import Ridged


@multiplied.register
def _(function: Regularizer, factor: Any) -> Regularizer:
    if isinstance(factor, Regularizer) or (factor := as_real("The multiple", factor)).ndim:
        raise TypeError("A regularizer's multiple is one number. For many, give it `weights`.")
    if is_concrete(factor) and not 0 < np.asarray(factor) < np.inf:
        raise ValueError(NOT_POSITIVE)
    return Multiple(factor, function)


@added.register
def _(left: Regularizer, right: Regularizer) -> Regularizer:
    if not (left.has_value and right.has_value):
        raise TypeError(
            "A Denoiser has no value, so nothing can be added to it. Put the other term inside its "
            "function, as with a final jnp.clip for bounds."
        )
    return Sum(tuple(f for g in (left, right) for f in (g.terms if isinstance(g, Sum) else [g])))


@pytree
class Multiple(Regularizer):
    """A regularizer times a positive number."""

    factor: Array
    function: Regularizer

    real = property(lambda self: self.function.real)  # type: ignore[assignment]
    separable = property(lambda self: self.function.separable)  # type: ignore[assignment]
    has_value = property(lambda self: self.function.has_value)  # type: ignore[assignment]
    restrictable = property(lambda self: self.function.restrictable)  # type: ignore[assignment]
    permutation_invariant = property(lambda self: self.function.permutation_invariant)  # type: ignore[assignment]

    def parts(self, shape: tuple[int, ...]) -> Parts:
        direct, transform, analysis, basis = self.function.parts(shape)
        terms = [(W, self._of(g)) for W, g in blocks.unstack(transform, analysis)]
        return Parts(self._of(direct), *blocks.stack(terms), basis)

    def _of(self, part: Regularizer) -> Regularizer:
        if isinstance(part, Bounded):
            return Bounded(self._of(part.function), part.box)
        if isinstance(part, Ridged):
            return Ridged(self._of(part.function), self.factor * part.curvature)
        return part if part.is_indicator else Multiple(self.factor, part)

    def value(self, x: Array) -> Array:
        return self.factor * self.function.value(x)

    def prox(self, x: Array, step: Step) -> Array:
        return self.function.prox(x, self.factor * step)

    @promoting
    def prox_dual(self, z: Array, step: Step) -> Array:
        return self.factor * self.function.prox_dual(z * (1 / self.factor), step / self.factor)

    def faults(self) -> dict[str, Array]:
        return merge_faults([multiple_faults(self.factor), self.function.faults()])

    def dual_norm(self, z: Array) -> Array | None:
        size = self.function.dual_norm(z)
        return None if size is None else size / self.factor

    def dual_norms(self, z: Array) -> Array:
        return self.function.dual_norms(z) / self.factor

    def dual_radius(self) -> Array | float | None:
        radius = self.function.dual_radius()
        return radius if radius is None or radius is jnp.inf else self.factor * radius

    def fenchel_gap(self, x: Array, z: Array) -> Array:
        return self.factor * self.function.fenchel_gap(x, z * (1 / self.factor))

    def share_steps(self, values: Array) -> Array | None:
        return self.function.share_steps(values)

    def restricted(self, index: Array) -> Regularizer:
        return Multiple(self.factor, self.function.restricted(index))

    def known_domain(self) -> Regularizer:
        return self.function.known_domain()

    def unrolled_layers(self, num_steps: int) -> Regularizer | None:
        layers = self.function.unrolled_layers(num_steps)
        return (
            None if layers is None else Multiple(jnp.broadcast_to(self.factor, num_steps), layers)
        )


@pytree
class Sum(Regularizer):
    """Regularizers that are added up."""

    terms: tuple[Regularizer, ...]

    real = property(lambda self: any(f.real for f in self.terms))  # type: ignore[assignment]

    def parts(self, shape: tuple[int, ...]) -> Parts:
        """A `Ridge` joins whatever acts on x itself, or on its coefficients in a unitary basis."""
        others, curvatures = [], []
        for part in (f.parts(shape) for f in self.terms):
            if isinstance(part.direct, Ridged):
                curvatures.append(part.direct.curvature)
                part = part._replace(direct=part.direct.function)
            empty = isinstance(part.direct, Cone) and not part.direct.nonneg
            others += [] if empty and part.transform is None else [part]
        whole = others[0] if len(others) == 1 else _joined(others, shape)
        if not curvatures:
            return whole
        return whole._replace(direct=Ridged(whole.direct, sum(curvatures[1:], curvatures[0])))

    def value(self, x: Array) -> Array:
        first, *rest = (f.value(x) for f in self.terms)
        return sum(rest, first)

    def prox(self, x: Array, step: Step) -> Array:
        return self.parts(x.shape).prox(x, step)


def _joined(parts: list[Parts], shape: tuple[int, ...]) -> Parts:
    """The bounds and one function act on x itself. Each of the rest gets a dual variable."""
    functions, domains, terms = [], [], []
    for direct, transform, analysis, basis in parts:
        terms += blocks.unstack(transform, analysis)
        if basis is not None:
            terms.append((basis, direct))
            continue
        domains.append(direct.known_domain())
        direct = direct.function if isinstance(direct, Bounded) else direct
        functions += [] if direct.is_indicator else [direct]

    # A constraint holds exactly only in the function that acts on x itself.
    functions.sort(key=lambda f: f.known_domain().is_indicator)
    box = _intersection(domains, shape)
    if box is None:
        direct = functions.pop(0) if functions else Cone(False)
    else:
        direct = Bounded(functions.pop(0), box) if functions and functions[0].separable else box
    terms += [(Identity(shape), RealPart(f) if f.real else f) for f in functions]
    return Parts(direct, *blocks.stack(terms))


def _intersection(domains: list[Regularizer], shape: tuple[int, ...]) -> Box | None:
    """The one box that those of the domains that are bounds come to, if any are."""
    boxes = [domain for domain in domains if isinstance(domain, Box)]
    if any(isinstance(domain, Cone) and domain.nonneg for domain in domains):
        boxes.append(Box(*(np.full((1,) * len(shape), bound) for bound in (0, np.inf))))
    return functools.reduce(Box.intersection, boxes) if boxes else None
