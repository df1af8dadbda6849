"""The x-step of the primal–dual splitting: solve with M = Σ ρᵢ·Bᵢ, for bounds Bᵢ ⪰ Kᵢ*Kᵢ.

A bound that equals K*K makes that term's step exact. A multiple of the identity linearises it.
"""

import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, inner, real_product, restrict, root
from admjax._precision import like
from admjax._pytree import pytree, static
from admjax.operators import Operator
from admjax.operators.base import ColumnSpectrum
from admjax.operators.differentiable import solve_damped
from admjax.operators.fourier import DFT, FFT_AXES, HalfDFT, first_half, varying_axes
from admjax.problem.model import Problem

# M keeps its smallest eigenvalue this many roundings above its largest, so that it can be inverted.
CLEARANCE = 100


@pytree
class Metric:
    """The bounds, one a term, as eigenvalues in one orthonormal `basis`, or as scalars without it.

    With `rows`, the first bound is rows* · rows instead, and its entry is diag(rows · rows*), of
    which `top` is the largest.
    `fourier` says that the basis is the DFT, or its first half if x is real.
    """

    bounds: list[Array]
    basis: Operator | None = None
    rows: Operator | None = None
    top: Array | None = None
    fourier: bool = static(default=False)

    @property
    def is_scalar(self) -> bool:
        """Whether M is a multiple of the identity."""
        return self.basis is None and self.rows is None

    def sizes(self) -> Array:
        """The largest eigenvalue of each bound."""
        first = jnp.max(self.bounds[0]) if self.top is None else self.top
        return jnp.stack([first, *map(jnp.max, self.bounds[1:])])

    def total(self, rho: Array) -> Array:
        """The eigenvalues of M, without `rows`."""
        first = int(self.rows is not None)
        parts = [rho[i] * bound for i, bound in enumerate(self.bounds)]
        largest = sum(rho[i] * jnp.max(bound) for i, bound in enumerate(self.bounds))
        return jnp.maximum(sum(parts[first:]), CLEARANCE * epsilon(rho) * largest)

    def solve(self, rho: Array, force: Array) -> Array:
        """Return M⁻¹·force."""
        total = self.total(rho)
        if self.basis is not None:
            return restrict(self.basis.adjoint(self.basis.apply(force) * (1 / total)), force)
        if self.rows is not None:  # Woodbury's identity.
            seen = solve_damped(self.rows, self.bounds[0], total / rho[0], self.rows.apply(force))
            force -= restrict(self.rows.adjoint(seen), force)
        return force / total

    def lengths(self, x: Array) -> Array:
        """Return √(x* Bᵢ x) for each term."""
        if self.basis is not None:
            coefficients = self.basis.apply(x)
            energy = real_product(coefficients, coefficients)
            return root(jnp.stack([jnp.sum(bound * energy) for bound in self.bounds]))
        squares = [jnp.max(bound) * inner(x, x) for bound in self.bounds]
        if self.rows is not None:
            image = self.rows.apply(x)
            squares[0] = inner(image, image)
        return root(jnp.stack(squares))


def choose_metric(problem: Problem) -> Metric:
    """Make exact as many terms as one transform diagonalises, and linearise the rest."""
    scaling, W, b = problem.scaling, problem.transform, problem.b
    norms = [norm for norm in (scaling.norm, scaling.transform_norm) if norm is not None]
    bounds = [jnp.where(norm > 0, norm**2, 1) for norm in norms]
    of_A = _varying(problem.terms()[0][0].column_spectrum())
    of_W = None if W is None else _varying(W.column_spectrum())
    circular = None if W is None else W.circular_values()
    if of_W is not None and of_W.fourier:
        circular = of_W.values

    if of_A is not None and of_A.fourier and circular is not None:
        return _diagonal([of_A.values, circular], of_A, b)
    if of_W is not None:
        return _diagonal([bounds[0], of_W.values], of_W, b)
    if of_A is not None:
        return _diagonal([of_A.values, *bounds[1:]], of_A, b)
    if (spectrum := scaling.spectrum) is not None and spectrum.values.ndim:
        return Metric([spectrum.values, *bounds[1:]], rows=spectrum.rotated, top=bounds[0])
    return Metric(bounds)


def _diagonal(bounds: list[Array], spectrum: ColumnSpectrum, b: Array) -> Metric:
    """The metric with these eigenvalues in the basis of `spectrum`, in the precision of b."""
    basis, bounds = spectrum.basis, [like(bound, b) for bound in bounds]
    if spectrum.fourier:
        axes = varying_axes(*bounds)
        basis = DFT(basis.in_shape, axes=axes)
        if not jnp.iscomplexobj(b) and len(axes) <= FFT_AXES:
            basis, bounds = HalfDFT(basis.in_shape, axes), [first_half(a, axes) for a in bounds]
    return Metric(bounds, basis, fourier=spectrum.fourier)


def _varying(spectrum: ColumnSpectrum | None) -> ColumnSpectrum | None:
    return spectrum if spectrum is not None and spectrum.values.ndim else None
