"""The step."""

import jax
from jax import Array

from admjax._control import uniform
from admjax._pytree import replace
from admjax._tuning import for_accelerator
from admjax.methods.accelerated.primal_dual.answer import point_with
from admjax.methods.accelerated.primal_dual.metric import SAFETY
from admjax.methods.accelerated.primal_dual.state import Products, State
from admjax.methods.accelerated.primal_dual.terms import Split, duals_of, pull_of, split_of
from admjax.problem.model import Problem, Start

# Steps that leave out a costly A, before each that uses it. In tomography these halve the uses of
# A, and with bounds on x they leave a third. More saved no time.
INNER_STEPS = 3


def step(problem: Problem, state: State, relaxation: Array) -> State:
    """Take each λᵢ from sᵢ, then x against their reflection, and move w and the sᵢ towards them."""
    return _step(problem, split_of(problem), state, relaxation)


def sweep(problem: Problem, state: State) -> tuple[list[Array], Start]:
    """Return the move of an unrelaxed step, and its x, y and v. M only preconditions it."""
    split = split_of(problem)
    split = split._replace(metric=split.metric.held())
    after, duals = _step(problem, split, state, 1.0), duals_of(split.terms, state.u[1:], state.rho)
    found = point_with(problem, replace(after, u=state.u), duals)
    return [b - a for a, b in zip(state.u, after.u, strict=True)], Start(found.x, found.y, found.v)


def _step(problem: Problem, split: Split, state: State, relaxation: Array | float) -> State:
    terms, metric, (w, *s), rho = split.terms, split.metric, state.u, state.rho
    pull = pull_of(terms[:1], duals_of(terms[:1], s[:1], rho))
    if problem.A.costly and metric.basis is not None:
        w, s[1:] = _inner_steps(split, w, s[1:], rho, pull, relaxation)
    duals = duals_of(terms, s, rho)
    total = pull_of(terms[1:], duals[1:], pull)
    if metric.is_scalar:
        tau = metric.step_size(rho)
        x = problem.direct().prox(w - 2 * tau * total, tau)
        w += relaxation * (x + tau * total - w)
    else:
        x = metric.solve(rho, total, lambda move: w - 2 * SAFETY * move)
        w += relaxation / 2 * (x - w)
    images = [term.image(x) for term in terms]
    products = None if state.products is None else Products(duals[0], pull, images[0])
    return replace(state, u=[w, *_moved(s, duals, images, rho, relaxation)], x=x, products=products)


def _moved(
    s: list[Array], duals: list[Array], images: list[Array], rho: Array, relaxation: Array | float
) -> list[Array]:
    return [a + relaxation * (duals[i] + rho[i] * images[i] - a) for i, a in enumerate(s)]


def _inner_steps(
    split: Split, w: Array, s: list[Array], rho: Array, pull: Array, relaxation: Array | float
) -> tuple[Array, list[Array]]:
    """Move the sᵢ of all terms but A's, whose `pull` is held, and w with them.

    These are steps of ADM towards the prox of those terms, in the metric that bounds A*A.
    """
    terms, metric, rest = split.terms[1:], split.metric, rho[1:]

    def change(now: list[Array]) -> Array:
        return pull_of(terms, [a - b for a, b in zip(now, s, strict=True)])

    def inner_step(now: list[Array], _: None) -> tuple[list[Array], None]:
        duals = duals_of(terms, now, rest)
        x = w + SAFETY * metric.solve(rho, change(now) - 2 * pull_of(terms, duals, pull))
        return _moved(now, duals, [term.image(x) for term in terms], rest, relaxation), None

    first = uniform((s, w, pull))[0]
    after, _ = jax.lax.scan(inner_step, first, length=INNER_STEPS, unroll=for_accelerator())
    return w + SAFETY * metric.solve(rho, change(after)), after
