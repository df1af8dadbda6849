"""An operator from any linear JAX function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admjax._inputs import Shape, ShapeLike, as_shape
from admjax._numerics import by_parts
from admjax._precision import inexact_dtype, like
from admjax._pytree import is_concrete, pytree, static
from admjax.operators.base import Operator
from admjax.operators.functions._program import Map, Program, trace
from admjax.operators.functions.checks import NOT_LINEAR, compiled_probe


@pytree
class Function(Operator):
    """A function and its adjoint, as code, and the arrays that they close over."""

    arrays: tuple[Array, ...]
    program: Program = static()
    claims_orthonormal_rows: bool = static()

    external = True

    @property
    def in_shape(self) -> Shape:
        return self.program.operand.shape

    @property
    def out_shape(self) -> Shape:
        return self.program.result.shape

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.program.result)

    @property
    def real_input(self) -> bool:
        return self.is_complex and not jnp.iscomplexobj(self.program.operand)

    @property
    def orthonormal_rows(self) -> bool:
        return self.claims_orthonormal_rows

    @property
    def float_dtype(self) -> np.dtype:
        return inexact_dtype(self.program.operand.dtype)

    def apply(self, x: Array) -> Array:
        def f(v: Array) -> Array:
            return like(self.program(self.arrays, v), x)

        if self.real_input and jnp.iscomplexobj(x):
            return f(x.real) + 1j * f(x.imag)
        return f(x) if self.is_complex else by_parts(f, x)

    def adjoint(self, y: Array) -> Array:
        def g(v: Array) -> Array:
            return like(self.program(self.arrays, v, adjoint=True), y)

        if self.real_input:
            # g gives the real part of A* y, and the imaginary part is that of A* (−i y).
            y = y.astype(inexact_dtype(y.dtype, is_complex=True))
            return lax.complex(g(y), g(-1j * y))
        return g(y) if self.is_complex else by_parts(g, y)


def from_function(
    f: Map,
    in_shape: ShapeLike,
    dtype: Any,
    adjoint: Map | None = None,
    orthonormal_rows: bool = False,
) -> Operator:
    """Wrap a linear JAX function of one array, which has shape `in_shape` and type `dtype`.

    JAX derives the adjoint, unless one is given. `f` is traced once, here, and the arrays that it
    closes over become the operator's leaves. If `dtype` is real and f returns complex values,
    solvers keep x real.

    >>> A = from_function(jnp.cumsum, 3, float)
    >>> print(A @ [1, 1, 1], A.H @ [1, 1, 1])
    [1. 2. 3.] [3. 2. 1.]
    """
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"dtype must be a float or complex type, not {np.dtype(dtype)}.")
    dtype = inexact_dtype(dtype, jnp.issubdtype(dtype, jnp.complexfloating))
    program, arrays = trace(f, adjoint, jax.ShapeDtypeStruct(as_shape(in_shape), dtype))
    A = Function(arrays, program, bool(orthonormal_rows))
    if not program.proven:
        # JAX cannot see that loops and custom derivatives are linear, so numbers must decide.
        nonlinear = compiled_probe(A, dtype)[NOT_LINEAR]
        if is_concrete(nonlinear) and nonlinear:
            raise ValueError(NOT_LINEAR)
    return A
