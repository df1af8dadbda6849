"""The finishing step: an augmented Lagrangian method whose subproblems are solved by Newton's.

First-order methods crawl when the answer has about as many nonzeros as there are measurements.
The semismooth Newton method, as in SSNAL (Li, Sun and Toh, 2018), does not: each step solves a
linear system on the present support. JAX differentiates the proximal maps to find that support, so
this serves every model, and its shapes are static.

It minimises Σ φᵢ(Kᵢt) − Re(c*t) over the smaller of the two variables: t = y, where the multipliers
are x and the residual, or t = x, where they are the dual variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._numerics import epsilon, from_real, inner, matmul, norm, ratio, to_real
from admjax._precision import like
from admjax._pytree import pytree, replace, select
from admjax.problem.functions import Rescaled
from admjax.problem.model import Point, Problem
from admjax.problem.scaling import SMALL_ENTRIES, copy_calls, over, times

# The most unknowns in the linear system, and entries in the dense copies: 128 MiB in 64-bit.
MAX_UNKNOWNS = 2048
MAX_ENTRIES = 2**24
# A matrix-free operator is only ever copied if it is small. This allows for W and complex parts.
MAX_MATRIX_FREE_ENTRIES = 8 * SMALL_ENTRIES
# ADM runs for about as long as this many Newton steps would take, within this range of iterations.
TYPICAL_STEPS = 30
PATIENCE_RANGE = (96, 3000)
# The finish may then do this many times the work that ADM has done, in at most this many steps.
BUDGET = 8
MAX_STEPS = 400
# The penalties grow by this after a subproblem that was solved.
GROWTH = 6.0
# A subproblem is left after this many steps, solved or not.
MANY_STEPS = 40
# It is solved when its gradient is this share of the move of the multipliers.
ACCURACY = 0.1
# The weight of the proximal term, which keeps the Hessian invertible, before the penalties grow.
PROXIMAL = 1e-2
LINE_SEARCH_STEPS = 40


class Block(NamedTuple):
    """A term: Kᵢ on the whitened basis, one real row a direction, and its multiplier's prox."""

    images: Array
    prox: Callable[[Array, Array], Array]
    sigma: Array


class System(NamedTuple):
    """The terms, the whitened basis itself, and c in that basis."""

    blocks: list[Block]
    basis: Array
    c: Array


@pytree
class State:
    """`moved` is how far t has come in this subproblem, whose multipliers began at `centres`."""

    t: Array
    Kt: list[Array]
    centres: list[Array]
    moved: Array
    kappa: Array
    steps: Array


def patience(problem: Problem) -> int | None:
    """The iterations after which Newton's method is worth trying, or None if it is too large."""
    if (cost := _cost(problem)) is None:
        return None
    wait = min(max(TYPICAL_STEPS * cost, PATIENCE_RANGE[0]), PATIENCE_RANGE[1])
    return int(max(wait, TYPICAL_STEPS * cost / BUDGET))


def budget(problem: Problem, iterations: Array) -> Array:
    """The steps that the finish may take after this many iterations."""
    steps = jnp.minimum(iterations * (BUDGET / (_cost(problem) or jnp.inf)), MAX_STEPS)
    return steps.astype(iterations.dtype)


def affordable(problem: Problem, iterations: Array) -> Array:
    """Tell whether the budget is enough for a typical finish."""
    return budget(problem, iterations) >= TYPICAL_STEPS


def _cost(problem: Problem) -> float | None:
    """The time of a Newton step, in iterations of ADM."""
    (m, n), W = problem.A.shape, problem.transform
    parts = 2 if jnp.iscomplexobj(problem.b) else 1
    unknowns = parts * (m if _on_dual(problem) else n)
    length = parts * (m + n + (0 if W is None else W.shape[0]))
    if copy_calls(problem.A) and (
        m * n > SMALL_ENTRIES or unknowns * length > MAX_MATRIX_FREE_ENTRIES
    ):
        return None
    if unknowns > MAX_UNKNOWNS or unknowns * length > MAX_ENTRIES:
        return None
    # Both in flops at the speed of a matrix product, as measured on a CPU.
    newton = unknowns * length * (2 * unknowns + 100) + unknowns**3 + 1e6
    spectrum = problem.scaling.spectrum
    dense = problem.A.stored or (spectrum is not None and spectrum.rotation.stored)
    adm = 16 * parts**2 * m * n * dense + 300 * length
    return newton / (adm + 1e5)


