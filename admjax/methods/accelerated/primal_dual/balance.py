"""How the penalties move during a solve."""

import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, inner, norm, ratio, root
from admjax._pytree import replace
from admjax.methods.accelerated.penalty import MAX_FACTOR, blurred, rebalanced
from admjax.methods.accelerated.primal_dual.answer import projects
from admjax.methods.accelerated.primal_dual.state import State
from admjax.methods.accelerated.primal_dual.terms import duals_of, pull_of, split_of
from admjax.problem.model import Problem

# In denoising, and where A is the only term, the best ρ is a little above ‖Δλ‖/‖Δx‖. At that ratio
# it drifts down as a solve closes in, and a small entry that is still missing takes long to find.
BIAS = 1.5
# Where A is the only term, ρ times the rounding of x is a floor under the gap. So that ρ falls once
# the moves are only noise, this share of the rounding of λ counts as a move, and not all of it.
ROUNDING_SHARE = 0.1
# The gap may steer a transform's ρ up to this many times that ratio. A higher ρ would still flatten
# the plateaus of x sooner, but leave their levels to creep.
HEADROOM = 2.0
# The fields that `rebalance` changes.
REBALANCED = "u", "rho", "anchor", "stiffness"


def steer(problem: Problem, state: State, sides: Array) -> State:
    """Propose, for each term g(Wx), the penalty that would even out the two `sides` of its gap.

    A larger one brings Wx nearer to where v is its subgradient, and a smaller one brings v inside
    its ball. At a tight `tol`, this saves most of the steps.
    """
    if not projects(problem):
        return state
    primal, dual = sides
    factor = jnp.clip(root(ratio(primal, dual)), 1 / MAX_FACTOR, MAX_FACTOR)
    return replace(state, steered=jnp.where(dual > 0, factor * state.rho[1 : 1 + len(dual)], 0))


def rebalance(problem: Problem, state: State) -> State:
    """Move each ρᵢ towards ‖Δλᵢ‖ over the length of Δx in that term's bound, keeping x and λᵢ."""
    (terms, metric, _, _), (w, *s), old = split_of(problem), state.u, state.rho
    duals, pull = duals_of(terms, s, old), None
    anchor, kept = [w, *duals], state.products
    # Only where h is not a term do the pulls fail to balance, so that x differs from w.
    if metric.is_scalar and kept is not None:
        pull, anchor[:2] = pull_of(terms[1:], duals[1:], kept.pull), (state.x, kept.dual)

    dx, *moves = (now - then for now, then in zip(anchor, state.anchor, strict=True))
    lengths = metric.lengths(old, dx)
    only_A = len(terms) == 1 and pull is not None
    share = ROUNDING_SHARE if only_A else 1
    paths = jnp.stack([blurred(norm(moves[i]), share * norm(dual)) for i, dual in enumerate(duals)])
    paths *= BIAS if problem.denoises or only_A else 1
    rho = rebalanced(old, paths, blurred(lengths, metric.sizes**0.5 * norm(anchor[0])))
    of_terms, known = slice(1, 1 + len(state.steered)), state.steered > 0
    steered = jnp.minimum(state.steered, HEADROOM * rho[of_terms])
    rho = rho.at[of_terms].set(jnp.where(known, steered, rho[of_terms]))
    # A penalty may move by half the digits, either way. That of a term in the frame may go twice as
    # far, since it rounds each frequency by itself.
    limit = jnp.full_like(rho, epsilon(rho) ** 0.5).at[0].power(1 + metric.framed)
    rho = jnp.clip(rho, state.first_rho * limit, state.first_rho / limit)

    w = w if pull is None else w + (metric.step_size(rho) - metric.step_size(old)) * pull
    s = [dual + rho[i] / old[i] * (s[i] - dual) for i, dual in enumerate(duals)]
    stiffness = ratio(jnp.sum(rho * lengths**2), inner(dx, dx), state.stiffness)
    return replace(state, u=[w, *s], rho=rho, anchor=anchor, stiffness=stiffness)
