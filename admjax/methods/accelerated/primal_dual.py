"""ADM on h(x) + Σ fᵢ(Kᵢx), with a penalty ρᵢ and a dual variable λᵢ for each term.

With an exact `metric` this is the classical method. With a scalar one it is PADM, or PDHG.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, inner, norm, ratio, root
from admjax._pytree import pytree, replace
from admjax.methods.accelerated.penalty import MAX_FACTOR, blurred, rebalanced, typical_threshold
from admjax.methods.accelerated.terms import Split, plain_split, split_of
from admjax.methods.base import Costs
from admjax.problem.fenchel import Sides
from admjax.problem.functions import Convex
from admjax.problem.model import Point, Problem, Start
from admjax.problem.scaling import over, times

# A linearised step is stable up to ρ‖K‖²/M = 1, but only contracts strictly below it.
SAFETY = 0.99
# A penalty stays within this power of 1/eps of its first value, either way. That of a term in the
# frame may go twice as far, since it rounds each frequency by itself.
RANGE_EXPONENT = 0.5
# A step of this share of the typical threshold measures a slope, and is still clear of rounding.
PROBE = 1e-3
# For a derivative, the best penalty on W @ x was about this share of its norm's mean curvature, on
# pictures that were noisy, blurred and undersampled. A solve ends within `SWING` times of it.
CURVATURE_SHARE = 0.5
SWING = 30.0
# The fields that `rebalance` changes.
REBALANCED = "rho", "anchor", "stiffness"


@pytree
class State:
    """`u` is x and the λᵢ, and `answer` is the same before relaxation, inside all domains.

    `anchor` is `answer` at the last rebalancing, and `stiffness` is M's size along the last move.
    `force` is about A*y, where the step is linearised. `steered` is what `steer` proposes, or 0.
    """

    u: list[Array]
    answer: list[Array]
    anchor: list[Array]
    rho: Array
    first_rho: Array
    stiffness: Array
    force: Array | None
    steered: Array


def init(problem: Problem, start: Start | None) -> State:
    """Begin at the best multiple of A*b, or at `start`."""
    x = problem.back_projection()
    shares = _first_shares(problem, x)
    return _begun(
        problem, x if start is None else over(start.x, problem.scaling.columns), start, shares
    )


def _first_shares(problem: Problem, x: Array) -> Array:
    """The share of M for each term: one that suits its threshold, or else that of the others."""
    metric, mu = plain_split(problem).metric, problem.fidelity.dual_curvature()
    sizes, terms = metric.sizes(), enumerate(problem.analyses(), 1)
    own = [sizes[i] / typical_threshold(g, W.apply(x)) for i, (W, g) in terms]
    shares = jnp.full_like(sizes, sum(own) if own else 1 / _mean_threshold(problem.direct(), x))
    shares = shares.at[1 : 1 + len(own)].set(jnp.array(own, sizes.dtype))
    # A blur or a projection is far weaker on average than at its peak.
    first = shares[0] * (1 if metric.basis is None else ratio(sizes[0], jnp.mean(metric.bounds[0])))
    # At 1/mu an exact step has the fidelity's own curvature, and more is never better.
    capped = metric.basis is not None or problem.regularizer.is_indicator
    if capped and mu is not None and problem.scaling.rows is None:
        first = jnp.minimum(first, ratio(sizes[0], mu, jnp.inf))
    return shares.at[0].set(first)


def with_step(problem: Problem, answer: Start, step: Array) -> State:
    """The state at which `answer` is a fixed point, with this step in the prox of h."""
    share = (1 if plain_split(problem).apart else SAFETY) / step
    return _begun(problem, over(answer.x, problem.scaling.columns), answer, share)


def _begun(problem: Problem, x: Array, start: Start | None, share: Array) -> State:
    """The state at this x and the duals of `start`, in which the terms have this `share` of M."""
    terms, metric, apart, _ = plain_split(problem)
    rho = ratio(share, metric.sizes(), share)
    duals = [jnp.zeros(K.out_shape, x.dtype) for K, _ in terms]
    if start is not None and start.y is not None:
        known = problem.duals(start.y, start.v)
        duals[: len(known)] = known
        if apart:
            pulls = [K.adjoint(dual) for (K, _), dual in zip(terms, duals, strict=True)]
            duals[-1] = -sum(pulls[1:], pulls[0])
    u = [x, *duals]
    if (frame := split_of(problem).frame) is not None:
        u[:2] = frame.apply(x), frame.apply(duals[0])
    force = 0 * x if metric.is_scalar and problem.transform is None else None
    answer, steered = [x if apart else u[0], *u[1:]], 0 * rho[1 : 1 + len(problem.analyses())]
    return State(u, answer, u, rho, rho, jnp.mean(share), force, steered)


def resume(problem: Problem, answer: Start, tuned: Array | None) -> State:
    """The state at which `answer` is a fixed point, with these `penalties` or the first."""
    state = init(problem, answer)
    rho, vs = state.rho if tuned is None else tuned, problem.by_term(answer.v)
    for i, ((W, _), v) in enumerate(zip(problem.analyses(), vs, strict=False), 1):
        # The solve's own penalty swings as edges come and go. Here they stay put.
        steady = ratio(CURVATURE_SHARE * inner(v, v), jnp.abs(inner(v, W.apply(answer.x))), rho[i])
        rho = rho.at[i].set(jnp.clip(steady, rho[i] / SWING, rho[i] * SWING))
    sizes = jnp.stack([jnp.mean(bound) for bound in split_of(problem).metric.bounds])
    return replace(state, rho=rho, stiffness=jnp.sum(rho * sizes))


def _mean_threshold(h: Convex, x: Array) -> Array:
    """The step at which the prox of h takes away the mean entry: h(x) over its squared slope.

    `typical_threshold` weights entries by their size. In a compressible x, such as the wavelet
    coefficients of an image, a few large ones then make it many times too high.
    """
    typical = typical_threshold(h, x)
    inside = h.prox(x, PROBE * typical)
    slope = (inside - h.prox(inside, PROBE * typical)) / (PROBE * typical)
    mean = ratio(h.value(inside), inner(slope, slope))
    return jnp.where(mean > 0, jnp.minimum(mean, typical), typical)


def step(problem: Problem, state: State, relaxation: Array) -> State:
    """Update each λᵢ, then x against their extrapolation, and relax."""
    new, inside, force = _update(problem, split_of(problem), state)
    u = [a + relaxation * (b - a) for a, b in zip(state.u, new, strict=True)]
    answer = [inside, *new[1:]]
    return replace(state, u=u, answer=answer, force=None if state.force is None else force)


def sweep(problem: Problem, state: State) -> tuple[list[Array], Start]:
    """Return the move of an unrelaxed step, and its x, y and v. M only preconditions it."""
    split = split_of(problem)
    split = split._replace(metric=jax.lax.stop_gradient(split.metric))
    new, inside, _ = _update(problem, split, state)
    found = _point(problem, replace(state, answer=[inside, *new[1:]]))
    return [b - a for a, b in zip(state.u, new, strict=True)], Start(found.x, found.y, found.v)


def _update(problem: Problem, split: Split, state: State) -> tuple[list[Array], Array, Array]:
    """Return the new x and λᵢ, an x that is inside the domain of h, and the force on x."""
    terms, metric, apart, _ = split
    h, (x, *duals), rho = problem.direct(), state.u, state.rho
    images, new, force = [K.apply(x) for K, _ in terms], [], jnp.zeros_like(x)
    for i, ((K, f), dual) in enumerate(zip(terms, duals, strict=True)):
        new.append(f.prox_dual(dual + rho[i] * images[i], rho[i]))
        force -= K.adjoint(2 * new[i] - dual)

    if metric.is_scalar:
        tau = SAFETY / metric.total(rho)
        new_x = inside = h.prox(x + tau * force, tau)
    else:
        new_x = inside = x + SAFETY * metric.solve(rho, force)
        if apart:
            inside = h.prox(images[-1] + duals[-1] / rho[-1], 1 / rho[-1])
    return [new_x, *new], inside, force


def point(problem: Problem, state: State) -> Point:
    """Return the last step's x, with its duals moved least towards ΣKᵢ*λᵢ = 0."""
    if not _projects(problem):
        return _point(problem, state)
    (terms, metric, _, _), (x, *duals), rho = split_of(problem), state.answer, state.rho
    pulls = (K.adjoint(dual) for (K, _), dual in zip(terms, duals, strict=True))
    move = metric.solve(rho, functools.reduce(jnp.add, pulls))
    duals = [duals[i] - rho[i] * K.apply(move) for i, (K, _) in enumerate(terms)]
    return _point(problem, replace(state, answer=[x, *duals]))


