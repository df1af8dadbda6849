"""How the penalties move during a solve."""

import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, inner, norm, ratio, root
from admjax._pytree import replace
from admjax.certificate.fenchel import Sides
from admjax.methods.accelerated.penalty import MAX_FACTOR, blurred, rebalanced
from admjax.methods.accelerated.primal_dual.answer import projects
from admjax.methods.accelerated.primal_dual.metric import SAFETY
from admjax.methods.accelerated.primal_dual.state import State
from admjax.methods.accelerated.primal_dual.terms import duals_of, pull_of, split_of
from admjax.problem.model import Problem
from admjax.problem.scaling import over

# A penalty stays within this power of 1/eps of its first value, either way. That of a term in the
# frame may go twice as far, since it rounds each frequency by itself.
RANGE_EXPONENT = 0.5
# Without a transform, the best ρ is a little above ‖Δλ‖/‖Δx‖. At that ratio it drifts down as a
# solve closes in, and a small entry that is still missing then takes long to find.
BIAS = 1.5
# With one, the gap may steer ρ up to this many times that ratio. A higher ρ would still flatten the
# plateaus of x sooner, but leave their levels to creep.
HEADROOM = 2.0
# ρ times the rounding of the largest entry of x is a floor under the gap, while the rounding of λ
# is spread thin. So only this share of the latter counts, and ρ falls once the moves are noise.
ROUNDING_SHARE = 0.1
# The fields that `rebalance` changes.
REBALANCED = "u", "rho", "anchor", "stiffness"


def steer(problem: Problem, state: State, sides: Sides) -> State:
    """Propose, for each term g(Wx), the penalty that would even out the two sides of the gap.

    A larger one brings Wx nearer to where v is its subgradient, and a smaller one balances v.
    """
    if projects(problem):
        dual = sides.prices
    elif problem.denoises:
        dual = sides.misfit * ratio(sides.gaps, jnp.sum(sides.gaps))
    else:
        return state
    factor = jnp.clip(root(ratio(sides.gaps, dual)), 1 / MAX_FACTOR, MAX_FACTOR)
    rho = state.rho[1 : 1 + len(dual)]
    return replace(state, steered=jnp.where(dual > 0, factor * rho, 0))


def rebalance(problem: Problem, state: State) -> State:
    """Move each ρᵢ towards ‖Δλᵢ‖ over the length of Δx in that term's bound, keeping x and λᵢ."""
    (terms, metric, _, _), (w, *s), old = split_of(problem), state.u, state.rho
    duals, pull = duals_of(terms, s, old), None
    anchor, kept = [w, *duals], state.products
    # Only where h is not a term do the pulls fail to balance, so that x differs from w.
    if metric.is_scalar and kept is not None:
        pull, anchor[:2] = pull_of(terms[1:], duals[1:], kept.pull), (state.x, kept.dual)
    anchor += [] if kept is None else [kept.residual]

    dx, *moves = (now - then for now, then in zip(anchor, state.anchor, strict=True))
    lengths = metric.lengths(old, dx)
    if pull is not None and not problem.analyses:
        paths = _lone_path(problem, duals[0], pull, moves, old * lengths)
    else:
        paths = jnp.stack([blurred(norm(moves[i]), norm(dual)) for i, dual in enumerate(duals)])
    rho = rebalanced(old, paths, blurred(lengths, metric.sizes**0.5 * norm(anchor[0])))
    of_terms, known = slice(1, 1 + len(state.steered)), state.steered > 0
    steered = jnp.minimum(state.steered, HEADROOM * rho[of_terms])
    rho = rho.at[of_terms].set(jnp.where(known, steered, rho[of_terms]))
    limit = jnp.full_like(rho, epsilon(rho) ** RANGE_EXPONENT).at[0].power(1 + metric.framed)
    rho = jnp.clip(rho, state.first_rho * limit, state.first_rho / limit)

    w = w if pull is None else w + (metric.step_size(rho) - metric.step_size(old)) * pull
    s = [dual + rho[i] / old[i] * (s[i] - dual) for i, dual in enumerate(duals)]
    stiffness = ratio(jnp.sum(rho * lengths**2), inner(dx, dx), state.stiffness)
    return replace(state, u=[w, *s], rho=rho, anchor=anchor, stiffness=stiffness)


def _lone_path(problem: Problem, dual: Array, pull: Array, moves: list[Array], now: Array) -> Array:
    """How far λ counts as having moved, if A is the only term. `now` would leave ρ as it is."""
    path = norm(moves[0])
    # λ trails the residual over mu. A longer move is only λ catching up, and says nothing of x.
    if (mu := problem.fidelity.dual_curvature()) is not None:
        rows = problem.scaling.rows
        path = jnp.minimum(path, ratio(norm(over(over(moves[1], rows), rows)), mu, jnp.inf))
    path = blurred(path, ROUNDING_SHARE * norm(dual))
    # While λ swings outside the dual ball, its moves grow with ρ, and must not raise it more.
    inside = ratio(norm(problem.direct().prox_dual(-pull, 1.0)), norm(pull), 1.0)
    return BIAS * jnp.where(inside < SAFETY, jnp.minimum(path, now) * inside**0.5, path)
