"""Make the rows of a wide matrix orthonormal, by Cholesky's factorisation of its Gram matrix.

On a GPU that takes a fraction of the time of an eigendecomposition.
"""

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import when
from admjax._numerics import epsilon, matmul, noise, norm, ratio, root
from admjax.operators.matrices import svd

# Nothing rests on the norm but the sizes of some steps, so a few of the power method will do.
POWER_STEPS = 3
# The factor is kept if the rows are orthonormal to this power of the rounding.
ORTHONORMAL = 0.6


def whiten(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """Return an invertible Q, B = Q @ matrix, the diagonal that BB* is, and about the norm.

    They are those of `svd.decompose` if the rows are nearly dependent. They have no derivative.
    """
    X = jax.lax.stop_gradient(matrix)
    gram, probe = matmul(X, X.conj().T), noise((len(X),), X.dtype)
    u = probe
    for _ in range(POWER_STEPS):
        u = matmul(gram, u * ratio(1, jnp.max(jnp.abs(u))))
    largest = jnp.max(jnp.abs(matmul(gram, u * ratio(1, jnp.max(jnp.abs(u))))))

    with jax.debug_nans(False):  # NaN is how it says that the rows are dependent.
        factor = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
        Q = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(X), dtype=X.dtype), lower=True)
        B = matmul(Q, X)
        miss = matmul(B, matmul(probe.conj(), B).conj()) - probe
        holds = norm(miss) <= epsilon(X) ** ORTHONORMAL * norm(probe)
    whitened = Q, B, jnp.ones(len(X), X.real.dtype)
    return *when(~holds, lambda _: svd.decompose(X), whitened), root(largest)