def _on_dual(problem: Problem) -> bool:
    return problem.transform is None and problem.A.shape[0] <= problem.A.shape[1]


def init(problem: Problem, start: Point, reach: Array) -> tuple[System, State, int]:
    """Copy the operators, take the first penalties from `start`, and count the uses of A."""
    scaling, h = problem.scaling, problem.direct()
    assert scaling.norm is not None
    x, y = over(start.x, scaling.columns), over(start.y, scaling.rows)
    z, b = times(start.Aty, scaling.columns), times(problem.b, scaling.rows)
    r = times(problem.b - start.Ax, scaling.rows)
    A = _real_matrix(scaling.scale_matrix(like(problem.A.matrix(), b)), b)
    size = jnp.maximum(norm(x), reach)
    beta = ratio(size, norm(z), size)
    slack = jnp.maximum(ratio(norm(r), norm(y)), ratio(size * norm(z), inner(y, y)))
    slack = jnp.where(slack > 0, slack, beta * scaling.norm**2)

    if _on_dual(problem):
        F = (
            problem.fidelity
            if scaling.rows is None
            else Rescaled(problem.fidelity, 1 / scaling.rows)
        )
        eye = jnp.eye(len(A), dtype=A.dtype)
        blocks = [Block(A, _flat(h.prox, x), beta), Block(eye, _flat(F.prox, r), slack)]
        t, c, centres = to_real(y), to_real(b), [x, F.prox(r + slack * y, slack)]
    else:
        terms, centres = problem.terms(), problem.duals(start.y, start.v)
        blocks = [Block(A.T, _flat(terms[0][1].prox_dual, y), 1 / slack)]
        for (K, g), v, gain in zip(terms[1:], centres[1:], scaling.transform_norms, strict=True):
            rho = ratio(norm(v), norm(K.apply(x)) + 1e-3 * size * gain)
            rho = jnp.where(rho > 0, rho, 1 / size)
            blocks.append(Block(_real_matrix(like(K.matrix(), b), b).T, _flat(g.prox_dual, v), rho))
            z -= K.adjoint(v)
        idle = epsilon(b) ** 0.5 if problem.unconstrained else 1
        eye = jnp.eye(A.shape[1], dtype=A.dtype)
        blocks.append(Block(eye, _flat(h.prox_dual, x), idle / beta))
        t, c, centres = to_real(x), jnp.zeros_like(to_real(x)), [*centres, h.prox_dual(z, 1.0)]

    # In a basis where Σ σᵢKᵢ*Kᵢ = I, the conditioning of the operators stops mattering.
    values, U = jnp.linalg.eigh(sum(k.sigma * matmul(k.images, k.images.T) for k in blocks))
    basis = U.T / jnp.sqrt(jnp.maximum(values, 8 * epsilon(b) * values[-1]))[:, None]
    Kt = [matmul(t, k.images) for k in blocks]
    blocks = [k._replace(images=matmul(basis, k.images)) for k in blocks]
    one = jnp.ones((), t.dtype)
    state = State(t, Kt, [to_real(centre) for centre in centres], jnp.zeros_like(t), one, 0 * one)
    return System(blocks, basis, matmul(basis, c)), state, copy_calls(problem.A)


def step(problem: Problem, system: System, state: State) -> tuple[State, Point]:
    """Take a Newton step, and move on if that solves the subproblem. It uses A twice."""
    blocks, kappa = system.blocks, state.kappa
    eps = epsilon(kappa)
    damping = jnp.maximum(PROXIMAL / kappa, 100 * eps * kappa)

    def multiplier(i: int, Kt: Array) -> Array:
        sigma = kappa * blocks[i].sigma
        return blocks[i].prox(state.centres[i] + sigma * Kt, sigma)

    def gradient(multipliers: list[Array], moved: Array) -> Array:
        pulls = (matmul(k.images, value) for k, value in zip(blocks, multipliers, strict=True))
        return sum(pulls) - system.c + damping * moved

    before, hessian = [], damping * jnp.eye(len(state.t), dtype=kappa.dtype)
    for i, block in enumerate(blocks):
        value, jacobian = jax.linearize(lambda Kt, i=i: multiplier(i, Kt), state.Kt[i])
        before.append(value)
        hessian += matmul(jax.vmap(jacobian)(block.images), block.images.T)
    g = gradient(before, state.moved)
    with jax.debug_nans(False):  # NaN is how Cholesky's factorisation says that it failed.
        direction = -jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), g)
        direction = jnp.where(jnp.isfinite(direction).all(), direction, -g / kappa)
    shifts = [matmul(direction, block.images) for block in blocks]

    def along(length: Array) -> list[Array]:
        return [multiplier(i, state.Kt[i] + length * shift) for i, shift in enumerate(shifts)]

    def rise(length: Array) -> Array:
        changes = zip(along(length), before, shifts, strict=True)
        bend = sum(inner(after - then, shift) for after, then, shift in changes)
        return bend + length * damping * inner(direction, direction)

    length = _line_search(rise, -inner(g, direction))
    multipliers = along(length)
    state = replace(
        state,
        t=state.t + length * matmul(direction, system.basis),
        Kt=[Kt + length * shift for Kt, shift in zip(state.Kt, shifts, strict=True)],
        moved=state.moved + length * direction,
        steps=state.steps + 1,
    )
    slope = norm(gradient(multipliers, state.moved))
    return _move_on(blocks, state, multipliers, slope), _point(problem, state, multipliers, system)


