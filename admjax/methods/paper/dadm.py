"""The paper's dual method, DADM (its section 2.3)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_real
from admjax._numerics import inner, magnitude, ratio
from admjax._pytree import assign, pytree, replace
from admjax.methods.base import Costs
from admjax.methods.paper.augmented import (
    PaperMethod,
    augment,
    largest_eigenvalue,
    not_positive,
    optimality_residual,
    optional,
    restore,
    starting_pair,
)
from admjax.operators.norm import estimate_norm
from admjax.problem.model import Point, Problem, Start
from admjax.problem.scaling import Scaling

GOLDEN_RATIO = (1 + 5**0.5) / 2


@pytree
class State:
    """The paper's x, y and z, and `beta` by its rule.

    `sparse` is x + β(A*y − z) from the last z-step. It has the limit of x, and exact zeros.
    `Ax` is kept up only for orthonormal rows, where it comes for free.
    """

    x: Array
    y: Array
    z: Array
    Ax: Array
    Aty: Array
    sparse: Array
    A_sparse: Array
    beta: Array


@pytree
class DADM(PaperMethod):
    """ADM on the dual problem, as Yang and Zhang give it.

    Args:
        beta: The penalty. None is the paper's ‖b‖₁/m.
        gamma: The step length, below (1 + √5)/2.

    >>> problem = admjax.Problem([[0.6, 0.8]], [4.0], admjax.L1(), admjax.Exact())
    >>> method = admjax.DADM()
    >>> state = method.init(problem)
    >>> for _ in range(100):
    ...     state = method.step(problem, state)
    >>> print(abs(state.x).round(3))
    [0. 5.]
    """

    beta: Array | None
    gamma: Array

    def __init__(self, beta: Any = None, gamma: Any = 1.618) -> None:
        assign(self, beta=optional("beta", beta), gamma=as_real("gamma", gamma))

    def prepare(self, problem: Problem) -> Problem:
        """Find ‖A‖, if the y-step needs it."""
        seen = augment(problem)
        if seen.A.orthonormal_rows or seen.fidelity.isotropic or problem.scaling.norm is not None:
            return problem
        norm, calls = estimate_norm(problem.A, problem.b.dtype)
        return replace(problem, scaling=Scaling(norm=norm, calls=calls))

    def init(self, problem: Problem, start: Start | None = None) -> State:
        """Begin at x = 0 and y = 0. For ℓ1/ℓ1, the state is that of the augmented problem."""
        x, y = starting_pair(problem, start)
        problem = augment(problem)
        Ax, Aty = (y, x) if start is None else (problem.A.apply(x), problem.A.adjoint(y))
        beta = jnp.mean(magnitude(problem.b))
        return State(x, y, Aty, Ax, Aty, x, Ax, jnp.where(beta > 0, beta, 1))

    def step(self, problem: Problem, state: State) -> State:
        """Sweep once over z, y and x. The y-step is exact if AA* = I, or else steepest descent."""
        problem = augment(self.prepare(problem))
        A, b, fidelity = problem.A, problem.b, problem.fidelity
        beta = state.beta if self.beta is None else self.beta

        # z is the projection of A*y + x/β onto the dual ball, which is what shrinking takes away.
        sparse = problem.regularizer.prox(state.x + beta * state.Aty, beta)
        z = state.Aty + (state.x - sparse) / beta
        A_sparse = A.apply(sparse)

        r = b - A_sparse
        if fidelity.isotropic and not A.orthonormal_rows:
            y, Aty = _descend(problem, state, r, beta)
        else:
            # The paper's Az − (Ax − b)/β is y + r/β. For other rows, that step is linearised.
            stiffness = beta if A.orthonormal_rows else beta * largest_eigenvalue(problem)
            y = fidelity.prox_dual(state.y + r / stiffness, 1 / stiffness)
            Aty = A.adjoint(y)

        x = state.x - self.gamma * beta * (z - Aty)
        Ax = state.Ax + self.gamma * (A_sparse + beta * (y - state.y) - state.Ax)
        return State(x, y, z, Ax, Aty, sparse, A_sparse, state.beta)

    def point(self, problem: Problem, state: State) -> Point:
        # Steepest descent updates A*y by sums, whose rounding would pile up in the estimate.
        A = augment(problem).A
        Aty = state.Aty if A.orthonormal_rows else A.adjoint(state.y)
        return restore(problem, Point(state.sparse, state.A_sparse, state.y, Aty))

    def residual(self, problem: Problem, state: State) -> Array:
        problem = augment(problem)
        Ax = state.Ax if problem.A.orthonormal_rows else problem.A.apply(state.x)
        return optimality_residual(problem, Point(state.x, Ax, state.y, state.Aty), state.z)

    def costs(self, problem: Problem, warm: bool) -> Costs:
        extra = int(not problem.A.orthonormal_rows)
        return Costs(warm * (2 + self.start_calls(problem)), 2, point=extra, residual=extra)

    def faults(self, problem: Problem) -> dict[str, Array]:
        message = "DADM converges for 0 < `gamma` < (1 + √5)/2. Use a value such as 1.618."
        inside = (self.gamma > 0) & (self.gamma < GOLDEN_RATIO)
        return not_positive("beta", self.beta) | {message: ~jnp.all(inside)}


def _descend(problem: Problem, state: State, r: Array, beta: Array) -> tuple[Array, Array]:
    """Return y and A*y after a step of steepest descent, for one use of A*.

    AA* gives way to its Rayleigh quotient along the gradient g. This is the paper's y − αg, and
    for a ball it is the same step followed by the prox of δ‖y‖.
    """
    fidelity, y = problem.fidelity, state.y
    # The gradient of the fidelity's conjugate is μy, where a ball has μ = δ/‖y‖.
    mu = ratio(inner(fidelity.implied_residual(y, r), y), inner(y, y))
    g = mu * y - r
    Atg = problem.A.adjoint(g)
    quotient = ratio(inner(Atg, Atg), inner(g, g))
    curvature = beta * jnp.where(quotient > 0, quotient, 1)

    # The prox only scales v, so the new y is a sum of y and g, whose images are both at hand.
    v = y + r / curvature
    scale = ratio(inner(fidelity.prox_dual(v, 1 / curvature), v), inner(v, v), 1.0)
    keep, alpha = scale * (1 + mu / curvature), scale / curvature
    return keep * y - alpha * g, keep * state.Aty - alpha * Atg
