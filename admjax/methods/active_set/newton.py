"""Newton's method: an augmented Lagrangian method with semismooth Newton steps.

First-order methods crawl when the answer has about as many nonzeros as there are measurements.
The semismooth Newton method, as in SSNAL (Li, Sun and Toh, 2018), does not: each step solves a
linear system on the present support. JAX differentiates the proximal maps to find that support, so
this serves every model, and its shapes are static. The system is factorised on a dense copy of the
operators, or else solved by conjugate gradients.

It minimises Σ φᵢ(Kᵢt) − Re(c*t) over the smaller of the two variables: t = y, where the multipliers
are x and the residual, or t = x, where they are the dual variables. A acts only on the move of x
from the start, so the residual keeps its digits however much of b cancels.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._least_squares import conjugate_gradients
from admjax._numerics import (
    FLOOR,
    NOISE,
    ROUNDINGS,
    epsilon,
    from_real,
    inner,
    matmul,
    norm,
    ratio,
    restrict,
    to_real,
)
from admjax._precision import like
from admjax._pytree import pytree, replace, select
from admjax.certificate.free import column_lengths, is_opaque
from admjax.certificate.gap import objective_at
from admjax.certificate.residuals import Residuals, at_hand
from admjax.methods.active_set.base import ROUGH, ActiveSet, Aim
from admjax.methods.active_set.entries import prox_step
from admjax.operators import Identity, Operator
from admjax.problem.fidelity import allows_all, may_trim
from admjax.problem.functions import Convex, Rescaled
from admjax.problem.model import Point, Problem
from admjax.problem.scaling import copy_calls, over, times

# The penalties grow by this after a subproblem that was solved.
GROWTH = 6.0
# They do so while the multipliers move by this many roundings. One entry of z that is 1e-4 outside
# its bound moves them by less than a hundred.
SIGNAL = 20
# Only with x as the unknown does the whitening take out the units of columns. That is affordable on
# a wide table of up to so many.
FEW_COLUMNS = 512

Map = Callable[[Array], Array]


class Block(NamedTuple):
    """A term: Kᵢ and its adjoint, on real vectors, and its multiplier's prox."""

    apply: Map
    adjoint: Map
    prox: Callable[[Array, Array], Array]
    sigma: Array


class System(NamedTuple):
    """The terms and c, in coordinates in which Σ σᵢKᵢ*Kᵢ is at most I, and the way back to t.

    `solve` takes each multiplier's Jacobian, a damping and a gradient to a step, and uses of A.
    """

    blocks: list[Block]
    c: Array
    lift: Map
    solve: Callable[[list[Map], Array, Array], tuple[Array, Array | int]]


@pytree
class State:
    """t has come `far` in all, and `moved` in this subproblem, whose multipliers were `centres`."""

    far: Array
    Kt: list[Array]
    centres: list[Array]
    moved: Array
    kappa: Array
    at: Residuals


def on_dual(problem: Problem) -> bool:
    """Tell whether the unknown is y."""
    m, n = problem.A.shape
    return not problem.analyses and m <= n and not (_in_mixed_units(problem) and n <= FEW_COLUMNS)


def _in_mixed_units(problem: Problem) -> bool:
    """Tell whether A is a table whose columns cannot each have a scale of their own."""
    h = problem.regularizer
    return is_opaque(problem) and (bool(problem.analyses) or not h.function.separable)


