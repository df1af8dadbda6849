"""The singular value decomposition of a dense matrix, from its Gram matrix.

Products with the matrix are all that touch its long side, so it may be sharded along that side,
and a well-conditioned one costs about a third of a direct decomposition.
"""

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import when
from admjax._derivatives import implicit, linear_solve
from admjax._numerics import epsilon, inner, matmul, noise, norms, ratio, real_product, root
from admjax._precision import promoting
from admjax._programs import jit

# Past this, the cubic cost of factorising outweighs the iterations that it saves.
MAX_SHORT_SIDE = 2048
# The factors are a few copies of the matrix; this keeps each under 1 GiB in 64-bit.
MAX_ENTRIES = 2**27
# A pass resolves a condition number of 1/√eps. Two reach the rounding floor, and a third polishes.
PASSES = 3
# Fresh factors reproduce a product with their matrix to well within this many times its rounding.
STALE = 16


def affordable(m: int, n: int) -> bool:
    """Tell whether an m×n matrix is worth factorising without being asked."""
    return min(m, n) <= MAX_SHORT_SIDE and m * n <= MAX_ENTRIES


@promoting
def decompose(matrix: Array, one_pass: bool = False) -> tuple[Array, Array, Array]:
    """Return Q = U*, B = ΣV* and Σ², for the thin decomposition `matrix` = UΣV*.

    Singular values at the level of rounding become exactly zero. Singular vectors have no
    derivative where values repeat, so Q only follows the range, B is Q @ matrix, and Σ² is the
    diagonal of BB*. That does not stay diagonal: divide by it with `solve_damped`.

    A wide matrix gets only one pass, if that resolves its values. With `one_pass`, no more are
    compiled, and the values of a matrix that needs them are all zero.
    """
    m, n = matrix.shape
    frozen = jax.lax.stop_gradient(matrix)
    if m <= n:
        Q, B, values = _wide(frozen, one_pass)
    else:
        V, s, Q = _refine(_adjoint(frozen), *_gram_eigenpairs(_adjoint(frozen)))
        B, values = s[:, None] * _adjoint(V), s**2
    return follow(matrix, Q, B, values)


@jit
def is_stale(matrix: Array, Q: Array, B: Array, values: Array) -> Array:
    """Test with a random vector whether these are not, or no longer, the factors of `matrix`."""
    u = jnp.where(values == 0, 0, noise(values.shape, matrix.dtype))
    Qtu, Btu = matmul(u.conj(), Q).conj(), matmul(u.conj(), B).conj()
    x, scaled = noise(matrix.shape[1:], matrix.dtype, seed=1), ratio(Btu, jnp.max(values))
    pairs = [
        (jnp.where(values == 0, 0, matmul(Q, Qtu)), u),
        (matmul(B, scaled), u * ratio(values, jnp.max(values))),
        (matmul(matmul(B, x).conj(), Q).conj(), matmul(matrix, x)),
    ]
    sizes = [norms(found - right, right) for found, right in pairs]
    return ~jnp.all(jnp.array([miss <= STALE * _rounding(Q) * size for miss, size in sizes]))


def _rounding(X: Array) -> float:
    """The relative error of a decomposition with as many singular values as X has rows."""
    return epsilon(X) * (4 + len(X) ** 0.5)


def _wide(X: Array, one_pass: bool) -> tuple[Array, Array, Array]:
    values, U = _gram_eigenpairs(X)

    def refined(_: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, s, right = _refine(X, values, U)
        return _adjoint(left), s[:, None] * right, s**2

    B = matmul(_adjoint(U), X)
    found = jnp.sum(real_product(B, B), 1)  # They show a small value that its square has lost.
    found = jnp.where(found > _rounding(X) ** 2 * values[-1], found, 0)
    B = jnp.where(found[:, None] > 0, B, 0)
    least = jnp.min(jnp.where(found == 0, found[-1], found))
    resolved = least > epsilon(found) ** 0.5 * found[-1]
    if one_pass:
        return _adjoint(U), B, jnp.where(resolved, found, 0)
    return when(~resolved, refined, (_adjoint(U), B, found))


def _refine(X: Array, values: Array, U: Array) -> tuple[Array, Array, Array]:
    """Orthonormalise the rows of X in passes, keeping X = C·rows, then decompose the small C."""

    def whiten(pair: tuple[Array, Array], eigenpairs: tuple[Array, Array]) -> tuple[Array, Array]:
        (C, rows), (values, U) = pair, eigenpairs
        s = jnp.sqrt(jnp.maximum(values, 8 * epsilon(X) * values[-1]))
        return matmul(C, U) * s[None, :], ratio(matmul(_adjoint(U), rows), s[:, None])

    C, rows = jax.lax.fori_loop(
        1,
        PASSES,
        lambda _, pair: whiten(pair, _gram_eigenpairs(pair[1])),
        whiten((jnp.eye(len(X), dtype=X.dtype), X), (values, U)),
    )
    left, s, right = jnp.linalg.svd(C)
    return left, jnp.where(s > _rounding(X) * s[0], s, 0), matmul(right, rows)


def _gram_eigenpairs(X: Array) -> tuple[Array, Array]:
    return jnp.linalg.eigh(matmul(X, _adjoint(X)), symmetrize_input=False)


def _adjoint(X: Array) -> Array:
    return X.conj().T


def norm(B: Array, values: Array) -> Array:
    """The largest singular value of B, with exact derivatives, where BB* is now diag(`values`)."""
    values = jax.lax.stop_gradient(values)
    first = jax.nn.one_hot(jnp.argmax(values), len(values), dtype=B.dtype)
    return root(_rayleigh(B, implicit(_eigenvector_move, (B, values), first)))


def _rayleigh(B: Array, u: Array) -> Array:
    image = matmul(u.conj(), B)
    return inner(image, image) / inner(u, u)


def _eigenvector_move(given: tuple[Array, Array], u: Array) -> Array:
    B, values = given
    gaps = jnp.max(values) - values
    gaps = jnp.where(gaps > _rounding(B) * jnp.max(values), gaps, 0)  # A tie has no derivative.
    return ratio(matmul(B, matmul(u.conj(), B).conj()) - _rayleigh(B, u) * u, gaps)


@jax.custom_jvp
def follow(matrix: Array, Q: Array, B: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return the factors of `matrix` unchanged, with the derivative that `decompose` describes."""
    return Q, B, values


@follow.defjvp
@promoting
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    Q, B, values = follow(*primals)  # So that higher derivatives follow too.
    change = tangents[0]
    dB = matmul(Q, change)
    turn = matmul(B, _adjoint(change))
    turn = linear_solve(
        lambda given, Y: matmul(given[0], matmul(_adjoint(given[0]), Y)),
        (B, values),
        turn - matmul(matmul(turn, _adjoint(Q)), Q),
        lambda given, Y: ratio(Y, given[1][:, None]),
    )
    return (Q, B, values), (turn, dB, 2 * jnp.sum(real_product(B, dB), 1))
