"""What is worked out about A before a solve: its row and column scales, and its spectrum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import when
from admjax._numerics import ROUNDINGS, epsilon, ratio
from admjax._precision import like
from admjax._pytree import pytree, replace, static
from admjax.operators import DCT, Diagonal, Operator
from admjax.operators.base import ColumnSpectrum, RowSpectrum
from admjax.operators.matrices import cholesky, svd
from admjax.operators.matrices.dense import Dense
from admjax.operators.norm import estimate_norm
from admjax.operators.preconditioner import fit_bound
from admjax.operators.transforms.unitary import Flatten

# An operator this small is cheap to copy, even if it is matrix-free: 4 MiB in 64-bit.
SMALL_ENTRIES = 2**19
# Each pass scales the columns and then the rows. In the first, one long row can set all the column
# scales, and the second mends that.
PASSES = 2
# The factorisations that work on a dense copy.
COPIES = "svd", "one-pass svd", "cholesky"


@pytree
class Scaling:
    """The method solves for x / columns, with the operator diag(rows) · A · diag(columns).

    `spectrum` and `norm` are that operator's, and `calls` is the uses of A that all this took.
    Scaled columns would spoil the spectrum of a transform. Beside one, a dense A has only their
    `lengths` recorded, for the certificate.
    Without a spectrum, `fitted` may bound its A*A more closely than `norm` does.
    `unrolled` says that the steps are differentiated, and need an exact derivative in A. `picture`
    is the plan's word that a step should spare passes over memory.
    """

    rows: Array | None = None
    columns: Array | None = None
    spectrum: RowSpectrum | None = None
    norm: Array | None = None
    fitted: ColumnSpectrum | None = None
    lengths: Array | None = None
    transform_norms: tuple[Array, ...] = ()
    calls: int = static(default=0)
    unrolled: bool = static(default=False)
    picture: bool = static(default=False)

    def for_unrolling(self) -> "Scaling":
        """The same, for steps that are differentiated. A factorisation's `norm` becomes exact."""
        if self.spectrum is None or not self.spectrum.rotation.stored:
            return replace(self, unrolled=True)
        return replace(
            self, unrolled=True, norm=svd.norm(self.spectrum.rotated.matrix(), self.spectrum.values)
        )

    def scale(self, A: Operator) -> Operator:
        """Return the scaled operator."""
        A = A if self.columns is None else A @ Diagonal(self.columns)
        return A if self.rows is None else Diagonal(self.rows) @ A

    def scale_matrix(self, matrix: Array) -> Array:
        """Return the scaled operator's matrix, given A's."""
        matrix = matrix if self.columns is None else matrix * self.columns.reshape(1, -1)
        return matrix if self.rows is None else matrix * self.rows.reshape(-1, 1)


def times(x: Array, scale: Array | None) -> Array:
    """Multiply by a scale, if there is one."""
    return x if scale is None else x * scale


def over(x: Array, scale: Array | None) -> Array:
    """Divide by a scale, if there is one."""
    return x if scale is None else x / scale


def is_small(A: Operator) -> bool:
    """Tell whether a dense copy of A costs next to nothing."""
    return A.shape[0] * A.shape[1] <= SMALL_ENTRIES


def choose_factorisation(problem: Any, allowed: bool) -> str:
    """Get a spectrum of A by an "svd" of a copy, as "known" to the operator, or "none"."""
    A = problem.A
    if allowed and A.stored and (A.factorized or svd.affordable(*A.shape)):
        return "svd"
    # Beside a transform, a spectrum does not make the step exact, and uneven rows are best scaled.
    rescaled = bool(problem.analyses) and A.squared() is not None
    if ((allowed and not rescaled) or A.row_gain() is not None) and A.row_spectrum() is not None:
        return "known"
    return "svd" if allowed and is_small(A) else "none"


def find_scaling(problem: Any, factorisation: str) -> Scaling:
    """Scale the rows and columns where that is allowed, and diagonalise A A* as chosen.

    A "one-pass svd" compiles sooner, but gives a `norm` of zero if A is ill-conditioned. A
    "cholesky" is for Ax = b alone: its rotation makes the rows orthonormal, but is not so itself.
    """
    A, b = problem.A, problem.b
    if factorisation in COPIES:
        scaling = _from_matrix(problem, factorisation)
    elif factorisation == "known":
        scaling = from_spectrum(A.row_spectrum(), b)
    else:
        scaling = Scaling() if (squared := A.squared()) is None else _equilibrate(problem, squared)
        scaling = _with_bound(problem, scaling)
    norms = tuple(estimate_norm(W, b.dtype)[0] for W, _ in problem.analyses)
    return replace(scaling, transform_norms=norms)


