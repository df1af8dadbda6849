"""Differentiate a user's operator through its adjoint, whatever code it runs."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import vary, varying_axes
from admjax._derivatives import self_adjoint
from admjax._precision import inexact_dtype
from admjax._pytree import pytree
from admjax.operators.base import Operator

T = TypeVar("T")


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
        A, dtype = self.inner, inexact_dtype(x.dtype, self.is_complex or jnp.iscomplexobj(x))
        pair = vary((x.astype(dtype), y.astype(dtype)), varying_axes(A))
        return self_adjoint(lambda pair: (A.adjoint(pair[1]), A.apply(pair[0])), pair)
