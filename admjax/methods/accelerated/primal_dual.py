"""ADM on h(x) + Σ fᵢ(Kᵢx), with a penalty ρᵢ and a dual variable λᵢ for each term.

With an exact `metric` this is the classical method. With a scalar one it is PADM, or PDHG.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, inner, norm, ratio
from admjax._pytree import pytree, replace
from admjax.methods.accelerated.metric import Metric, choose_metric
from admjax.methods.accelerated.penalty import blurred, rebalanced, typical_threshold
from admjax.methods.base import Costs
from admjax.operators import Diagonal, Identity, Operator
from admjax.problem.functions import Convex, Misfit
from admjax.problem.model import Point, Problem, Start
from admjax.problem.scaling import over, times

# A linearised step is stable up to ρ‖K‖²/M = 1, but only contracts strictly below it.
SAFETY = 0.99
# A penalty stays within this power of 1/eps of its first value, either way.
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
    `force` is about A*y, where the step is linearised.
    """

    u: list[Array]
    answer: list[Array]
    anchor: list[Array]
    rho: Array
    first_rho: Array
    stiffness: Array
    force: Array | None


class Split(NamedTuple):
    """The terms and their metric. `apart` says that h is the last of the terms.

    With a `frame`, x and λ₀ are held as their coefficients in it, and the terms act on those.
    """

    terms: list[tuple[Operator, Convex]]
    metric: Metric
    apart: bool
    frame: Operator | None = None


def _plain_split(problem: Problem) -> Split:
    """h has a simple prox only in a scalar metric. In any other, it is one more term."""
    terms, metric = problem.terms(), choose_metric(problem)
    if metric.is_scalar or problem.unconstrained:
        return Split(terms, metric, False)
    one = jnp.ones((), problem.b.real.dtype)
    terms.append((Identity(problem.A.in_shape), problem.direct()))
    return Split(terms, replace(metric, bounds=[*metric.bounds, one]), True)


def _split(problem: Problem) -> Split:
    """Iterate in Fourier space where A and M are diagonal there: two FFTs a step, and not six."""
    terms, metric, apart, _ = split = _plain_split(problem)
    response, T, fidelity = terms[0][0].frequency_response(), metric.basis, problem.fidelity
    if response is None or not (fidelity.isotropic and metric.fourier):
        return split
    assert T is not None
    # With its whole spectrum kept, a real x would be free to become complex.
    if not (T.real_input or jnp.iscomplexobj(problem.b)):
        return split
    response = jnp.broadcast_to(response, T.in_shape)[tuple(map(slice, T.out_shape))]
    first = Diagonal(response), Misfit(fidelity, T.apply(problem.b))
    terms = [first, *((K @ T.H, f) for K, f in terms[1:])]
    return Split(terms, replace(metric, basis=Identity(T.out_shape)), apart, T)


def init(problem: Problem, start: Start | None) -> State:
    """Begin at the best multiple of A*b, or at `start`."""
    (terms, metric, _, _), x = _plain_split(problem), problem.back_projection()

    # Every term starts with an equal share of M, of the size that suits the regularizer.
    sizes = metric.sizes()
    if problem.transform is None:
        share = 1 / _mean_threshold(problem.direct(), x)
    else:
        share = sizes[1] / typical_threshold(terms[1][1], problem.transform.apply(x))
    return _begun(
        problem, x if start is None else over(start.x, problem.scaling.columns), start, share
    )


def with_step(problem: Problem, answer: Start, step: Array) -> State:
    """The state at which `answer` is a fixed point, with this step in the prox of h."""
    share = (1 if _plain_split(problem).apart else SAFETY) / step
    return _begun(problem, over(answer.x, problem.scaling.columns), answer, share)


def _begun(problem: Problem, x: Array, start: Start | None, share: Array) -> State:
    """The state at this x and the duals of `start`, in which each term has this `share` of M."""
    terms, metric, apart, _ = _plain_split(problem)
    rho = ratio(share, metric.sizes(), share)
    duals = [jnp.zeros(K.out_shape, x.dtype) for K, _ in terms]
    if start is not None and start.y is not None:
        known = problem.duals(start.y, start.v)
        duals[: len(known)] = known
        if apart:
            pulls = [K.adjoint(dual) for (K, _), dual in zip(terms, duals, strict=True)]
            duals[-1] = -sum(pulls[1:], pulls[0])
    u = [x, *duals]
    if (frame := _split(problem).frame) is not None:
        u[:2] = frame.apply(x), frame.apply(duals[0])
    force = 0 * x if metric.is_scalar and problem.transform is None else None
    return State(u, [x if apart else u[0], *u[1:]], u, rho, rho, share, force)