def _move_on(blocks: list[Block], state: State, multipliers: list[Array], slope: Array) -> State:
    """If the subproblem is solved, centre the next on its multipliers, with larger penalties."""

    def length(parts: list[Array]) -> Array:
        return jnp.sqrt(sum(inner(p, p) / k.sigma for p, k in zip(parts, blocks, strict=True)))

    eps, kappa = epsilon(slope), state.kappa
    move = length([now - then for now, then in zip(multipliers, state.centres, strict=True)])
    noise = eps * (
        length(multipliers)
        + kappa * length([k.sigma * Kt for k, Kt in zip(blocks, state.Kt, strict=True)])
    )
    solved = slope <= ACCURACY * move / kappa**0.5 + 4 * noise
    # Once rounding is what moves the multipliers, smaller penalties are the more accurate.
    growth = jnp.where(solved & (move > 100 * noise), GROWTH, 1 / GROWTH**0.5)
    kappa = jnp.clip(kappa * growth, 1, eps**-0.6)
    zero = jnp.zeros_like(state.steps)
    fresh = replace(state, centres=multipliers, moved=zero * state.moved, kappa=kappa, steps=zero)
    return select(solved | (state.steps >= MANY_STEPS), fresh, state)


def _line_search(rise: Callable[[Array], Array], descent: Array) -> Array:
    """Find where the slope along the direction, rise(length) − descent, comes close to zero.

    The slope only grows, so the root is bracketed, and the full step is tried first.
    """

    def searching(bracket: Array) -> Array:
        count, low, high, low_slope, _ = (bracket[i] for i in range(5))
        return (count < LINE_SEARCH_STEPS) & (low < high) & (low_slope < -0.05 * descent)

    def narrow(bracket: Array) -> Array:
        count, low, high, low_slope, high_slope = (bracket[i] for i in range(5))
        secant = low + (high - low) * ratio(low_slope, low_slope - high_slope)
        # The secant alone creeps up to a kink. Every other trial halves the logarithm instead.
        middle = jnp.sqrt(jnp.maximum(low, 1e-3 * high) * high)
        trial = jnp.where(count == 0, high, jnp.where(count % 2 == 1, secant, middle))
        slope = rise(trial) - descent
        short = (count + 1, trial, high, slope, high_slope)
        long = (count + 1, low, trial, low_slope, slope)
        return jnp.stack(select(slope <= 0.01 * descent, short, long))

    return while_loop(searching, narrow, jnp.stack([0, 0, 1, -descent, 0]))[1]


def _point(problem: Problem, state: State, multipliers: list[Array], system: System) -> Point:
    x, b = problem.zero(), problem.b
    if _on_dual(problem):
        return problem.point(from_real(multipliers[0], x), [-from_real(state.t, b)])
    # One more prox puts x inside the regularizer's domain, and gives it exact zeros.
    step = 1 / (state.kappa * system.blocks[-1].sigma)
    inside = problem.direct().prox(from_real(state.t + step * multipliers[-1], x), step)
    shapes = [jnp.zeros(K.out_shape, b.dtype) for K, _ in problem.terms()]
    return problem.point(
        inside, [from_real(*pair) for pair in zip(multipliers, shapes, strict=False)]
    )


def _flat(prox: Callable[[Array, Array], Array], like: Array) -> Callable[[Array, Array], Array]:
    return lambda vector, step: to_real(prox(from_real(vector, like), step))


def _real_matrix(matrix: Array, b: Array) -> Array:
    """The matrix that acts on `to_real` of x."""
    if not jnp.iscomplexobj(b):
        return matrix
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