def _with_bound(problem: Any, scaling: Scaling) -> Scaling:
    """Bound A*A: by a filter where that is likely to be close, or is applied anyway."""
    A, dtype = scaling.scale(problem.A), problem.b.dtype
    spectra = (W.column_spectrum() for W, _ in problem.analyses)
    filtered = any(spectrum is not None and spectrum.cosine for spectrum in spectra)
    if problem.A.column_spectrum() is not None or not (filtered or A.nearly_shift_invariant):
        norm, calls = estimate_norm(A, dtype)
        return replace(scaling, norm=norm, calls=calls)
    W = problem.basis
    T = DCT(A.in_shape) if W is None else DCT(W.in_shape) @ W.H
    values, calls = fit_bound(A, T, dtype)
    fitted = ColumnSpectrum(T, values, cosine=W is None)
    return replace(scaling, norm=jnp.sqrt(jnp.max(values)), fitted=fitted, calls=calls)


def from_spectrum(spectrum: RowSpectrum, b: Array) -> Scaling:
    """Scale nothing, and take the spectrum in the precision of b."""
    values = above_rounding(like(spectrum.values, b))
    return Scaling(spectrum=replace(spectrum, values=values), norm=jnp.sqrt(jnp.max(values)))


def above_rounding(squares: Array) -> Array:
    """Take the squared singular values that are at the level of rounding for zero."""
    return jnp.where(squares > (ROUNDINGS * epsilon(squares)) ** 2 * jnp.max(squares), squares, 0)


def _from_matrix(problem: Any, factorisation: str) -> Scaling:
    A, b, norm = problem.A, problem.b, None
    matrix = like(A.matrix(), b)
    scaling = _equilibrate(problem, Dense(matrix).squared())
    matrix = scaling.scale_matrix(matrix)
    if A.factorized and (known := A.row_spectrum()) is not None:
        factors = known.rotation.matrix(), known.rotated.matrix(), known.values
        scales = scaling.rows, scaling.columns
        changed = jnp.any(jnp.array([jnp.any(s != 1) for s in scales if s is not None], bool))
        kept = jax.lax.stop_gradient(tuple(like(factor, b) for factor in factors))
        frozen = jax.lax.stop_gradient(matrix)
        Q, B, values = svd.follow(matrix, *when(changed, lambda _: svd.decompose(frozen), kept))
    elif factorisation == "cholesky":
        Q, B, values, norm = cholesky.whiten(matrix)
    else:
        Q, B, values = svd.decompose(matrix, one_pass=factorisation != "svd")
    rotation = Dense(Q) @ Flatten(A.out_shape)
    # A user's function is still called for every product: its copy only serves to rotate it.
    rotated = Dense(B) @ Flatten(A.in_shape) if A.trusted else rotation @ scaling.scale(A)
    spectrum = RowSpectrum(rotation, rotated, values)
    norm = jnp.sqrt(jnp.max(values)) if norm is None else norm
    return replace(scaling, spectrum=spectrum, norm=norm, calls=copy_calls(A))


def copy_calls(A: Operator) -> int:
    """The uses of A that a dense copy takes."""
    return 0 if A.stored or A.squared() is not None else min(A.shape)


def _equilibrate(problem: Any, squared: Operator) -> Scaling:
    A, squared = problem.A, jax.lax.stop_gradient(squared)
    share, real = jax.lax.stop_gradient(problem.regularizer).share_steps, problem.b.real.dtype
    row_scale, column_scale = jnp.ones(A.out_shape, real), jnp.ones(A.in_shape, real)
    # A row at the level of rounding must not become a constraint. So short a column is just units.
    rows, eps = problem.fidelity.separable or bool(problem.analyses), epsilon(problem.b)
    table = A.stored and bool(problem.analyses)
    columns = table or (not problem.analyses and share(column_scale) is not None)
    for _ in range(PASSES if rows and columns else 1):
        if columns:
            energy = squared.adjoint(row_scale.reshape(squared.out_shape) ** 2)
            energy = energy.reshape(A.in_shape)
            column_scale = _balance(energy if table else share(energy), eps**2)
        if rows:
            energy = squared.apply(column_scale.reshape(squared.in_shape) ** 2)
            row_scale = _balance(energy.reshape(A.out_shape), ROUNDINGS * eps)
    if table:
        energy = squared.adjoint(row_scale.reshape(squared.out_shape) ** 2)
        return Scaling(row_scale, lengths=jnp.sqrt(energy).reshape(A.in_shape))
    return Scaling(row_scale if rows else None, column_scale if columns else None)


def _balance(energy: Array, negligible: float) -> Array:
    """Scales that bring norms near their geometric mean, or ones if all are near it already.

    A norm up to `negligible` times the largest is left alone. Powers of two add no rounding,
    and have no derivative to account for.
    """
    present = energy > negligible**2 * jnp.max(energy)
    bits = jnp.log2(jnp.where(present, energy, 1)) / 2
    mean = ratio(jnp.sum(bits), jnp.sum(present, dtype=bits.dtype))
    shift = jnp.where(present, jnp.round(mean - bits), 0)
    # `exp2` may be off in its last digits.
    power = jax.lax.reduce_precision(jnp.exp2(shift), jnp.finfo(shift.dtype).nexp, mantissa_bits=1)
    return jnp.where(jnp.max(jnp.abs(shift)) > 1, power, 1)
