"""What an operator says about itself. Methods ask an operator; they never test its class."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import Shape
from admjax._precision import inexact_dtype, promoting, real_dtype

# A dense copy past this is refused: what is done with it next needs several times as much.
MAX_MATRIX_BYTES = 4 * 2**30
# A combination counts as stored while a dense copy is at most this many times what it holds.
STORED_SLACK = 4
# Operands per call when forming a matrix: enough to vectorise, few enough to bound the memory.
MATRIX_BLOCK = 64


class LinearMap(abc.ABC):
    """The part of `Operator` that builds no other operator: its products, and facts about it."""

    #: Whether its own products run code from outside the library.
    external: ClassVar[bool] = False
    #: The labels of the rows and of the columns of a data frame. They are no part of the pytree.
    labels: Any = None

    def __init_subclass__(cls) -> None:
        # A dataclass would replace an inherited repr with one that prints every array.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]
        if not cls.__module__.startswith("admjax."):
            cls.external, cls.trusted = True, False  # type: ignore[assignment, method-assign]

    @property
    @abc.abstractmethod
    def in_shape(self) -> Shape:
        """The shape of one operand."""

    @property
    @abc.abstractmethod
    def out_shape(self) -> Shape:
        """The shape of one result."""

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """Return A x, in the precision of x, which has exactly `in_shape`. Checks nothing."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Return A* y, in the precision of y, which has exactly `out_shape`. Checks nothing."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return math.prod(self.out_shape), math.prod(self.in_shape)

    @property
    def children(self) -> tuple[LinearMap, ...]:
        """The operators that this one is made of."""
        return ()

    @property
    @promoting
    def is_complex(self) -> bool:
        """Whether the entries are complex. A user's subclass that does not say is traced to see."""
        if self.external:
            real = jax.ShapeDtypeStruct(self.in_shape, inexact_dtype(self.float_dtype))
            return jnp.iscomplexobj(jax.eval_shape(lambda x: self.apply(x), real))
        return any(child.is_complex for child in self.children)

    @property
    def orthonormal_rows(self) -> bool:
        """Whether A A* = I is known."""
        return False

    @property
    def orthonormal_columns(self) -> bool:
        """Whether A* A = I is known."""
        return self.orthonormal_rows and self.shape[0] == self.shape[1]

    @property
    def unitary(self) -> bool:
        """Whether both the rows and the columns are orthonormal."""
        return self.orthonormal_rows and self.orthonormal_columns

    @property
    def fourier(self) -> bool:
        """Whether this is the plain DFT over all axes."""
        return False

    @property
    def nearly_shift_invariant(self) -> bool:
        """Whether A* A is close to a convolution, so that a filter can precondition it."""
        return any(child.nearly_shift_invariant for child in self.children)

    @property
    def costly(self) -> bool:
        """Whether a product takes many times as long as an FFT of x."""
        return any(child.costly for child in self.children)

    @property
    def by_matrices(self) -> bool:
        """Whether it multiplies dense matrices, which tensor cores can do faster."""
        return any(child.by_matrices for child in self.children)

    @property
    def survives_sampling(self) -> bool:
        """Whether sampling its results, or their transform, hardly lowers its norm."""
        return False

    @property
    def by_column(self) -> bool:
        """Whether its results end in an axis of separate tasks, each with its own intercept."""
        return False

    @property
    def stored(self) -> bool:
        """Whether it holds a dense matrix about as large as `matrix()` would be."""
        held = sum(math.prod(child.shape) for child in self.children if child.stored)
        return STORED_SLACK * held >= math.prod(self.shape)

    @property
    def factorized(self) -> bool:
        """Whether it holds a matrix that `factorize` has already decomposed."""
        return any(child.factorized for child in self.children)

    @property
    def trusted(self) -> bool:
        """False when it contains a user's code, whose adjoint and claims need probing."""
        return not self.external and all(child.trusted for child in self.children)

    @property
    def real_input(self) -> bool:
        """Whether its results are complex, but its operands were declared to be real."""
        return any(child.real_input for child in self.children)

    @property
    def float_dtype(self) -> np.dtype | None:
        """The widest real precision of the data that it holds, or None if it holds none."""
        parts = [part for part in jax.tree.leaves(self, self._is_part) if part is not self]
        found = [p.float_dtype if isinstance(p, LinearMap) else real_dtype(p) for p in parts]
        known = [dtype for dtype in found if dtype is not None]
        return np.result_type(*known) if known else None

    def row_gain(self) -> Array | None:
        """The number g with A A* = g I, if there is one. Never factorises."""
        return jnp.asarray(1.0) if self.orthonormal_rows else None

    def column_gain(self) -> Array | None:
        """The number g with A* A = g I, if there is one."""
        return jnp.asarray(1.0) if self.orthonormal_columns else None

    def frequency_response(self) -> Array | None:
        """The d with A = DFT* diag(d) DFT, if A is known to be a circular convolution."""
        return None

    def circular_values(self) -> Array | None:
        """An upper bound on A* A that is diagonal in the DFT, if a close one is known."""
        return None

    def faults(self) -> dict[str, Array]:
        """Checks that could not raise on traced values: a message, and True if it applies."""
        return merge_faults([child.faults() for child in self.children])

    def prepared(self) -> Any:
        """The same map, with whatever it derives from its leaves worked out once, for a loop."""
        if self.external:
            return self
        return jax.tree.map(
            lambda part: part.prepared() if self._is_part(part) else part,
            self,
            is_leaf=self._is_part,
        )

    def _is_part(self, node: Any) -> bool:
        return node is not self and isinstance(node, LinearMap)

    @promoting
    def matrix(self) -> Array:
        """The dense (m, n) array. Raises MemoryError at once if that would be too large."""
        m, n = self.shape
        dtype = inexact_dtype(self.float_dtype, self.is_complex)
        if (size := m * n * dtype.itemsize) > MAX_MATRIX_BYTES:
            raise MemoryError(
                f"A dense copy of this {m}×{n} operator would take {size / 2**30:,.1f} GiB, and "
                f"the limit is {MAX_MATRIX_BYTES / 2**30:.0f} GiB. Use the operator itself."
            )
        return self._matrix(dtype).astype(dtype)

    def _matrix(self, dtype: np.dtype) -> Array:
        m, n = self.shape
        product, shape = (self.apply, self.in_shape) if n <= m else (self.adjoint, self.out_shape)

        def column(j: Array) -> Array:
            return product(jax.nn.one_hot(j, min(m, n), dtype=dtype).reshape(shape))

        columns = self._map(column, jnp.arange(min(m, n)))
        return columns.T if n <= m else columns.conj()

    def _map(self, product: Callable[[Array], Array], rows: Array) -> Array:
        """Take a product for each of `rows`. A user's code may have no rule for a batch."""
        block = min(len(rows), MATRIX_BLOCK) if self.trusted else None
        return jax.lax.map(lambda row: product(row).ravel(), rows, batch_size=block)

    def __repr__(self) -> str:
        try:
            shapes = dict.fromkeys([show(self.in_shape), show(self.out_shape)])
        except (AttributeError, TypeError):
            # JAX and optax rebuild pytrees around leaves that have no shape, such as labels.
            fields = (f"{name}={value!r}" for name, value in vars(self).items())
            return f"{type(self).__name__}({', '.join(fields)})"
        return f"{type(self).__name__}({' -> '.join(shapes)})"


def show(shape: Shape) -> str:
    """Write a shape as 4×8."""
    return "×".join(map(str, shape))


def merge_faults(reports: list[dict[str, Array]]) -> dict[str, Array]:
    """Join reports, so that a message applies if it does in any of them."""
    merged: dict[str, Array] = {}
    for report in reports:
        for message, present in report.items():
            merged[message] = present | merged.get(message, False)
    return merged
