"""Exact derivatives through operators: by a user's adjoint, and by a factorisation's spectrum."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from admjax._derivatives import linear_solve, self_adjoint
from admjax._numerics import ratio
from admjax._precision import inexact_dtype
from admjax._pytree import pytree
from admjax.operators.base import Operator

T = TypeVar("T")


def solve_damped(B: Operator, values: Array, ridge: Array, r: Array) -> Array:
    """Return (BB* + ridge)⁻¹ r, where BB* is diag(`values`).

    It does not stay diagonal as B changes, so dividing alone would have the wrong derivative.
    """

    def product(given: tuple[Operator, Array, Array], y: Array) -> Array:
        B, _, ridge = given
        return B.apply(B.adjoint(y)) + ridge * y

    def divide(given: tuple[Operator, Array, Array], r: Array) -> Array:
        return r * ratio(1, given[1] + given[2])

    return linear_solve(product, (B, values, ridge), r, divide)


def by_adjoints(tree: T) -> T:
    """Put each user's operator in `tree` behind a `ByAdjoint`."""

    def external(node: Any) -> bool:
        return isinstance(node, Operator) and node.external

    return jax.tree.map(lambda a: ByAdjoint(a) if external(a) else a, tree, is_leaf=external)


def _fact(name: str) -> Any:
    """A method that says what `inner` says."""
    return lambda self: by_adjoints(getattr(self.inner, name)())


@pytree
class ByAdjoint(Operator):
    """`inner`, whose derivative in its operand is itself, and whose transpose is its adjoint."""

    inner: Operator

    children = property(lambda self: (self.inner,))
    in_shape = property(lambda self: self.inner.in_shape)
    out_shape = property(lambda self: self.inner.out_shape)
    orthonormal_rows = property(lambda self: self.inner.orthonormal_rows)
    orthonormal_columns = property(lambda self: self.inner.orthonormal_columns)
    fourier = property(lambda self: self.inner.fourier)
    nearly_shift_invariant = property(lambda self: self.inner.nearly_shift_invariant)
    row_gain, column_gain = _fact("row_gain"), _fact("column_gain")
    row_spectrum, column_spectrum = _fact("row_spectrum"), _fact("column_spectrum")
    frequency_response, circular_values = _fact("frequency_response"), _fact("circular_values")
    norm_bound, squared = _fact("norm_bound"), _fact("squared")

    def apply(self, x: Array) -> Array:
        return self._both(x, jnp.zeros(self.out_shape, x.dtype))[1]

    def adjoint(self, y: Array) -> Array:
        return self._both(jnp.zeros(self.in_shape, y.dtype), y)[0]

    def _both(self, x: Array, y: Array) -> tuple[Array, Array]:
        """(A*y, Ax), which is self-adjoint. The compiler drops the product that is not used."""
        dtype = inexact_dtype(x.dtype, self.is_complex or jnp.iscomplexobj(x))
        pair = x.astype(dtype), y.astype(dtype)
        return self_adjoint(
            lambda A, pair: (A.adjoint(pair[1]), A.apply(pair[0])), self.inner, pair
        )
