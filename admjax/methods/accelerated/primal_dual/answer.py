"""The point that a state stands for, and the uses of A that it takes."""

from jax import Array

from admjax.methods.accelerated.primal_dual.state import State
from admjax.methods.accelerated.primal_dual.terms import duals_of, plain_split, pull_of, split_of
from admjax.methods.base import Costs
from admjax.problem.model import Point, Problem
from admjax.problem.scaling import over, times


def point(problem: Problem, state: State) -> Point:
    """Return the last step's x, with duals that have been moved least towards ΣKᵢ*λᵢ = 0."""
    (terms, metric, _, _), rho, kept = split_of(problem), state.rho, state.products
    dual, *others = duals_of(terms, state.u[1:], rho)
    if problem.denoises:  # The iteration's own y is feasible only long after the gap has closed.
        return point_with(problem, state, [-terms[0].K.apply(pull_of(terms[1:], others)), *others])
    dual, pull = (dual, terms[0].K.adjoint(dual)) if kept is None else (kept.dual, kept.pull)
    duals = [dual, *others]
    if projects(problem):
        move = metric.solve(rho, pull_of(terms[1:], others, pull))
        duals = [duals[i] - rho[i] * term.K.apply(move) for i, term in enumerate(terms)]
        if _moves_y(problem):
            return point_with(problem, state, duals)
    return point_with(problem, state, [dual, *duals[1:]], pull)


def point_with(
    problem: Problem, state: State, duals: list[Array], pull: Array | None = None
) -> Point:
    """The point with these duals. `pull` is A*λ₀, if that is at hand."""
    ((first, *_), _, h_is_term, frame), scaling = split_of(problem), problem.scaling
    x, y = signal(problem, state), -duals[0]
    Aty = first.K.adjoint(y) if pull is None else -pull
    if frame is not None:  # There the products cost one FFT each, and not two.
        Ax = first.K.apply(frame.apply(x) if h_is_term else state.x)
        Ax, y, Aty = map(frame.adjoint, (Ax, y, Aty))
    elif state.products is None or h_is_term:
        Ax = problem.A.apply(x)
    else:
        Ax = problem.b + over(state.products.residual, scaling.rows)
    return Point(x, Ax, times(y, scaling.rows), over(Aty, scaling.columns), problem.join(duals[1:]))


def signal(problem: Problem, state: State) -> Array:
    """Return x alone. If h is a term, it comes from its prox, which is not in the frame."""
    (_, _, h_is_term, frame), x, step = split_of(problem), state.x, 1 / state.rho[-1]
    if h_is_term:
        x = problem.direct().prox(step * state.u[-1], step)
    elif frame is not None:
        x = frame.adjoint(x)
    return times(x, problem.scaling.columns)


def keeps_products(problem: Problem) -> bool:
    """In the frame and in denoising, they take longer to store than to work out again."""
    return split_of(problem).frame is None and not problem.denoises


def projects(problem: Problem) -> bool:
    """Tell whether `point` moves the duals, which takes a metric that resembles the terms."""
    filtered = bool(problem.analyses) and not plain_split(problem).metric.is_scalar
    return filtered and not problem.denoises


def _moves_y(problem: Problem) -> bool:
    """After inner steps, moving y too gains less than its two products cost."""
    return projects(problem) and not problem.A.costly


def costs(problem: Problem, warm: bool) -> Costs:
    """Count the uses of A. Rebalancing, which follows a `point`, is counted with it."""
    _, metric, h_is_term, _ = plain_split(problem)
    woodbury = int(metric.rows is not None)
    point = int(h_is_term) if keeps_products(problem) else 2 + problem.denoises
    point += 2 * (_moves_y(problem) + woodbury * projects(problem))
    return Costs(init=2 + 2 * warm, step=2 + 2 * woodbury, point=point + woodbury, residual=point)