class Newton(ActiveSet):
    """Its `first` state, from `start`, takes so many `calls` of A. `reach` is a size of x.

    `near` is the residual at the start with any outliers drawn in. Theirs is measured from there.
    """

    def __init__(
        self, problem: Problem, start: Residuals, near: Array, reach: Array, copies: bool
    ) -> None:
        problem = replace(problem, b=start.r)
        scaling, h = problem.scaling, problem.direct()
        assert scaling.norm is not None
        x, y = over(start.x, scaling.columns), over(start.y, scaling.rows)
        z, b = times(start.z, scaling.columns), times(near, scaling.rows)
        A, W = scaling.scale(problem.A), problem.transform
        size, pull, force = jnp.maximum(norm(x), reach), norm(z), norm(y)
        if W is not None or _in_mixed_units(problem):
            # On mixed units, the iteration leaves x and y far too short, and A*y far too long.
            pull = norm(h.prox_dual(z, 1.0))
            pull += 0 if W is None or start.v is None else norm(W.adjoint(start.v))
            size = jnp.maximum(size, ratio(objective_at(problem, start._replace(r=near)), pull))
            slope = over(problem.fidelity.slope(near), scaling.rows)
            force = jnp.maximum(force, allows_all(problem.fidelity) * norm(slope))
        beta = ratio(size, pull, size)
        slack = ratio(size * pull, force**2)
        slack = jnp.where(slack > 0, slack, beta * scaling.norm**2)

        parts: list[tuple[Operator, Any, Array]]
        if on_dual(problem):
            F = (
                problem.fidelity
                if scaling.rows is None
                else Rescaled(problem.fidelity, 1 / scaling.rows)
            )
            beyond = times(start.r - near, scaling.rows)
            prox = (
                functools.partial(_prox_from, F, beyond) if may_trim(problem.fidelity) else F.prox
            )
            parts = [(A.H, h.prox, beta), (Identity(A.out_shape), prox, slack)]
            t, c, centres = to_real(y), to_real(b), [x, prox(b + slack * y, slack)]
        else:
            terms, centres = problem.terms(), problem.duals(start.y, start.v)
            parts = [(A, terms[0][1].prox_dual, 1 / slack)]
            for (K, g), v, gain in zip(
                terms[1:], centres[1:], scaling.transform_norms, strict=True
            ):
                rho = ratio(norm(v), jnp.maximum(norm(K.apply(x)), 1e-3 * size * gain))
                parts.append((K, g.prox_dual, jnp.where(rho > 0, rho, 1 / size)))
            parts.append((Identity(A.in_shape), h.prox_dual, 1 / beta))
            t, c, centres = to_real(x), jnp.zeros_like(to_real(x)), [*centres, h.prox_dual(z, 1.0)]

        blocks = [_block(*part, b) for part in parts]
        if copies:
            first = _real_matrix(scaling.scale_matrix(like(problem.A.matrix(), b)), b)
            others = [_real_matrix(like(K.matrix(), b), b).T for K, *_ in parts[1:]]
            images = [first if on_dual(problem) else first.T, *others]
            system, Kt = _dense(blocks, images, c), [matmul(t, a) for a in images]
        else:
            system, Kt = _by_products(blocks, scaling.norm, c), [k.apply(t) for k in blocks]
        one = jnp.ones((), t.dtype)
        centres = [to_real(centre) for centre in centres]
        Kt[0] *= on_dual(problem)
        self.first = State(0 * t, Kt, centres, 0 * t, one, start)
        self.problem, self.start, self.t, self.system = problem, start, t, system
        self.projects = not on_dual(problem) and problem.regularizer.dual_norm(z) is not None
        self.calls = copy_calls(problem.A) if copies else 2

    def step(self, problem: Problem, state: State, aim: Aim) -> tuple:
        """Take a Newton step, and move on if that solves the subproblem."""
        system, blocks, kappa = self.system, self.system.blocks, state.kappa
        eps = epsilon(kappa)
        damping = NOISE * eps * kappa  # A proximal term keeps the Hessian invertible.

        def multiplier(i: int, Kt: Array) -> Array:
            sigma = kappa * blocks[i].sigma
            return blocks[i].prox(state.centres[i] + sigma * Kt, sigma)

        def gradient(multipliers: list[Array], moved: Array) -> Array:
            if on_dual(problem):
                multipliers = [multipliers[0] - self.first.centres[0], *multipliers[1:]]
            pulls = (k.adjoint(value) for k, value in zip(blocks, multipliers, strict=True))
            return sum(pulls) - system.c + damping * moved

        linear = [
            jax.linearize(functools.partial(multiplier, i), Kt) for i, Kt in enumerate(state.Kt)
        ]
        before, jacobians = map(list, zip(*linear, strict=True))
        g = gradient(before, state.moved)
        direction, calls = system.solve(jacobians, damping, -g)
        shifts = [block.apply(direction) for block in blocks]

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
            far=state.far + length * system.lift(direction),
            Kt=[Kt + length * shift for Kt, shift in zip(state.Kt, shifts, strict=True)],
            moved=state.moved + length * direction,
        )
        slope = norm(gradient(multipliers, state.moved))
        at = self._at(self.t + state.far, state.kappa, multipliers)
        state = _move_on(blocks, state, multipliers, slope, self.projects)
        return replace(state, at=at), calls + 3, True

    def residuals(self, problem: Problem, state: State) -> Residuals:
        return state.at

    def _at(self, t: Array, kappa: Array, multipliers: list[Array]) -> Residuals:
        """It takes two uses of A."""
        problem, x, b = self.problem, self.start.x, self.problem.b
        columns = problem.scaling.columns
        if on_dual(problem):
            x, duals = from_real(multipliers[0], x), [-from_real(t, b)]
            x = times(x, columns)
        else:  # One more prox puts x inside the regularizer's domain, and gives it exact zeros.
            step = 1 / (kappa * self.system.blocks[-1].sigma)
            x, z = from_real(t, x), from_real(multipliers[-1], x)
            if _in_mixed_units(problem):  # That step would wipe out the entry of a long column.
                stiffness = kappa * self.system.blocks[0].sigma * column_lengths(problem)[0] ** 2
                steps = 1 / (1 / times(times(step, columns), columns) + stiffness)
                x, z, size = times(x, columns), over(z, columns), step * norm(z)
                x = problem.admit(prox_step(problem.regularizer, steps, size, x, z)[0])
            else:
                x = times(problem.direct().prox(x + step * z, step), columns)
            shapes = [jnp.zeros(K.out_shape, b.dtype) for K, _ in problem.terms()]
            duals = [from_real(*pair) for pair in zip(multipliers, shapes, strict=False)]
        y = -times(duals[0], problem.scaling.rows)
        moved, v = problem.A.apply(x - self.start.x), problem.join(duals[1:])
        return at_hand(problem, Point(x, moved, y, problem.A.adjoint(y), v))


