"""The damped pseudo-inverse of A, with which a layer steps towards Ax = b."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._numerics import inner, ratio
from admjax._precision import inexact_dtype, like
from admjax._pytree import pytree
from admjax.operators import Identity, Operator
from admjax.operators.differentiable import solve_damped
from admjax.operators.matrices import svd
from admjax.operators.matrices.dense import Dense
from admjax.operators.norm import estimate_norm
from admjax.operators.transforms.unitary import Flatten


@pytree
class Spectral:
    """The exact inverse, for A = `rotation`* B with B B* = diag(`values`)."""

    rotation: Operator
    B: Operator
    values: Array

    def unit(self, c: Array) -> Array:
        """The unit of the penalty: the Rayleigh quotient of B B* at c."""
        Btc = self.B.adjoint(c)
        quotient = ratio(inner(Btc, Btc), inner(c, c))
        return jnp.where(quotient > 0, quotient, 1)

    def apply(self, r: Array, penalty: Array, unit: Array) -> Array:
        """Return (1 + penalty) B* (B B* + penalty·unit)⁻¹ r. The factor keeps its size steady."""
        return self.B.adjoint((1 + penalty) * solve_damped(self.B, self.values, penalty * unit, r))


@pytree
class Linearized:
    """A*/‖A‖², which stands in for the inverse where A A* has no known spectrum."""

    rotation: Operator
    B: Operator
    squared_norm: Array

    def unit(self, c: Array) -> Array:
        """The unit of the step, which is the same for every c."""
        return self.squared_norm

    def apply(self, r: Array, penalty: Array, unit: Array) -> Array:
        """Return B* r/‖B‖². With that in place of the spectrum, the penalty cancels."""
        return self.B.adjoint(ratio(r, unit))


Inverse = Spectral | Linearized


def prepare(A: Operator, dtype: Any) -> Inverse:
    """Do the work that every layer and every signal shares. A dense matrix is factorised."""
    if (spectrum := A.row_spectrum()) is None:
        return Linearized(Identity(A.out_shape), A, estimate_norm(A, dtype)[0] ** 2)
    values = spectrum.values.astype(inexact_dtype(dtype))
    return Spectral(spectrum.rotation, spectrum.rotated, values)


def factorized(A: Operator, dtype: Any) -> Spectral:
    """The exact inverse, from a dense copy of A if need be."""
    if isinstance(inverse := prepare(A, dtype), Spectral):
        return inverse
    if not svd.affordable(*A.shape):
        raise ValueError(
            f"Adaptive layers need the singular values of A, and {A!r} is too large to factorise "
            "unasked. Pass operators.factorize(A), or leave out `adaptive`."
        )
    Q, B, values = svd.decompose(like(A.matrix(), jnp.zeros((), dtype)))
    return Spectral(Dense(Q) @ Flatten(A.out_shape), Dense(B) @ Flatten(A.in_shape), values)
