"""The paper's primal method, PADM (its section 2.2)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_real
from admjax._numerics import magnitude, matmul, ratio
from admjax._precision import like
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
from admjax.operators.norm import MARGIN, estimate_norm
from admjax.problem.model import Point, Problem, Start
from admjax.problem.scaling import Scaling, is_small

# The paper's τ, in units of 1/λmax.
STEP = 0.8


@pytree
class State:
    """The paper's x and y, with `beta` and `tau` by its rules.

    The last x-step went along A* `trial`. That has the limit of y, so it certifies x for free.
    """

    x: Array
    y: Array
    z: Array
    Ax: Array
    trial: Array
    At_trial: Array
    beta: Array
    tau: Array


@pytree
class PADM(PaperMethod):
    """Inexact ADM on the primal problem, as Yang and Zhang give it.

    Args:
        beta: The penalty. None is the paper's 2m/‖b‖₁.
        tau: The length of the x-step. None is 0.8/λmax, for the largest eigenvalue of A*A.
        gamma: The length of the y-step. It converges for τ·λmax + γ < 2.

    >>> problem = admjax.Problem([[0.6, 0.8]], [4.0], admjax.L1(), admjax.Exact())
    >>> method = admjax.PADM()
    >>> state = method.init(problem)
    >>> for _ in range(100):
    ...     state = method.step(problem, state)
    >>> print(state.x.round(3))
    [0. 5.]
    """

    beta: Array | None
    tau: Array | None
    gamma: Array

    def __init__(self, beta: Any = None, tau: Any = None, gamma: Any = 1.199) -> None:
        beta, tau = optional("beta", beta), optional("tau", tau)
        assign(self, beta=beta, tau=tau, gamma=as_real("gamma", gamma))

    def prepare(self, problem: Problem) -> Problem:
        A = problem.A
        if problem.scaling.norm is not None:
            return problem
        if A.stored and is_small(A):
            matrix = like(A.matrix(), problem.b)
            wide = matrix if A.shape[0] <= A.shape[1] else matrix.T
            largest = jnp.linalg.eigvalsh(matmul(wide, wide.conj().T))[-1]
            return replace(problem, scaling=Scaling(norm=jnp.sqrt(largest)))
        norm, calls = estimate_norm(A, problem.b.dtype)
        return replace(problem, scaling=Scaling(norm=norm, calls=calls))

    def init(self, problem: Problem, start: Start | None = None) -> State:
        """Begin at x = 0 and y = 0. For ℓ1/ℓ1, the state is that of the augmented problem."""
        x, y = starting_pair(problem, start)
        tau = ratio(STEP, largest_eigenvalue(self.prepare(problem)), 1.0)
        problem = augment(problem)
        Ax = y if start is None else problem.A.apply(x)
        beta = ratio(2, jnp.mean(magnitude(problem.b)), 1.0)
        zero = jnp.zeros_like(x)
        return State(x, y, zero, Ax, jnp.zeros_like(y), zero, beta, tau)

    def step(self, problem: Problem, state: State) -> State:
        """Sweep once over r, x and y."""
        problem = augment(problem)
        A, b = problem.A, problem.b
        beta = state.beta if self.beta is None else self.beta
        tau = state.tau if self.tau is None else self.tau

        r = problem.fidelity.prox(state.y / beta - (state.Ax - b), 1 / beta)
        misfit = state.Ax + r - b - state.y / beta
        g = A.adjoint(misfit)
        x = problem.regularizer.prox(state.x - tau * g, tau / beta)
        Ax = A.apply(x)
        y = state.y - self.gamma * beta * (Ax + r - b)

        z = (state.x - tau * g - x) * (beta / tau)
        return State(x, y, z, Ax, -beta * misfit, -beta * g, state.beta, state.tau)

    def point(self, problem: Problem, state: State) -> Point:
        return restore(problem, _trial_point(state))

    def residual(self, problem: Problem, state: State) -> Array:
        return optimality_residual(augment(problem), _trial_point(state), state.z)

    def costs(self, problem: Problem, warm: bool) -> Costs:
        return Costs(warm * (1 + self.start_calls(problem)), step=2, point=0, residual=0)

    def faults(self, problem: Problem) -> dict[str, Array]:
        # An estimate of λmax errs upwards, which must not count against a τ from the true value.
        margin = MARGIN**2 if problem.scaling.calls else 1
        product = STEP if self.tau is None else self.tau * largest_eigenvalue(problem) / margin
        message = (
            "PADM converges for tau·λmax + gamma < 2, where λmax = ‖A‖². "
            "Lower `tau` or `gamma`, or leave them out for the paper's values."
        )
        found = not_positive("beta", self.beta) | not_positive("tau", self.tau)
        found |= not_positive("gamma", self.gamma)
        return found | {message: jnp.any(product + self.gamma >= 2)}


def _trial_point(state: State) -> Point:
    return Point(state.x, state.Ax, state.trial, state.At_trial)
