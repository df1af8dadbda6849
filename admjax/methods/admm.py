"""The plain iteration, with no scaling or adaptation, so that a network can be written down."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_count, as_real
from admjax._pytree import assign, pytree, replace, static
from admjax.methods import consistency
from admjax.methods.base import Costs, Method
from admjax.methods.consistency import Correction
from admjax.problem.model import Point, Problem, Start


@pytree
class State:
    """z, the scaled dual variable u, and what the last x-step added to z − u."""

    z: Array
    u: Array
    correction: Correction


@pytree
class ADMM(Method):
    """ADMM on x = z, with the fidelity on x and the regularizer, or a `Denoiser`, on z.

    Args:
        rho: The penalty. The regularizer's prox takes a step of 1/rho.
        relaxation: Between 0 and 2.
        cg_steps: The steps for x, where the structure of A does not give it exactly.

    >>> method = admjax.ADMM(rho=2.0)
    >>> admjax.lasso([[1.0, 2.0]], [4.0], mu=2.0, method=method).x.round(2).tolist()
    [0.0, 1.5]
    """

    rho: Array
    relaxation: Array
    cg_steps: int = static()

    def __init__(self, rho: Any = 1.0, relaxation: Any = 1.0, cg_steps: int = 10) -> None:
        rho, relaxation = as_real("rho", rho), as_real("relaxation", relaxation)
        assign(self, rho=rho, relaxation=relaxation, cg_steps=as_count("cg_steps", cg_steps))

    def prepare(self, problem: Problem) -> Problem:
        """Find the structure of A. Without this, every x-step is iterative."""
        if problem.analyses:
            raise ValueError(
                "ADMM needs a regularizer with a simple prox, which rules out TV, a basis that is "
                "not unitary, and `nonneg` with a basis. Use method=admjax.Accelerated()."
            )
        return replace(problem, scaling=consistency.find_structure(problem))

    def init(self, problem: Problem, start: Start | None = None) -> State:
        """Begin at `start`, or at the multiple of A*b that best fits b. u is 0 without a y."""
        z = problem.back_projection()[0] if start is None else start.x
        if start is None or start.y is None:
            u, y = jnp.zeros_like(z), jnp.zeros_like(problem.b)
        else:
            u, y = problem.A.adjoint(start.y) / self.rho, start.y
        return State(z, u, Correction(u, y))

    def step(self, problem: Problem, state: State) -> State:
        """Fit x to the data, relax, take the prox for z, and update u."""
        z, u, rho = state.z, state.u, self.rho
        correction = consistency.correct(problem, z - u, rho, state.correction, self.cg_steps)

        x = z - u + correction.d
        v = self.relaxation * x + (1 - self.relaxation) * z + u
        z = problem.regularizer.prox(v, 1 / rho)
        u = v - z
        return State(z, u, correction)

    def signal(self, problem: Problem, state: State) -> Array:
        return state.z

    def point(self, problem: Problem, state: State) -> Point:
        A, z, y = problem.A, state.z, state.correction.y
        return Point(z, A.apply(z), y, A.adjoint(y))

    def costs(self, problem: Problem, warm: bool) -> Costs:
        return Costs(init=1 if warm else 2, step=consistency.calls(problem, self.cg_steps))

    def faults(self, problem: Problem) -> dict[str, Array]:
        positive = (self.rho > 0) & jnp.isfinite(self.rho)
        inside = (self.relaxation > 0) & (self.relaxation < 2)
        return {
            "`rho` must be positive and finite. Pass a value such as 1.": ~jnp.all(positive),
            "`relaxation` must lie between 0 and 2. Leave it out.": ~jnp.all(inside),
        }
