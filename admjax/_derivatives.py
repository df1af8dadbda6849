"""Derivatives, of every order, of things that are defined by an equation or by a linear map."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from admjax._control import uniform, vary, varying_axes
from admjax._numerics import restrict
from admjax._precision import inexact_dtype, multiply, promoting
from admjax._pytree import inexact_leaves

T = TypeVar("T")
P = TypeVar("P")
# A tangent for each leaf of a pytree, or None for a leaf that stays put.
Tangents = Sequence[Array | None]


def moving(tangents: Any) -> Tangents:
    """Read the tangents that a rule with `symbolic_zeros` is given."""
    return [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(tangents)]


def unmoved(tree: T) -> T:
    """The tangent that such a rule returns for a result that has no derivative."""
    return zero_from_primal(tree, symbolic_zeros=True)


def push(f: Callable[[P], T], tree: P, tangents: Tangents) -> T:
    """The tangent of f(tree). A leaf that stays put may go where JAX cannot differentiate."""
    leaves, structure = jax.tree.flatten(tree)
    moves = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}

    def of_moved(moved: dict[int, Array]) -> T:
        now = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        return f(jax.tree.unflatten(structure, now))

    return jax.jvp(of_moved, ({i: leaves[i] for i in moves},), (moves,))[1]


def implicit(
    move: Callable[[P, T], T], given: P, z: T, solve: Callable[[P, T, T, bool], T] | None = None
) -> T:
    """Return z, with the derivatives in `given` that keep `move(given, z)` at zero.

    `solve(given, z, r, transposed)` inverts −∂move/∂z, or its transpose, and is never
    differentiated. Without it, `move` must be a Newton step, for which that is the identity, and
    one last such step is taken. Neither function may close over a traced value.
    """
    return _implicit(move, solve, given, vary(z, varying_axes(given)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@promoting
def _implicit(move: Any, solve: Any, given: Any, z: Any) -> Any:
    # Up to JAX 0.10, a second derivative inside `lax.scan` skips the rule and differentiates this.
    return z + move(given, z) if solve is None else z


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
@promoting
def _(move: Any, solve: Any, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
    given, z = primals[0], _implicit(move, solve, *primals)  # So that higher derivatives follow.
    rhs = push(lambda given: move(given, z), given, moving(tangents[0]))

    def slope(at: tuple[Any, Any], dz: Any) -> Any:
        return jax.tree.map(jnp.negative, jax.jvp(functools.partial(move, at[0]), at[1:], (dz,))[1])

    def inverse(transposed: bool, at: tuple[Any, Any], r: Any) -> Any:
        return r if solve is None else solve(*at, r, transposed)

    solves = (functools.partial(inverse, transposed) for transposed in (False, True))
    return z, linear_solve(slope, (given, z), rhs, *solves)


def ravel(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """Return one array that holds `tree`, and the way back. An array stays as it is."""
    if isinstance(tree, Array):
        return tree, lambda array: array
    leaves, structure = jax.tree.flatten(tree)
    spans = list(itertools.pairwise([0, *itertools.accumulate(leaf.size for leaf in leaves)]))

    def unravel(vector: Array) -> Any:
        # `ravel_pytree` splits, which JAX 0.7 cannot transpose under `shard_map`.
        pairs = zip(leaves, spans, strict=True)
        parts = (restrict(vector[a:b], leaf).reshape(leaf.shape) for leaf, (a, b) in pairs)
        return jax.tree.unflatten(structure, parts)

    return jnp.concatenate([leaf.ravel() for leaf in leaves]), unravel


def linear_solve(
    matvec: Callable[[P, T], T],
    given: P,
    rhs: T,
    solve: Callable[[P, T], T],
    transpose_solve: Callable[[P, T], T] | None = None,
) -> T:
    """`lax.custom_linear_solve`. Without a `transpose_solve`, `matvec` must be self-adjoint.

    JAX cannot transpose one whose `rhs` has a constant leaf, so it is given a single array. And
    under `shard_map` all that the functions close over must vary alike. So they take their arrays
    from `given`, and a `jit` keeps their constants.
    """
    given, rhs = uniform((given, rhs))
    vector, unravel = ravel(rhs)

    def tied(given: P, x: T) -> T:
        """JAX's rule fails if something in `given` moves, and neither this nor `rhs` seems to."""
        ties = [jnp.where(False, jnp.sum(a).real, 0) for a in inexact_leaves(given)]
        zero = sum(tie.astype(inexact_dtype(vector.dtype)) for tie in ties)
        return jax.tree.map(
            lambda image, a: image + multiply(jnp.asarray(zero), a), matvec(given, x), x
        )

    def flat(f: Callable[[P, T], T]) -> Callable[..., Array]:
        inner = jax.jit(lambda given, v: ravel(f(given, unravel(v)))[0])
        return lambda *arguments: inner(given, arguments[-1])

    product, inverse = flat(tied), flat(solve)
    if transpose_solve is not None:
        return unravel(jax.lax.custom_linear_solve(product, vector, inverse, flat(transpose_solve)))
    # JAX transposes without conjugating, so it is the conjugate of the map that is symmetric.
    # Conjugating leaf by leaf lets the compiler drop a part of the transpose that is not used.
    vector, _ = ravel(jax.tree.map(jnp.conj, rhs))
    conjugate = lambda v: product(v).conj(), vector, lambda _, v: inverse(v.conj())
    return unravel(jax.lax.custom_linear_solve(*conjugate, symmetric=True))


def self_adjoint(apply: Callable[[P, T], T], given: P, x: T) -> T:
    """Return `apply(given, x)`, a self-adjoint map S of x, which JAX takes as its own derivative.

    So JAX need not be able to differentiate or transpose S, except in `given`. A linear solve is
    the one public way to say that under `vmap`, and S is a block of [[0, I], [I, −S]]⁻¹.
    """

    def system(given: P, pair: tuple[T, T]) -> tuple[T, T]:
        return pair[1], jax.tree.map(jnp.subtract, pair[0], apply(given, pair[1]))

    def inverse(given: P, pair: tuple[T, T]) -> tuple[T, T]:
        return jax.tree.map(jnp.add, pair[1], apply(given, pair[0])), pair[0]

    return linear_solve(system, given, (x, jax.tree.map(jnp.zeros_like, x)), inverse)[0]
