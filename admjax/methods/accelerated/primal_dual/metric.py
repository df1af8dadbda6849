"""The x-step of the primal–dual splitting: solve with M = Σ ρᵢ·Bᵢ, for bounds Bᵢ ⪰ Kᵢ*Kᵢ.

A bound that equals K*K makes that term's step exact. A multiple of the identity linearises it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import NOISE, abs2, epsilon, inner, restrict, root
from admjax._precision import like
from admjax._pytree import pytree, replace, static
from admjax._tuning import for_accelerator
from admjax.operators import Operator
from admjax.operators.base import ColumnSpectrum
from admjax.operators.differentiable import solve_damped
from admjax.operators.stack import shared_basis
from admjax.operators.transforms.fourier import DFT, HalfDFT, first_half, varying_axes
from admjax.problem.model import Problem
from admjax.transforms.cosine import FFT_AXES

# A linearised step is stable up to ρ‖K‖²/M = 1, but only contracts strictly below it.
SAFETY = 0.99
# Up to this condition number of M, a step without the transforms gains half as much for a quarter
# of the time. Denoising a photograph mostly stays below it.
CONDITION = 64

Thunk = Callable[[], Array]


@pytree
class Metric:
    """The bounds, one a term, as eigenvalues in one orthonormal `basis`, or as scalars without it.

    `sizes` are the largest eigenvalue of each. With `rows`, the first bound is rows* · rows
    instead, and its entry is diag(rows · rows*).
    `fourier` says that the basis is the DFT, or its first half if x is real. `framed` says that
    the first term is held in it, and `optional` that a solve may do without it, to save time.
    Without `branches`, both forms of a solve are worked out, and one is selected.
    """

    bounds: list[Array]
    sizes: Array
    basis: Operator | None = None
    rows: Operator | None = None
    fourier: bool = static(default=False)
    optional: bool = static(default=False)
    framed: bool = static(default=False)
    branches: bool = static(default=True)

    @property
    def is_scalar(self) -> bool:
        """Whether M is a multiple of the identity."""
        return self.basis is None and self.rows is None

    def held(self) -> "Metric":
        """M as a constant in a derivative. JAX cannot transpose a branch that a batch chooses."""
        return replace(jax.lax.stop_gradient(self), branches=False)

    def with_identity(self) -> "Metric":
        """The metric for one more term, whose K is the identity."""
        one = jnp.ones((), self.sizes.dtype)
        return replace(self, bounds=[*self.bounds, one], sizes=jnp.append(self.sizes, one))

    def total(self, rho: Array) -> Array:
        """The eigenvalues of M, without `rows`. They are kept clear of rounding, to be inverted."""
        parts = [rho[i] * bound for i, bound in enumerate(self.bounds)]
        # A term that is held in the basis spreads no rounding from one eigenvalue to another.
        largest = jnp.sum((rho * self.sizes)[int(self.framed) :])
        return jnp.maximum(sum(parts[int(self.rows is not None) :]), NOISE * epsilon(rho) * largest)

    def step_size(self, rho: Array) -> Array:
        """Just under M⁻¹, if that is a scalar."""
        return SAFETY / self.total(rho)

    def solve(self, rho: Array, force: Array, use: Callable[[Array], Array] = lambda a: a) -> Array:
        """Return M⁻¹·force, or `use` of it, which XLA can then fuse with the solve."""
        return self._either(
            rho,
            lambda: use(force * (1 / jnp.sum(rho * self.sizes))),
            lambda: use(self._inverse(rho, force)),
        )

    def _inverse(self, rho: Array, force: Array) -> Array:
        total = self.total(rho)
        if self.basis is not None:
            return restrict(self.basis.adjoint(self.basis.apply(force) * (1 / total)), force)
        if self.rows is not None:  # Woodbury's identity.
            seen = solve_damped(self.rows, self.bounds[0], total / rho[0], self.rows.apply(force))
            force -= restrict(self.rows.adjoint(seen), force)
        return force / total

    def lengths(self, rho: Array, x: Array) -> Array:
        """Return √(x* Bᵢ x) for each term."""

        def exactly() -> Array:
            assert self.basis is not None
            energy = abs2(self.basis.apply(x))
            return jnp.stack([jnp.sum(bound * energy) for bound in self.bounds])

        if self.basis is not None:
            return root(self._either(rho, lambda: self.sizes * inner(x, x), exactly))
        squares = list(self.sizes * inner(x, x))
        if self.rows is not None:
            image = self.rows.apply(x)
            squares[0] = inner(image, image)
        return root(jnp.stack(squares))

    def _either(self, rho: Array, linearised: Thunk, exactly: Thunk) -> Array:
        """Spare the transforms while M is well conditioned: then its top eigenvalue will do."""
        if not self.optional:
            return exactly()
        shares = rho * self.sizes
        flat = jnp.sum(shares) < CONDITION * shares[0]
        if self.branches:
            return jax.lax.cond(flat, linearised, exactly)
        return jnp.where(flat, linearised(), exactly())


def choose_metric(problem: Problem) -> Metric:
    """Make exact as many terms as one transform diagonalises, and linearise the rest."""
    scaling, b, (A, *Ws) = problem.scaling, problem.b, [K for K, _ in problem.terms()]
    norms = [norm for norm in (scaling.norm, *scaling.transform_norms) if norm is not None]
    bounds = [jnp.where(norm > 0, norm**2, 1) for norm in norms]
    sizes = like(jnp.stack(bounds), b)
    spectra = [scaling.fitted or A.column_spectrum(), *(W.column_spectrum() for W in Ws)]
    if spectra[0] is not None and spectra[0].fourier:
        for i, W in enumerate(Ws, 1):
            if (circular := W.circular_values()) is not None:
                spectra[i] = replace(spectra[0], values=circular)

    # Where they differ, the basis is one that suits a transform.
    order = [*range(1, len(spectra)), 0]
    varying = {i: s for i in order if (s := spectra[i]) is not None and s.values.ndim}
    if varying:
        shared, fits = shared_basis(list(varying.values()))
        for (i, spectrum), fit in zip(varying.items(), fits, strict=True):
            bounds[i] = spectrum.values if fit else bounds[i]
        optional = A.column_gain() is not None and scaling.picture and not for_accelerator()
        return replace(_diagonal(bounds, sizes, shared, b), optional=optional)
    if (rows := scaling.spectrum) is not None and rows.values.ndim:
        return Metric([rows.values, *bounds[1:]], sizes, rows=rows.rotated)
    return Metric(bounds, sizes)


def _diagonal(bounds: list[Array], sizes: Array, spectrum: ColumnSpectrum, b: Array) -> Metric:
    """The metric with these eigenvalues in the basis of `spectrum`, in the precision of b."""
    basis, bounds = spectrum.basis, [like(bound, b) for bound in bounds]
    if spectrum.fourier:
        axes = varying_axes(*bounds)
        basis = DFT(basis.in_shape, axes=axes)
        if not jnp.iscomplexobj(b) and len(axes) <= FFT_AXES:
            basis, bounds = HalfDFT(basis.in_shape, axes), [first_half(a, axes) for a in bounds]
    return Metric(bounds, sizes, basis, fourier=spectrum.fourier)
