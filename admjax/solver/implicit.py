"""Derivatives of a solution, from its optimality conditions and not from the iterations.

For h(x) + Σ fᵢ(Kᵢx), the solution and its dual variables λᵢ are a fixed point:

    x = prox_τh(x − τ Σ Kᵢ*λᵢ),    λᵢ = prox_σf*(λᵢ + σKᵢx).

Let J and Gᵢ be the Jacobians of those maps. J is zero off the support, so writing dx = J·a + … and
dλᵢ = Gᵢ·cᵢ + … restricts the linearised system to it, and makes the system symmetric.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._numerics import epsilon, from_real, inner, nan_where, norm, ratio, to_real
from admjax.operators.norm import estimate_norm
from admjax.problem.model import Problem
from admjax.problem.scaling import over, times
from admjax.solver.least_squares import least_squares
from admjax.solver.solution import Solution, Status

# The dual variables are drawn in by this many errors, so that no entry sits on a kink by accident.
INSET = 4
MAX_INSET = 1e-3
# The linear system is solved this much more accurately than the problem, for its conditioning.
ACCURACY = 1e-2

# The fields of a `Solution` that have a derivative.
MOVING = "x", "y", "objective", "v"
Moving = dict[str, Array | None]


def moves(problem: Problem, change: Problem, solution: Solution, tol: Array) -> Moving:
    """Return how x, y, the objective and any v move, as `problem` moves by `change`."""
    scaling = problem.scaling
    x, duals = over(solution.x, scaling.columns), problem.duals(solution.y, solution.v)
    usable = solution.status < Status.INFEASIBLE
    dx, dy, *dv = _solve(problem, change, x, duals, solution, tol)
    dx, dy = times(dx, scaling.columns), -times(dy, scaling.rows)
    # A factor, since a choice between NaN and a tangent is not linear, and cannot be transposed.
    factor = nan_where(~usable, jnp.ones((), tol.dtype))
    found = dx, dy, _envelope(problem, change, solution), dv[0] if dv else None
    return jax.tree.map(lambda move: move * factor, dict(zip(MOVING, found, strict=True)))


def _envelope(problem: Problem, change: Problem, solution: Solution) -> Array:
    """The optimum moves as the Lagrangian does at fixed x and y, which needs no linear solve."""
    x, y, v = solution.x, solution.y, solution.v
    Wx = None if problem.transform is None else problem.transform.apply(x)
    r = problem.b - problem.A.apply(x)

    def lagrangian(p: Problem) -> Array:
        total = p.regularizer.value(x) + inner(y, p.b - p.A.apply(x)) + p.fidelity.charge(r, y)
        if p.transform is not None and p.analysis is not None and v is not None and Wx is not None:
            total += p.analysis.value(Wx) + inner(v, p.transform.apply(x))
        return total

    return jax.jvp(lagrangian, (problem,), (change,))[1]


def _solve(
    problem: Problem, change: Problem, x: Array, duals: list[Array], solution: Solution, tol: Array
) -> list[Array]:
    """Return the tangents of x and the duals, in the scaled problem."""
    operators = [K for K, _ in problem.terms()]
    steps = jax.lax.stop_gradient(_steps(problem, x, duals))
    error = jax.lax.stop_gradient(jnp.maximum(solution.gap, solution.infeasibility))
    inset = jnp.minimum(INSET * (error + 16 * epsilon(x)), MAX_INSET)

    def couple(Ks: list[Any], parts: list[Array]) -> list[Array]:
        """The products that tie the parts together: −Σ Kᵢ*λᵢ for x, and Kᵢx for each λᵢ."""
        pull = sum(K.adjoint(dual) for K, dual in zip(Ks, parts[1:], strict=True))
        return [jnp.negative(pull), *(K.apply(parts[0]) for K in Ks)]

    def proxes(p: Problem, arguments: list[Array]) -> list[Array]:
        maps = [p.direct().prox, *(f.prox_dual for _, f in p.terms())]
        return [prox(a, step) for prox, a, step in zip(maps, arguments, steps, strict=True)]

    parts = [x, *duals]
    drawn_in = [x, *(dual - inset * jax.lax.stop_gradient(dual) for dual in duals)]
    arguments = _each(lambda a, s, c: a + s * c, drawn_in, steps, couple(operators, drawn_in))
    _, jacobian = jax.linearize(lambda a: proxes(problem, a), arguments)
    _, (direct, coupled) = jax.jvp(
        lambda p: (proxes(p, arguments), couple([K for K, _ in p.terms()], parts)),
        (problem,),
        (change,),
    )

    # Negating the rows of the duals makes the coupling symmetric, and √step gives it norm 1.
    roots = [jnp.sqrt(step) for step in steps]
    signs = [1, *(-1 for _ in duals)]

    def rows(values: list[Array]) -> Array:
        scaled = _each(
            lambda value, root, sign: value * (sign / root), jacobian(values), roots, signs
        )
        return jnp.concatenate([to_real(value) for value in scaled])

    def unknowns(vector: Array) -> list[Array]:
        cuts = np.cumsum([0, *(to_real(part).size for part in parts)])
        pieces = [vector[begin:end] for begin, end in itertools.pairwise(cuts)]
        return _each(lambda v, part, root: root * from_real(v, part), pieces, parts, roots)

    def matvec(vector: Array) -> Array:
        moves = unknowns(vector)
        kept = jacobian(moves)
        return rows(
            _each(lambda a, k, s, c: a - k - s * c, moves, kept, steps, couple(operators, kept))
        )

    rhs = rows(
        _each(lambda p, s, c, d: p + s * (c + d), direct, steps, couple(operators, direct), coupled)
    )
    accuracy = jax.lax.stop_gradient(ACCURACY * jnp.minimum(tol, MAX_INSET))
    answer = jax.lax.custom_linear_solve(
        matvec, rhs, lambda M, v: least_squares(M, v, accuracy), symmetric=True
    )
    return _each(jnp.add, jacobian(unknowns(answer)), direct)


def _steps(problem: Problem, x: Array, duals: list[Array]) -> list[Array]:
    """τ and the σᵢ, with τ·σᵢ·‖Kᵢ‖² = 1, and τ the size of x over that of its subgradient."""
    problem = jax.lax.stop_gradient(problem)
    norms = [n for n in (problem.scaling.norm, problem.scaling.transform_norm) if n is not None]
    if problem.scaling.norm is None:
        norms.insert(0, estimate_norm(problem.A, x.dtype)[0])
    h = problem.direct()
    if problem.transform is None:
        tau = ratio(inner(x, x), h.value(x))
    else:
        tau = ratio(norm(x), norms[1] * norm(duals[1]))
    spare = ratio(norm(x) + ratio(norm(problem.b), norms[0]), norms[0] * norm(duals[0]), 1.0)
    tau = jnp.where(tau > 0, tau, jnp.where(spare > 0, spare, 1))
    return [tau, *(ratio(1, tau * size**2, 1.0) for size in norms)]


def _each(f: Callable[..., Array], *lists: Any) -> list[Array]:
    return [f(*items) for items in zip(*lists, strict=True)]
