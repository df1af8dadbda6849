"""A dense matrix that carries its factorisation."""

from typing import Any

import jax
from jax import Array

from admjax._control import when
from admjax._precision import promoting
from admjax._programs import jit
from admjax._pytree import assign, is_concrete, pytree
from admjax.operators.base import Operator, RowSpectrum, as_operator
from admjax.operators.matrices import svd
from admjax.operators.matrices.dense import Dense

# Factorising keeps about this many arrays of the matrix's size alive at once.
WORKING_COPIES = 6
MAX_WORKING_BYTES = 16 * 2**30


@pytree
class Decomposed(Dense):
    """A matrix, and a spectrum that is known to be its own."""

    spectrum: RowSpectrum

    factorized = True

    def row_spectrum(self) -> RowSpectrum:
        return self.spectrum

    def prepared(self) -> Operator:
        return self


@pytree
class Factorized(Dense):
    """A matrix, and the `factors` that `factorize` found.

    They must be leaves to pass through `jit`, so whatever moves leaves can leave them stale.
    They are tested before each use, and found again if they are no longer those of `entries`.
    """

    factors: tuple[Array, Array, Array]

    factorized = True

    def row_spectrum(self) -> RowSpectrum:
        return self.prepared().spectrum

    @promoting
    def prepared(self) -> Decomposed:
        matrix, factors = jax.lax.stop_gradient((self.entries, self.factors))
        stale: Any = svd.is_stale(matrix, *factors)
        stale = bool(stale) if is_concrete(stale) else stale
        Q, B, values = svd.follow(self.entries, *when(stale, lambda _: _factors(matrix), factors))
        return Decomposed(self.entries, RowSpectrum(Dense(Q), Dense(B), values))


@promoting
def factorize(A: Any) -> Operator:
    """Factorise a matrix once, so that the solves that use it need not.

    >>> A = factorize([[1.0, 0.0, 2.0], [0.0, 1.0, 2.0]])
    >>> [admjax.basis_pursuit(A, [b, b]).x.round(3).tolist() for b in (1.0, 4.0)]
    [[0.0, 0.0, 0.5], [0.0, 0.0, 2.0]]
    """
    A = as_operator(A)
    m, n = A.shape
    if len(A.in_shape) > 1 or len(A.out_shape) > 1:
        raise ValueError(f"factorize takes a matrix, but {A!r} works on N-D arrays. Use it as is.")
    if (size := WORKING_COPIES * 8 * m * n) > MAX_WORKING_BYTES:
        raise MemoryError(
            f"Factorising this {m}×{n} operator would take about {size / 2**30:,.0f} GiB, and the "
            f"limit is {MAX_WORKING_BYTES / 2**30:.0f} GiB. Pass it to the solver as it is."
        )
    matrix = A.matrix() if isinstance(A, Dense) else _matrix(A)
    factorized = Factorized(matrix, _factors(jax.lax.stop_gradient(matrix)))
    assign(factorized, labels=A.labels)
    return factorized


_matrix = jit(lambda A: A.prepared().matrix())
_factors = jit(svd.decompose)
