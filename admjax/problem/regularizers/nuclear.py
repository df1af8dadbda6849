"""The nuclear norm, and its shrinkage.

On a CPU a full SVD is the last resort. Each cheaper route proves that its answer is right to
rounding, or hands over to the next: a few leading singular vectors, then all of them from the Gram
matrix. An accelerator decomposes nothing, and takes the matrix products of `polar`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import when, while_loop
from admjax._numerics import FLOOR, epsilon, matmul, noise, ratio, real_product, root
from admjax._precision import promoting
from admjax._pytree import pytree, static
from admjax._tuning import for_accelerator
from admjax.problem.functions import Step
from admjax.problem.regularizer import Cone, Regularizer, Term
from admjax.problem.regularizers import polar, spectral

# Low rank is sought in a subspace of this share of the short side. A search that fails at its
# first pass then adds about a tenth to the full decomposition.
SUBSPACE_SHARE = 0.1
# With fewer vectors than this, the full decomposition is too quick for a search to repay compiling.
FEWEST_VECTORS = 8
# The Gram matrix multiplies rounding errors by the spread of the singular values that matter. It
# is used up to a spread of this power of 1/eps: 90 in 64-bit and 7 in 32-bit.
SPREAD_EXPONENT = 0.125


@pytree
class Nuclear(Regularizer):
    """The sum of the singular values of a matrix, which favours low rank.

    Args:
        psd: Keep X Hermitian and positive semidefinite, where this is its trace.

    >>> seen = ops.Mask(np.array([[True, True], [True, False]]))
    >>> admjax.solve(seen, [4, 2, 2], admjax.Nuclear(), admjax.Exact()).x.round(2).tolist()
    [[4.0, 2.0], [2.0, 1.0]]
    """

    psd: bool = static(default=False)

    definite = True

    def as_terms(self, shape: tuple[int, ...]) -> list[Term]:
        if len(shape) != 2 or (self.psd and shape[0] != shape[1]):
            raise ValueError(
                f"Nuclear(psd={self.psd}) needs x to be a {'square ' * self.psd}matrix, but A "
                f"takes shape {shape}. Use an operator with a 2-D input, such as Mask or "
                "from_function."
            )
        return [Term(self)]

    def value(self, x: Array) -> Array:
        if self.psd:
            return jnp.sum(jnp.abs(jnp.diagonal(x)))
        return _norm(jnp.sum, polar.nuclear_norm, x)

    def prox(self, x: Array, step: Step) -> Array:
        threshold = jnp.asarray(step, x.real.dtype)
        if self.psd:
            return _shrink_eigenvalues(_hermitian(x), threshold)
        if x.shape[0] > x.shape[1]:
            return _shrink_singular_values(x.T, threshold).T
        return _shrink_singular_values(x, threshold)

    def dual_norm(self, z: Array) -> Array:
        if self.psd:
            return jnp.linalg.eigvalsh(_hermitian(z))[-1]
        return _norm(jnp.max, polar.spectral_norm, z)

    def known_domain(self) -> Cone | None:
        return None if self.psd else Cone(False)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _norm(of_values: Callable, by_products: Callable, x: Array) -> Array:
    """A function of the singular values, which an accelerator works out `by_products`."""
    if for_accelerator():
        return by_products(x.T if x.shape[0] > x.shape[1] else x)
    return of_values(jnp.linalg.svdvals(x))


@_norm.defjvp
def _(of_values: Callable, _: Callable, x: tuple[Array], move: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda x: of_values(jnp.linalg.svdvals(x)), x, move)


def _hermitian(x: Array) -> Array:
    return (x + x.conj().T) / 2


@promoting
def _rebuild(U: Array, s: Array, Vh: Array) -> Array:
    return matmul(U * s[None, :], Vh)


@jax.custom_jvp
def _shrink_eigenvalues(x: Array, threshold: Array) -> Array:
    if for_accelerator():
        return _hermitian(polar.eigenvalues_shrunk(x, threshold))
    s, V = jnp.linalg.eigh(x)
    return _hermitian(_rebuild(V, jnp.maximum(s - threshold, 0), V.conj().T))


@_shrink_eigenvalues.defjvp
@promoting
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _shrink_eigenvalues(*primals), jax.jvp(spectral.eigenvalues_shrunk, primals, tangents)[1]


@jax.custom_jvp
def _shrink_singular_values(x: Array, threshold: Array) -> Array:
    """For a wide or square x."""

    def by_svd(_: Array) -> Array:
        U, s, Vh = jnp.linalg.svd(x, full_matrices=False)
        return _rebuild(U, jnp.maximum(s - threshold, 0), Vh)

    if for_accelerator():
        return polar.singular_values_shrunk(x, threshold)
    if (width := int(SUBSPACE_SHARE * len(x))) < FEWEST_VECTORS:
        return by_svd(x)
    scale = ratio(1, jnp.max(jnp.abs(x)), 1)  # The squares must neither overflow nor underflow.
    unit = x * scale
    gram, cut = matmul(unit, unit.conj().T), (threshold * scale) ** 2

    def from_eigenpairs(values: Array, U: Array) -> Array:
        kept = jnp.where(values > cut, 1 - root(ratio(cut, values)), 0)
        return _rebuild(U, kept, matmul(U.conj().T, x))

    def by_gram(_: Array) -> Array:
        return from_eigenpairs(*jnp.linalg.eigh(gram, symmetrize_input=False))

    values, U, found = _leading_eigenpairs(gram, cut, width)
    floor = epsilon(x) ** (2 * SPREAD_EXPONENT) * values[-1]
    found &= _least_above(values, cut) > floor
    shrunk = when(~found & (cut > floor), by_gram, from_eigenpairs(values, U))
    return when(~found & ~(cut > floor), by_svd, shrunk)


@_shrink_singular_values.defjvp
@promoting
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    move = jax.jvp(spectral.singular_values_shrunk, primals, tangents)[1]
    return _shrink_singular_values(*primals), move


def _least_above(values: Array, cut: Array) -> Array:
    return jnp.min(jnp.where(values > cut, values, jnp.inf))


def _leading_eigenpairs(gram: Array, cut: Array, width: int) -> tuple[Array, Array, Array]:
    """Return `width` Ritz pairs, ascending, and whether they hold every eigenpair above `cut`."""
    # More passes than this would cost about as much as the full decomposition.
    tolerance, most = FLOOR * epsilon(gram), len(gram) // width

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """One pass of subspace iteration on the square of `gram`. `image` is `gram` @ U."""
        passes, _, _, image, _ = carry
        Q, _ = jnp.linalg.qr(matmul(gram, image))
        image = matmul(gram, Q)
        values, turn = jnp.linalg.eigh(matmul(Q.conj().T, image))
        U, image = matmul(Q, turn), matmul(image, turn)
        miss = image - U * values[None, :]
        misses = jnp.where(values > cut, jnp.sum(real_product(miss, miss), 0), 0)
        # QR keeps small directions accurate only if the large ones come first.
        return passes + 1, values, U, image[:, ::-1], ratio(root(jnp.max(misses)), values[-1])

    def promising(carry: tuple[Array, ...]) -> Array:
        passes, values, _, _, residual = carry
        rate = ratio(values[0], _least_above(values, cut)) ** 2
        in_reach = residual * rate ** (most - passes) <= tolerance
        return (passes == 0) | (passes < most) & (residual > tolerance) & in_reach

    start, zero = noise((len(gram), width), gram.dtype), jnp.zeros_like(cut)
    first: tuple[Array, ...] = zero, jnp.zeros(width, cut.dtype), start, matmul(gram, start), zero
    _, values, U, _, residual = while_loop(promising, sweep, first)

    def rest_is_below(_: Array) -> Array:
        """Cholesky's factorisation exists only if no eigenvalue above `cut` was missed."""
        rest = gram - _rebuild(U, jnp.where(values > cut, values, 0), U.conj().T)
        room = (cut - tolerance * values[-1]) * jnp.eye(len(gram), dtype=gram.dtype) - rest
        with jax.debug_nans(False):  # NaN is how it says no.
            return jnp.isfinite(jnp.trace(jnp.linalg.cholesky(room, symmetrize_input=False)))

    settled = residual <= tolerance
    return values, U, when(settled, rest_is_below, settled)
