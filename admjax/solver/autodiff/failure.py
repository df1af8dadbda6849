"""The derivative of a solve that failed: NaN to a loss that uses it, and nothing to any other.

JAX gives neither by itself. A mask inside a prox turns NaN into zero, and a cotangent of zero
times a NaN in the data is NaN.
"""

import jax
import jax.numpy as jnp
from jax import Array

from admjax._derivatives import linear_solve
from admjax._numerics import nan_where
from admjax._pytree import inexact_leaves, replace, select
from admjax.operators.weighted import reweighted
from admjax.problem.model import Problem, is_finite


def harmless(failed: Array, problem: Problem) -> Problem:
    """Put constants in place of a failed member's data, which then adds zeros to a gradient.

    The rest may be shared with other members, and has a derivative as long as it is valid.
    """
    data, rest = (problem.b, problem.fidelity), replace(problem, b=None, fidelity=None)
    b, fidelity = select(failed, jax.tree.map(jnp.ones_like, data), data)
    # A bound or a weight may be infinite.
    functions = [problem.regularizer, *(g for _, g in problem.analyses)]
    wrong = [jnp.isnan(leaf).any() for leaf in inexact_leaves(functions)]
    wrong += [present for f in functions for present in f.faults().values()]
    A, samples = problem.A, problem.samples
    if samples is not None and samples.weights is not None:  # A row of no weight may hold NaN.
        A = reweighted(A, samples.scale, False).operator
    wrong += [~is_finite((replace(rest, A=A, regularizer=None, analyses=()), problem.transform))]
    rest = select(~jnp.any(jnp.array(wrong)), rest, jax.lax.stop_gradient(rest))
    return replace(rest, b=b, fidelity=fidelity)


def inputs(problem: Problem) -> Array:
    """A number that depends on every number in the problem."""
    first, *rest = (
        jnp.sum(a.real + a.imag if jnp.iscomplexobj(a) else a) for a in inexact_leaves(problem)
    )
    return sum(rest, first)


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