def _projects(problem: Problem) -> bool:
    """Tell whether `point` moves the duals, which takes a metric that resembles the terms."""
    filtered = problem.transform is not None and not plain_split(problem).metric.is_scalar
    return filtered and not _completes_dual(problem)


def _point(problem: Problem, state: State) -> Point:
    (((A, _), *_), _, apart, frame), (x, *duals) = split_of(problem), state.answer
    if frame is not None:  # There the products cost one FFT each, and not two.
        Ax, Aty = A.apply(frame.apply(x) if apart else x), A.adjoint(-duals[0])
        Ax, y, Aty = map(frame.adjoint, (Ax, -duals[0], Aty))
        return Point(_answer(problem, state), Ax, y, Aty, problem.joined(duals))
    if _completes_dual(problem):
        pulls = (W.adjoint(v) for (W, _), v in zip(problem.analyses(), duals[1:], strict=True))
        duals[0] = -A.apply(functools.reduce(jnp.add, pulls))
    return problem.point(x, duals)


def _completes_dual(problem: Problem) -> bool:
    """Tell whether A*y = W*v gives y, as in denoising.

    That y is dual feasible at once. The iteration's own takes several times as long to get there as
    the gap takes to close. A fidelity that bounds y has no room for it.
    """
    free = problem.transform is not None and problem.unconstrained
    isometric = problem.A.unitary and problem.scaling.rows is None
    return free and isometric and problem.fidelity.isotropic and split_of(problem).frame is None


