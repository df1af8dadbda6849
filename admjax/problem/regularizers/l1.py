"""The ℓ1 norm."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_real
from admjax._numerics import clip, magnitude, ratio, real_product, shrink
from admjax._pytree import assign, pytree, replace, static
from admjax.operators import Operator, as_operator
from admjax.problem.functions import Step
from admjax.problem.regularizer import (
    Cone,
    Regularizer,
    Term,
    prox_by_terms,
    through_basis,
    value_by_terms,
)
from admjax.problem.regularizers.weights import (
    charged,
    fit_weights,
    some_weights,
    weight_faults,
    where_held,
)


@pytree
class L1(Regularizer):
    """Σ wᵢ·|(W x)ᵢ|.

    Args:
        weights: w ≥ 0, by default 1. A zero leaves its entry free, and `inf` holds it at zero.
        nonneg: Keep x real and at least 0.
        real: Keep x real. With either, A and b may still be complex.
        basis: Any operator W, unitary or not, by default the identity.

    >>> weighted = admjax.L1(weights=[1.0, 10.0])
    >>> admjax.solve([[1.0, 2.0]], [4.0], weighted, admjax.Exact()).x.round(3).tolist()
    [4.0, 0.0]
    """

    weights: Array | None
    basis: Operator | None
    nonneg: bool = static()
    real: bool = static()

    separable = True
    restrictable = True
    definite = property(lambda self: self.weights is None)  # type: ignore[assignment]
    permutation_invariant = definite

    def __init__(
        self, weights: Any = None, nonneg: bool = False, real: bool = False, basis: Any = None
    ) -> None:
        assign(
            self,
            weights=None if weights is None else as_real("weights", weights),
            basis=None if basis is None else as_operator(basis),
            nonneg=bool(nonneg),
            real=bool(real or nonneg),
        )

    def as_terms(self, shape: tuple[int, ...]) -> list[Term]:
        if self.basis is not None:
            return through_basis(L1(self.weights), self.basis, shape, self.nonneg)
        return [Term(replace(self, weights=fit_weights(self.weights, shape, "the coefficients")))]

    def value(self, x: Array) -> Array:
        if self.basis is not None:
            return value_by_terms(self, x)
        return jnp.sum(self._w * magnitude(x))

    def prox(self, x: Array, step: Step) -> Array:
        if self.basis is not None:
            return prox_by_terms(self, x, step)
        cut = step * self._w
        shrunk = jnp.where(x > cut, x - cut, 0) if self.nonneg else shrink(x, cut)
        return where_held(self.weights, 0, shrunk)

    def prox_dual(self, z: Array, step: Step) -> Array:
        inside = jnp.where(z > self._w, self._w, z) if self.nonneg else clip(z, self._w)
        return where_held(self.weights, z, inside)

    def dual_norm(self, z: Array) -> Array:
        return jnp.max(self.dual_norms(z))

    def dual_norms(self, z: Array) -> Array:
        size = z if self.nonneg else magnitude(z)
        return size if self.weights is None else ratio(size, self._w)

    def restricted(self, index: Array) -> Regularizer:
        return replace(self, weights=some_weights(self.weights, index))

    def fenchel_gap(self, x: Array, z: Array) -> Array:
        return jnp.sum(self._w * magnitude(x) - real_product(z, x))

    def faults(self) -> dict[str, Array]:
        return weight_faults(self.weights)

    def known_domain(self) -> Cone:
        return Cone(self.nonneg)

    def dual_radius(self) -> Array | float:
        return 1.0 if self.weights is None else self.weights

    @property
    def _w(self) -> Array | float:
        return charged(self.weights)