def _prox_from(F: Convex, origin: Array, u: Array, step: Array) -> Array:
    """The prox of F(origin + u). By Moreau's identity, a far origin does not round the result."""
    far = u - step * F.prox_dual((origin + u) / step, 1 / step)
    return jnp.where(origin == 0, F.prox(origin + u, step), far)


def _block(K: Operator, prox: Any, sigma: Array, b: Array) -> Block:
    operand, result = (jnp.zeros(shape, b.dtype) for shape in (K.in_shape, K.out_shape))
    return Block(
        lambda t: to_real(restrict(K.apply(from_real(t, operand)), b)),
        lambda u: to_real(restrict(K.adjoint(from_real(u, result)), b)),
        lambda u, step: to_real(prox(from_real(u, result), step)),
        sigma,
    )


def _dense(blocks: list[Block], images: list[Array], c: Array) -> System:
    """In a basis where Σ σᵢKᵢ*Kᵢ = I, the conditioning of the operators stops mattering."""

    def whiten(_: Array, basis: Array) -> Array:
        rows = [matmul(basis, a) for a in images]
        gram = sum(k.sigma * matmul(a, a.T) for k, a in zip(blocks, rows, strict=True))
        values, U = jnp.linalg.eigh(gram)
        least = FLOOR * epsilon(c) * values[-1]
        return matmul(U.T, basis) / jnp.sqrt(jnp.maximum(values, least))[:, None]

    # The sum squares the condition number, so a second pass resolves what the first could not.
    energies = sum(k.sigma * jnp.sum(a**2, 1) for k, a in zip(blocks, images, strict=True))
    basis = jax.lax.fori_loop(0, 2, whiten, jnp.diag(jax.lax.rsqrt(energies)))
    images = [matmul(basis, a) for a in images]

    def solve(jacobians: list[Map], damping: Array, g: Array) -> tuple[Array, int]:
        hessian = damping * jnp.eye(len(g), dtype=g.dtype)
        hessian += sum(matmul(jax.vmap(J)(a), a.T) for J, a in zip(jacobians, images, strict=True))
        with jax.debug_nans(False):  # NaN is how Cholesky's factorisation says that it failed.
            found = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), g)
            return jnp.where(jnp.isfinite(found).all(), found, g / jnp.max(hessian)), 0

    blocks = [
        k._replace(apply=functools.partial(matmul, b=a), adjoint=functools.partial(matmul, a))
        for k, a in zip(blocks, images, strict=True)
    ]
    return System(blocks, matmul(basis, c), lambda direction: matmul(direction, basis), solve)


