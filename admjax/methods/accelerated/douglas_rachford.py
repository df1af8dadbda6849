"""DADM as a Douglas–Rachford iteration in u = x + βz, with an exact y-step.

It needs A = Q*B with BB* diagonal, and works on the scaled problem, with y in the basis Q.
If A begins with a permutation that the regularizer ignores, x stays permuted between steps.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier

from admjax._numerics import epsilon, norm, norms, ratio, restrict
from admjax._pytree import pytree, replace
from admjax._tuning import rough_products
from admjax.methods import dual_step
from admjax.methods.accelerated.penalty import PROBE, blurred, rebalanced, typical_threshold
from admjax.methods.base import Costs
from admjax.operators import Identity, Operator
from admjax.operators.base import RowSpectrum
from admjax.operators.differentiable import solve_damped
from admjax.problem.fidelity import trimmed
from admjax.problem.model import Point, Problem, Start
from admjax.problem.scaling import over, times

# The first β is this share of the typical entry of the least-norm solution.
FIRST_PENALTY = 0.6
# That solution is damped by this share of the mean eigenvalue of AA*.
RIDGE = 1e-2
# A warm start's β may be extreme. It is kept between this share of the first β and that itself.
LEAST_WARM = 1e-3
# The best β is a little below ‖Δx‖/‖Δz‖, on problems of every kind that was measured.
BIAS = 0.75
# The rounding that a large penalty brings into a derivative is kept below this share of it.
ROUNDING_SHARE = 2e-3
# The fields that `rebalance` changes.
REBALANCED = "u", "beta", "anchor"


@pytree
class State:
    """`c` is b in the basis Q, and `outside` the rest of b, whose part of y is `gain` times it.

    `anchor` is x and z at the last rebalancing.
    """

    u: Array
    y: Array
    Aty: Array
    gain: Array
    beta: Array
    c: Array
    outside: Array | None
    anchor: tuple[Array, Array]


def applies(problem: Problem) -> bool:
    """Tell whether the y-step can be solved exactly."""
    spectrum = problem.scaling.spectrum
    if spectrum is None or problem.analyses:
        return False
    return spectrum.values.ndim == 0 or problem.fidelity.isotropic


def init(problem: Problem, start: Start | None) -> State:
    """Begin at the least-norm solution, or at `start`."""
    h, x = problem.direct(), problem.zero()
    c, outside = dual_step.rotated(_spectrum(problem), times(problem.b, problem.scaling.rows))

    # Undamped, noise in b along a tiny singular value would set the scale of everything.
    values, (B, _) = _spectrum(problem).values, _unpermuted(problem)
    seen = c if values.ndim else trimmed(problem.fidelity, c)
    u = restrict(B.adjoint(solve_damped(B, values, RIDGE * jnp.mean(values), seen)), x)
    beta = FIRST_PENALTY * typical_threshold(h, u, problem.fidelity, jnp.mean(values))
    if start is not None:
        if start.penalty is not None:
            beta = jnp.clip(_or_else(start.penalty, beta), LEAST_WARM * beta, beta)
        u = _position(problem, start, beta)
    x = h.prox(u, beta)
    y, Aty, gain = jax.tree.map(jnp.zeros_like, (c, x, beta))
    return State(u, y, Aty, gain, beta, c, outside, (x, (u - x) * (1 / beta)))


def resume(problem: Problem, answer: Start, tuned: Array | None) -> State:
    """The state at which `answer` is a fixed point, with these `penalties` or the first."""
    held = jax.lax.stop_gradient(problem)
    state = init(held, None)
    beta = state.beta if tuned is None else _or_else(tuned[0], state.beta)
    beta = jnp.minimum(beta, _stiffest(held, answer))
    return replace(state, u=_position(problem, answer, beta), beta=beta)


def with_step(problem: Problem, answer: Start, step: Array) -> State:
    """The state at which `answer` is a fixed point, with this step in the prox."""
    c, outside = dual_step.rotated(_spectrum(problem), times(problem.b, problem.scaling.rows))
    u, zero = _position(problem, answer, step), problem.zero()
    return State(u, 0 * c, zero, 0 * step, step, c, outside, (zero, zero))


def _or_else(penalty: Array, usual: Array) -> Array:
    """A solve that had no penalty may give zero."""
    return jnp.where(penalty > 0, penalty, usual)


def _stiffest(problem: Problem, answer: Start) -> Array:
    """The largest β at which a derivative stays clear of rounding.

    With fewer nonzeros than measurements, only the curvature of F* holds the rest of y. The
    linearised step magnifies that part by β·AA* over that curvature.
    """
    assert answer.y is not None
    y, values = over(answer.y, problem.scaling.rows), _spectrum(problem).values
    conjugate = problem.fidelity.conjugate(answer.y)
    curvature = ratio(0 if conjugate is None else conjugate, jnp.mean(values) * norm(y) ** 2)
    loose = (curvature > 0) & (jnp.count_nonzero(answer.x) < y.size)
    return jnp.where(loose, curvature * (ROUNDING_SHARE / epsilon(y)), jnp.inf)


def _position(problem: Problem, start: Start, beta: Array) -> Array:
    """u = x + βz. Without a y to give z, it is a subgradient near x."""
    columns, (_, P) = problem.scaling.columns, _unpermuted(problem)
    x = P.apply(over(start.x, columns))
    if start.y is None:
        return x + (x - problem.direct().prox(x, PROBE * beta)) / PROBE
    return x + beta * P.apply(times(problem.A.adjoint(start.y), columns))


def step(problem: Problem, state: State, relaxation: Array) -> State:
    """Shrink, reflect, solve for y, and average."""
    x = problem.direct().prox(state.u, state.beta)
    if problem.scaling.unrolled and _spectrum(problem).values.ndim:
        state = replace(state, Aty=_y_step_by_A(problem, state.beta, 2 * x - state.u)[1])
    else:
        state = _y_step(problem, state, _residual(problem, state, 2 * x - state.u))
    return _averaged(state, x, relaxation)


def suits_tensor_cores(problem: Problem) -> bool:
    """Tell whether `steps_by_moves` gains on the plain steps."""
    narrow = jnp.finfo(problem.b.dtype).bits == 32
    return applies(problem) and narrow and _unpermuted(problem)[0].by_matrices


def steps_by_moves(problem: Problem, state: State, relaxations: Array) -> list[State]:
    """The state after each of these steps. All but the first multiply only their moves, roughly."""
    (B, _), h, beta = _unpermuted(problem), problem.direct(), state.beta
    x = h.prox(state.u, beta)
    r = _residual(problem, state, w := 2 * x - state.u)
    states = [_averaged(_y_step(problem, state, r), x, relaxations[0])]
    for relaxation in relaxations[1:]:
        x = h.prox((state := states[-1]).u, beta)
        state, x, move = optimization_barrier((state, x, 2 * x - state.u - w))
        w = 2 * x - state.u
        with rough_products():
            r -= B.apply(move)
        states.append(_averaged(_y_step(problem, state, r, by_move=True), x, relaxation))
    return states


def _averaged(state: State, x: Array, relaxation: Array) -> State:
    return replace(state, u=state.u + relaxation * (x - state.u + state.beta * state.Aty))


def sweep(problem: Problem, state: State) -> tuple[Array, Start]:
    """Return the move of an unrelaxed step, and its x and y, with exact derivatives in A."""
    x = problem.direct().prox(state.u, state.beta)
    y, Aty = _y_step_by_A(problem, state.beta, 2 * x - state.u)
    answer = Start(signal(problem, state), times(y, problem.scaling.rows))
    return x - state.u + state.beta * Aty, answer


def _residual(problem: Problem, state: State, w: Array) -> Array:
    """c − Bw. Solving for the change in y keeps any error in the factors out of the fixed point."""
    (B, _), beta, values = _unpermuted(problem), state.beta, _spectrum(problem).values
    if values.ndim == 0:
        return state.c - B.apply(w)
    return state.c - B.apply(w + beta * state.Aty) + beta * values * state.y


def _y_step(problem: Problem, state: State, r: Array, by_move: bool = False) -> State:
    """Minimise F*(y) − Re(b*y) + ‖w + βA*y‖²/(2β), given the residual of w."""
    (B, _), curvature = _unpermuted(problem), state.beta * _spectrum(problem).values
    y, gain = dual_step.solve_dual(problem.fidelity, r, curvature, state.outside)
    if not by_move:
        return replace(state, y=y, Aty=restrict(B.adjoint(y), state.u), gain=gain)
    with rough_products():
        Aty = state.Aty + restrict(B.adjoint(y - state.y), state.u)
    return replace(state, y=y, Aty=Aty, gain=gain)


def _y_step_by_A(problem: Problem, beta: Array, w: Array) -> tuple[Array, Array]:
    """Return that y, out of the basis Q, and A*y, with exact derivatives in A."""
    _, P = _unpermuted(problem)
    y = dual_step.solve(problem, beta, P.adjoint(w))
    return y, P.apply(restrict(problem.scaling.scale(problem.A).adjoint(y), w))


def point(problem: Problem, state: State) -> Point:
    """Return the shrunk x, which has exact zeros, and the last y."""
    scaling, x = problem.scaling, signal(problem, state)
    y = _spectrum(problem).rotation.adjoint(state.y)
    if state.outside is not None:
        y += state.gain * state.outside
    y = times(restrict(y, x), scaling.rows)
    Aty = over(_unpermuted(problem)[1].adjoint(state.Aty), scaling.columns)
    return Point(x, problem.A.apply(x), y, Aty)


def signal(problem: Problem, state: State) -> Array:
    """Return x alone."""
    x = _unpermuted(problem)[1].adjoint(problem.direct().prox(state.u, state.beta))
    return times(x, problem.scaling.columns)


def weights(state: State) -> Array | float:
    """The norm in which the iteration contracts is the plain one."""
    return 1.0


def penalties(state: State) -> Array:
    """What `rebalance` tunes."""
    return state.beta[None]


def rebalance(problem: Problem, state: State) -> State:
    """Move β towards ‖Δx‖/‖Δz‖, keeping x and z."""
    x = problem.direct().prox(state.u, state.beta)
    z = (state.u - x) * ratio(1, state.beta)
    dx, dz, of_x, of_z = norms(x - state.anchor[0], z - state.anchor[1], x, z)
    beta = rebalanced(state.beta, BIAS * blurred(dx, of_x), blurred(dz, of_z))
    return replace(state, u=x + beta * z, beta=beta, anchor=(x, z))


def costs(problem: Problem, warm: bool) -> Costs:
    """Count the uses of A."""
    return Costs(init=1 + warm, step=2, point=1, residual=1)


def _unpermuted(problem: Problem) -> tuple[Operator, Operator]:
    """B as the part that each step applies, and the permutation that it leaves out."""
    B = _spectrum(problem).rotated
    symmetric = problem.regularizer.permutation_invariant and problem.scaling.columns is None
    return (symmetric and B.unpermuted()) or (B, Identity(B.in_shape))


def _spectrum(problem: Problem) -> RowSpectrum:
    assert problem.scaling.spectrum is not None
    return problem.scaling.spectrum
