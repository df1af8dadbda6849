"""The first state and its penalties: for a solve, or for a derivative at its answer."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from admjax._numerics import inner, ratio
from admjax._pytree import replace
from admjax.methods.accelerated.penalty import PROBE, typical_threshold
from admjax.methods.accelerated.primal_dual.answer import keeps_products
from admjax.methods.accelerated.primal_dual.metric import SAFETY
from admjax.methods.accelerated.primal_dual.state import Products, State
from admjax.methods.accelerated.primal_dual.terms import plain_split, pull_of, split_of
from admjax.problem.model import Problem, Start
from admjax.problem.scaling import over

# For a derivative, the best penalty on W @ x was about this share of its norm's mean curvature, on
# pictures that were noisy, blurred and undersampled.
CURVATURE_SHARE = 0.5
# That curvature is unbounded at a flat answer. So the penalty stays within this factor of the range
# from the solve's first to its last.
SWING = 30.0


def init(problem: Problem, start: Start | None) -> State:
    """Begin at the best multiple of A*b, or at `start`."""
    x, Ax = problem.trimmed().back_projection()
    rho = _penalties_for(problem, _first_shares(problem, x))
    return _begun(problem, x, rho, Ax=Ax) if start is None else _at(problem, start, rho)


def with_step(problem: Problem, answer: Start, step: Array) -> State:
    """The state at which `answer` is a fixed point, with this step in the prox of h."""
    share = (1 if plain_split(problem).h_is_term else SAFETY) / step
    return _at(problem, answer, _penalties_for(problem, share))


def resume(problem: Problem, answer: Start, tuned: Array | None) -> State:
    """The state at which `answer` is a fixed point, with these `penalties` or the first."""
    first = init(problem, None).rho
    tuned = first if tuned is None else tuned[: len(first)]
    rho, vs = jnp.where(tuned > 0, tuned, first), problem.split(answer.v)
    for i, ((W, _), v) in enumerate(zip(problem.analyses, vs, strict=False), 1):
        # The solve's own penalty swings as edges come and go. Here they stay put.
        steady = ratio(CURVATURE_SHARE * inner(v, v), jnp.abs(inner(v, W.apply(answer.x))), rho[i])
        least = jnp.minimum(rho[i], first[i]) / SWING  # A tight solve ends at a far higher one.
        rho = rho.at[i].set(jnp.clip(steady, least, rho[i] * SWING))
    sizes = jnp.stack([jnp.mean(bound) for bound in split_of(problem).metric.bounds])
    return replace(_at(problem, answer, rho), first_rho=first, stiffness=jnp.sum(rho * sizes))


def _penalties_for(problem: Problem, shares: Array) -> Array:
    """Those at which the terms have these shares of M."""
    return ratio(shares, plain_split(problem).metric.sizes, shares)


def _at(problem: Problem, start: Start, rho: Array) -> State:
    duals = [] if start.y is None else problem.duals(start.y, start.v)
    return _begun(problem, over(start.x, problem.scaling.columns), rho, duals)


def _begun(
    problem: Problem, x: Array, rho: Array, known: Sequence[Array] = (), Ax: Array | None = None
) -> State:
    """The state at this x, with the first duals `known` and the others zero."""
    (terms, metric, h_is_term, _), split = plain_split(problem), split_of(problem)
    images = [term.image(x) for term in terms]
    images[0] = images[0] if Ax is None else Ax - terms[0].offset
    duals = [*known, *(jnp.zeros_like(image) for image in images[len(known) :])]
    pull = terms[0].K.adjoint(known[0]) if known else 0 * x
    total = pull_of(terms[1 : len(known)], duals[1 : len(known)], pull)
    if h_is_term:
        duals[-1] = -total
    w = x + metric.step_size(rho) * total if metric.is_scalar else x
    if split.frame is not None:
        x = w = split.frame.apply(x)
        duals[0], images[0] = split.frame.apply(duals[0]), split.terms[0].image(x)
    u = [w, *(dual + rho[i] * images[i] for i, dual in enumerate(duals))]
    products = Products(duals[0], pull, images[0]) if keeps_products(problem) else None
    stiffness, steered = jnp.mean(rho * metric.sizes), 0 * rho[1 : 1 + len(problem.analyses)]
    return State(u, x, products, [x, *duals], rho, rho, stiffness, steered)


def _first_shares(problem: Problem, x: Array) -> Array:
    """The share of M for each term: one that suits its threshold, or else that of the others."""
    metric, mu = plain_split(problem).metric, problem.fidelity.dual_curvature()
    sizes, terms = metric.sizes, enumerate(problem.analyses, 1)
    own = [
        sizes[i] / typical_threshold(g, W.apply(x), problem.fidelity, sizes[0] / sizes[i])
        for i, (W, g) in terms
    ]
    shares = jnp.full_like(sizes, sum(own) if own else 1 / _mean_threshold(problem, x, sizes[0]))
    shares = shares.at[1 : 1 + len(own)].set(jnp.array(own, sizes.dtype))
    # A blur or a projection is far weaker on average than at its peak.
    first = shares[0] * (1 if metric.basis is None else ratio(sizes[0], jnp.mean(metric.bounds[0])))
    # At 1/mu an exact step has the fidelity's own curvature, and more is never better.
    capped = metric.basis is not None or problem.regularizer.is_indicator
    if capped and mu is not None and problem.scaling.rows is None:
        first = jnp.minimum(first, ratio(sizes[0], mu, jnp.inf))
    return shares.at[0].set(first)


def _mean_threshold(problem: Problem, x: Array, stiffness: Array) -> Array:
    """The step at which the prox of h takes away the mean entry: h(x) over its squared slope.

    `typical_threshold` weights entries by their size. In a compressible x, such as the wavelet
    coefficients of an image, a few large ones then make it many times too high.
    """
    h = problem.direct()
    typical = typical_threshold(h, x, problem.fidelity, stiffness)
    inside = h.prox(x, PROBE * typical)
    slope = (inside - h.prox(inside, PROBE * typical)) / (PROBE * typical)
    mean = ratio(h.value(inside), inner(slope, slope))
    return jnp.where(mean > 0, jnp.minimum(mean, typical), typical)