def _by_products(blocks: list[Block], gain: Array, c: Array) -> System:
    """The first term has the norm `gain`, and the other is the identity."""
    unit = jax.lax.rsqrt(blocks[0].sigma * gain**2 + blocks[1].sigma)

    def scaled(k: Block) -> Block:
        return k._replace(apply=lambda t: k.apply(unit * t), adjoint=lambda u: unit * k.adjoint(u))

    blocks = list(map(scaled, blocks))

    def solve(jacobians: list[Map], damping: Array, g: Array) -> tuple[Array, Array]:
        def hessian(t: Array) -> Array:
            return sum(
                (k.adjoint(J(k.apply(t))) for k, J in zip(blocks, jacobians, strict=True)),
                damping * t,
            )

        found, steps = conjugate_gradients(hessian, g, ROUGH)
        return found, 2 * steps + 2

    return System(blocks, unit * c, lambda direction: unit * direction, solve)


def _move_on(
    blocks: list[Block], state: State, multipliers: list[Array], slope: Array, projects: bool
) -> State:
    """If the subproblem is solved, centre the next on its multipliers, with larger penalties.

    If the last term `projects` x onto a dual ball, the rounding of a large x does not get through.
    """

    def length(parts: list[Array]) -> Array:
        return jnp.sqrt(sum(inner(p, p) / k.sigma for p, k in zip(parts, blocks, strict=True)))

    eps, kappa = epsilon(slope), state.kappa
    move = length([now - then for now, then in zip(multipliers, state.centres, strict=True)])
    pushes = [k.sigma * Kt for k, Kt in zip(blocks, state.Kt, strict=True)]
    pushes[-1] *= not projects
    noise = eps * (length(multipliers) + kappa * length(pushes))
    solved = slope <= ROUGH * move / jnp.sqrt(kappa) + ROUNDINGS * noise
    # Once rounding is what moves the multipliers, smaller penalties are the more accurate.
    growth = jnp.where(solved & (move > SIGNAL * noise), GROWTH, 1 / GROWTH**0.5)
    kappa = jnp.clip(kappa * growth, 1, eps**-0.6)
    fresh = replace(state, centres=multipliers, moved=jnp.zeros_like(state.moved), kappa=kappa)
    return select(solved, fresh, state)


def _line_search(rise: Callable[[Array], Array], descent: Array) -> Array:
    """Find where the slope along the direction, rise(length) − descent, comes close to zero.

    The slope only grows, so the root is bracketed, and the full step is tried first.
    """
    # Each pair of trials at least halves the logarithm of the bracket, so this many exhaust it.
    most = jnp.finfo(descent.dtype).bits

    def searching(bracket: Array) -> Array:
        count, low, high, low_slope, _ = (bracket[i] for i in range(5))
        return (count < most) & (low < high) & (low_slope < -0.05 * descent)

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


def _real_matrix(matrix: Array, b: Array) -> Array:
    """The matrix that acts on `to_real` of x."""
    if not jnp.iscomplexobj(b):
        return matrix
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