def resume(problem: Problem, answer: Start, tuned: Array | None) -> State:
    """The state at which `answer` is a fixed point, with these `penalties` or the first."""
    state = init(problem, answer)
    rho, W, v = state.rho if tuned is None else tuned, problem.transform, answer.v
    if W is not None and v is not None:
        # The solve's own penalty swings as edges come and go. Here they stay put.
        steady = ratio(CURVATURE_SHARE * inner(v, v), jnp.abs(inner(v, W.apply(answer.x))), rho[1])
        rho = rho.at[1].set(jnp.clip(steady, rho[1] / SWING, rho[1] * SWING))
    sizes = jnp.stack([jnp.mean(bound) for bound in _split(problem).metric.bounds])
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
    new, inside, force = _update(problem, _split(problem), state)
    u = [a + relaxation * (b - a) for a, b in zip(state.u, new, strict=True)]
    answer = [inside, *new[1:]]
    return replace(state, u=u, answer=answer, force=None if state.force is None else force)


def sweep(problem: Problem, state: State) -> tuple[list[Array], Start]:
    """Return the move of an unrelaxed step, and its x, y and v. M only preconditions it."""
    split = _split(problem)
    split = split._replace(metric=jax.lax.stop_gradient(split.metric))
    new, inside, _ = _update(problem, split, state)
    found = point(problem, replace(state, answer=[inside, *new[1:]]))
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
    """Return the last step's x and duals."""
    duals = state.answer[1:]
    if (frame := _split(problem).frame) is not None:
        duals[0] = frame.adjoint(duals[0])
    if _completes_dual(problem):
        (A, _), (W, _) = problem.terms()
        duals[0] = -A.apply(W.adjoint(duals[1]))
    return problem.point(_answer(problem, state), duals)


def _completes_dual(problem: Problem) -> bool:
    """Tell whether A*y = W*v gives y, as in denoising.

    That y is dual feasible at once. The iteration's own takes several times as long to get there as
    the gap takes to close. A fidelity that bounds y has no room for it.
    """
    free = problem.transform is not None and problem.unconstrained
    isometric = problem.A.unitary and problem.scaling.rows is None
    return free and isometric and problem.fidelity.isotropic


def signal(problem: Problem, state: State) -> Array:
    """Return x alone."""
    return times(_answer(problem, state), problem.scaling.columns)


def _answer(problem: Problem, state: State) -> Array:
    """The scaled x. If h is a term, that came from its prox, which is not in the frame."""
    _, _, apart, frame = _split(problem)
    return state.answer[0] if apart or frame is None else frame.adjoint(state.answer[0])


def weights(state: State) -> list[Array]:
    """Weights on the parts of u, for about the norm in which the iteration contracts."""
    return [state.stiffness, *(1 / state.rho)]


def penalties(state: State) -> Array:
    """What `rebalance` tunes."""
    return state.rho


def rebalance(problem: Problem, state: State) -> State:
    """Move each ρᵢ towards ‖Δλᵢ‖ over the length of Δx in that term's bound."""
    metric, u, force = _split(problem).metric, state.u, state.force
    dx, *moves = (now - then for now, then in zip(u, state.anchor, strict=True))
    lengths, sizes = metric.lengths(dx), metric.sizes()
    duals = jnp.stack([blurred(norm(a), norm(b)) for a, b in zip(moves, u[1:], strict=True)])
    if force is not None:
        # While λ swings outside the dual ball, its moves grow with ρ, and must not raise it more.
        inside = ratio(norm(problem.direct().prox_dual(force, 1.0)), norm(force), 1.0)
        held = jnp.minimum(duals, state.rho * lengths) * inside**0.5
        duals = jnp.where(inside < SAFETY, held, duals)
    rho = rebalanced(state.rho, duals, blurred(lengths, sizes**0.5 * norm(u[0])))
    limit = epsilon(rho) ** RANGE_EXPONENT
    rho = jnp.clip(rho, state.first_rho * limit, state.first_rho / limit)
    stiffness = ratio(jnp.sum(rho * lengths**2), inner(dx, dx), state.stiffness)
    return replace(state, rho=rho, anchor=u, stiffness=stiffness)


def costs(problem: Problem, warm: bool) -> Costs:
    """Count the uses of A. Rebalancing, which follows a `point`, is counted with it."""
    _, metric, apart, _ = _plain_split(problem)
    woodbury = int(metric.rows is not None)
    warm &= apart
    point = 2 + woodbury + _completes_dual(problem)
    return Costs(init=2 + warm, step=2 + 2 * woodbury, point=point, residual=2)
