"""Derivatives of one solution, as a fixed point of the step of `Accelerated`.

That step holds the solve's scaling, factorisation and penalties, and each prox in it finds its own
active set. The iterations that led to the answer play no part, nor which method took them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._derivatives import implicit
from admjax._pytree import replace
from admjax.methods.accelerated.method import splitting_of
from admjax.problem.model import Problem, Start
from admjax.solver.autodiff.backward import Effort, solve_linear
from admjax.solver.autodiff.polish import polished
from admjax.solver.run import Run


class Step(NamedTuple):
    """The method's step, as a function of the position u, with the rest of its state held."""

    problem: Problem
    state: Any
    effort: Effort

    def sweep(self, u: Any) -> Any:
        return splitting_of(self.problem).sweep(self.problem, replace(self.state, u=u))

    def move(self, u: Any) -> Any:
        return self.sweep(u)[0]

    def solve(self, u: Any, r: Any, transposed: bool) -> Any:
        """Return the z with z = T z + r, or NaN. T is the step's derivative, or its transpose."""
        problem, state, effort = self
        splitting = splitting_of(problem)
        # In these units, the step contracts in about the plain norm.
        roots = jax.tree.map(lambda w: w**0.5, splitting.weights(state))
        inverses = jax.tree.map(lambda w: 1 / w, roots)
        _, slope = jax.linearize(lambda u: splitting.step(problem, replace(state, u=u), 1.0).u, u)

        def apply(z: Any) -> Any:
            return jax.tree.map(jnp.subtract, z, _times(slope(_times(z, inverses)), roots))

        def adjoint(z: Any) -> Any:
            return _conj(jax.linear_transpose(apply, u)(_conj(z))[0])

        if transposed:
            z = solve_linear(adjoint, apply, _times(_conj(r), inverses), effort)
            return _times(_conj(z), roots)
        return _times(solve_linear(apply, adjoint, _times(r, roots), effort), inverses)


def fixed_point(problem: Problem, run: Run, tol: Array) -> Start:
    """Functions of one problem that have the derivatives of its x, y and v."""
    effort = Effort(jnp.fmax(tol, run.certified[1]), run.iterations)
    if not problem.regularizer.has_value:  # No error in an active set hides that of the solve.
        effort = effort._replace(slack=1.0)
    effort = jax.lax.stop_gradient(effort)
    step = Step(problem, _state(problem, run, effort), effort)
    return step.sweep(implicit(Step.move, step, step.state.u, Step.solve))[1]


def _state(problem: Problem, run: Run, effort: Effort) -> Any:
    """The state at the answer. Only a denoiser's strength moves with the problem."""
    held, splitting = jax.lax.stop_gradient(problem), splitting_of(problem)
    if problem.rho is not None:
        return splitting.with_step(held, run.best, 1 / problem.rho)
    start = replace(run, best=polished(held, run, effort)).whole
    return jax.lax.stop_gradient(splitting.resume(held, start, run.penalties))


def _times(tree: Any, factors: Any) -> Any:
    return jax.tree.map(jnp.multiply, tree, factors)


def _conj(tree: Any) -> Any:
    return jax.tree.map(jnp.conj, tree)
