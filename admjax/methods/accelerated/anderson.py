"""Anderson extrapolation from the moves of a block of steps."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._numerics import FLOOR, epsilon, inner, matmul, ratio, real_product
from admjax._tuning import for_accelerator
from admjax.methods.base import PROGRESS

# A jump is long if it goes this many times as far as the block could.
LONG_JUMP = 3


class Mix(NamedTuple):
    """The jump to the best mix of iterates, in which the first has `first_share`.

    `residual` is the last move, squared.
    """

    jump: Any
    promising: Array
    long: Array
    residual: Array
    first_share: Array


def extrapolate(moves: Any, weights: Any) -> Mix:
    """Each leaf of `moves` has a leading axis over the steps, and a weight in the norm."""
    gram = sum(jax.tree.leaves(jax.tree.map(lambda m, w: w * _gram(m), moves, weights)))
    assert isinstance(gram, Array)
    count, last = len(gram), gram[-1, -1]
    trace = jnp.sum(gram * np.eye(count, dtype=gram.dtype))
    # The shares are w/Σw, for (gram + ridge)·w = 1. The mix Σ shareᵢ·uᵢ₊₁ is the last iterate, less
    # each move times the shares before it. Eliminating w from this border leaves all those sums.
    # The ridge is there because the moves are nearly parallel by design.
    border = np.zeros((2 * count + 1, count + 1), gram.dtype)
    border[:count] = np.c_[FLOOR * epsilon(gram) * np.eye(count), np.ones(count)]
    border[count:, :count] = np.tri(count + 1, count, -1)
    system = jnp.pad(gram * ratio(1, trace), ((0, count + 1), (0, 1))) + border
    sums = jax.lax.fori_loop(0, count, _eliminate, system, unroll=for_accelerator())
    sums = sums[count:, count]
    # On a plateau, where every move is the same, the best mix promises nothing and leads backwards.
    back, promising = -sums[:-1] / sums[-1], trace < -PROGRESS * last * sums[-1]
    long = jnp.sum(back[:, None] * gram * back[None]) > LONG_JUMP**2 * count * trace
    return Mix(
        jax.tree.map(functools.partial(_mixed, back), moves), promising, long, last, -back[1]
    )


def squared_norm(tree: Any, weights: Any) -> Array:
    """The norm of a move or a position, in which `extrapolate` measures its residual."""
    squares: list[Array] = jax.tree.leaves(
        jax.tree.map(lambda a, w: w * inner(a, a), tree, weights)
    )
    return sum(squares[1:], squares[0])


def _eliminate(pivot: Array, system: Array) -> Array:
    """A step of Gaussian elimination, which for so few rows compiles sooner than LAPACK's."""
    line = functools.partial(
        jax.lax.dynamic_index_in_dim, index=pivot, allow_negative_indices=False
    )
    row, column = line(system, axis=0), line(system, axis=1)
    return system - column * row / line(row, axis=1)


def _gram(moves: Array) -> Array:
    """A CPU takes a row at a time, in a loop. An accelerator takes one sum."""
    flat = moves.reshape(len(moves), -1)
    if for_accelerator():
        return jnp.sum(real_product(flat[:, None], flat[None]), -1)
    parts = [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]
    return jax.lax.map(lambda i: sum(matmul(p, p[i]) for p in parts), jnp.arange(len(moves)))


def _mixed(shares: Array, moves: Array) -> Array:
    if for_accelerator():  # A plain sum becomes part of the kernel that takes the jump.
        return sum((shares[i] * moves[i] for i in range(1, len(moves))), shares[0] * moves[0])
    return matmul(shares, moves.reshape(len(moves), -1)).reshape(moves.shape[1:])