def signal(problem: Problem, state: State) -> Array:
    """Return x alone."""
    return times(_answer(problem, state), problem.scaling.columns)


def _answer(problem: Problem, state: State) -> Array:
    """The scaled x. If h is a term, that came from its prox, which is not in the frame."""
    _, _, apart, frame = split_of(problem)
    return state.answer[0] if apart or frame is None else frame.adjoint(state.answer[0])


def weights(state: State) -> list[Array]:
    """Weights on the parts of u, for about the norm in which the iteration contracts."""
    return [state.stiffness, *(1 / state.rho)]


def penalties(state: State) -> Array:
    """What `rebalance` tunes."""
    return state.rho


def steer(problem: Problem, state: State, sides: Sides) -> State:
    """Propose, for each term g(Wx), the penalty that would even out the two sides of the gap.

    A larger one brings Wx nearer to where v is its subgradient, and a smaller one balances v.
    """
    if _projects(problem):
        dual = sides.prices
    elif _completes_dual(problem):
        dual = sides.misfit * ratio(sides.gaps, jnp.sum(sides.gaps))
    else:
        return state
    factor = jnp.clip(root(ratio(sides.gaps, dual)), 1 / MAX_FACTOR, MAX_FACTOR)
    rho = state.rho[1 : 1 + len(dual)]
    return replace(state, steered=jnp.where(dual > 0, factor * rho, 0))


def rebalance(problem: Problem, state: State) -> State:
    """Move each ρᵢ towards ‖Δλᵢ‖ over the length of Δx in that term's bound."""
    metric, u, force = split_of(problem).metric, state.u, state.force
    dx, *moves = (now - then for now, then in zip(u, state.anchor, strict=True))
    lengths, sizes = metric.lengths(state.rho, dx), metric.sizes()
    duals = jnp.stack([blurred(norm(a), norm(b)) for a, b in zip(moves, u[1:], strict=True)])
    if force is not None:
        # While λ swings outside the dual ball, its moves grow with ρ, and must not raise it more.
        inside = ratio(norm(problem.direct().prox_dual(force, 1.0)), norm(force), 1.0)
        held = jnp.minimum(duals, state.rho * lengths) * inside**0.5
        duals = jnp.where(inside < SAFETY, held, duals)
    rho = rebalanced(state.rho, duals, blurred(lengths, sizes**0.5 * norm(u[0])))
    of_terms, known = slice(1, 1 + len(state.steered)), state.steered > 0
    steered = jnp.minimum(state.steered, rho[of_terms]) if _projects(problem) else state.steered
    rho = rho.at[of_terms].set(jnp.where(known, steered, rho[of_terms]))
    limit = jnp.full_like(rho, epsilon(rho) ** RANGE_EXPONENT).at[0].power(1 + metric.framed)
    rho = jnp.clip(rho, state.first_rho * limit, state.first_rho / limit)
    stiffness = ratio(jnp.sum(rho * lengths**2), inner(dx, dx), state.stiffness)
    return replace(state, rho=rho, anchor=u, stiffness=stiffness)


def costs(problem: Problem, warm: bool) -> Costs:
    """Count the uses of A. Rebalancing, which follows a `point`, is counted with it."""
    _, metric, apart, _ = plain_split(problem)
    woodbury = int(metric.rows is not None)
    warm &= apart
    point = 2 + woodbury + _completes_dual(problem) + _projects(problem) * (2 + 2 * woodbury)
    return Costs(init=2 + warm, step=2 + 2 * woodbury, point=point, residual=2)
