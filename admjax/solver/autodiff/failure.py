"""The derivative of a solve that failed: NaN to a loss that uses it, and nothing to any other.

JAX gives neither by itself. A mask inside a prox turns NaN into zero, and a cotangent of zero
times a NaN in the data is NaN.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from admjax._derivatives import linear_solve
from admjax._numerics import nan_where
from admjax._pytree import inexact_leaves, replace, select
from admjax.problem.model import Problem, is_finite
from admjax.solver.batch import Members, own, ranks

T = TypeVar("T")


def harmless(failed: Array, member: T) -> T:
    """Put constants in place of a failed member's data, which then adds zeros to a gradient."""
    return select(failed, jax.tree.map(jnp.ones_like, member), member)


def shared(problem: Problem) -> Problem:
    """What the members of a batch share, which has no derivative unless it is valid."""
    common = Members().problem(problem)
    # A bound or a weight may be infinite.
    functions = [f for f in (problem.regularizer, problem.analysis) if f is not None]
    wrong = [jnp.isnan(leaf).any() for leaf in inexact_leaves(functions)]
    wrong += [present for f in functions for present in f.faults().values()]
    wrong += [~is_finite(replace(common, regularizer=None, analysis=None))]
    return select(~jnp.any(jnp.array(wrong)), common, jax.lax.stop_gradient(common))


def inputs(problem: Problem) -> Array:
    """For each member, a number that depends on every number in its problem."""

    def total(a: Array, axes: int) -> Array:
        return jnp.sum(a.real + a.imag if jnp.iscomplexobj(a) else a, range(-axes, 0))

    parts = [total(a, a.ndim) for a in inexact_leaves(Members().problem(problem))]
    parts += jax.tree.leaves(jax.tree.map(total, own(problem), ranks(problem, own(problem))))
    return sum(jnp.broadcast_arrays(*parts))  # type: ignore[return-value]


def nan_if_used(failed: Array, move: Array, inputs: Array) -> Array:
    """Make the tangent `move` NaN for each member that failed. `inputs` is the tangent of those.

    In reverse, a cotangent for such a member sends NaN to all its inputs, unless it is zero. That
    is not linear, so it is given as the solves of an identity, which JAX does not look into.
    """
    failed, inputs = (jnp.expand_dims(a, range(a.ndim, move.ndim)) for a in (failed, inputs))
    return linear_solve(
        lambda _, t: t,
        failed,
        move + jnp.where(failed, inputs, 0).astype(move.dtype),
        nan_where,
        lambda failed, cotangent: nan_where(failed & (cotangent != 0), cotangent),
    )
