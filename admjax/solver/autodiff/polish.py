"""Polish the answer to a small problem, so that a derivative is taken at the right active set.

The gap of a lasso grows in proportion to the error in x. With a norm of W @ x, or an ℓ1 fidelity,
it hardly feels a small edge or an outlier, and a certified answer may have those wrong. The
residual of the step does feel them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._numerics import FLOOR, epsilon, ratio, root
from admjax._precision import in_precision
from admjax._pytree import select
from admjax.methods import base
from admjax.methods.accelerated.anderson import squared_norm
from admjax.methods.accelerated.method import Accelerated, resume, splitting_of
from admjax.problem.model import Problem, Start
from admjax.solver.autodiff import backward
from admjax.solver.plan import BLOCK
from admjax.solver.run import Run
from admjax.solver.solution import Status


class Polishing(NamedTuple):
    """The method's state, and the point with the least residual so far."""

    state: Any
    steps: Array
    residual: Array
    best: Start


def polished(problem: Problem, run: Run, effort: backward.Effort) -> Start:
    """Return `run.best`, or the point that more steps of `Accelerated` lead to."""
    if not problem.analyses and problem.fidelity.isotropic:
        return run.best
    problem = run.iterated(problem)
    method = in_precision(Accelerated(), problem.b.real.dtype)
    state = resume(problem, run.best, run.penalties)
    if sum(a.size for a in jax.tree.leaves(state.inner.u)) > backward.SMALL:
        return run.best
    aim = FLOOR * epsilon(effort.tol)
    limit = jnp.where(run.status == int(Status.CONVERGED), effort.patience, 0)

    def step(before: Any, _: None) -> tuple[Any, Any]:
        after = method.step(problem, before)
        return after, base.move(method, before, after)

    def block(now: Polishing) -> Polishing:
        state, moves = jax.lax.scan(step, now.state, length=BLOCK)
        weights = splitting_of(problem).weights(state.inner)
        last, u = jax.tree.map(lambda m: m[-1], moves), method.position(state)
        residual = root(ratio(squared_norm(last, weights), squared_norm(u, weights)))
        point = method.point(problem, state)
        seen = residual, Start(point.x, point.y, point.v)
        least = select(residual < now.residual, seen, (now.residual, now.best))
        return Polishing(method.adapt(problem, state, moves), now.steps + BLOCK, *least)

    first = Polishing(state, jnp.zeros_like(limit), jnp.inf + effort.tol, run.best)
    return while_loop(lambda now: (now.steps < limit) & (now.residual > aim), block, first).best
