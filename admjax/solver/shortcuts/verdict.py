"""How a shortcut begins, and how its answer is judged: as if a method had reached it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import restrict
from admjax._pytree import pytree, replace
from admjax.methods.active_set.working_set import Iterate
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start
from admjax.solver import begin, verify
from admjax.solver.batch import Members
from admjax.solver.history import History
from admjax.solver.run import VERIFY, Run, Stopping
from admjax.solver.solution import Status


class Proposal(NamedTuple):
    """x and y, the iterations and uses of A that they took, and how much larger A*b is than b."""

    answer: Start
    iterations: Array
    calls: Array
    gain: Array
    history: History | None = None


@pytree
class Idle(Method):
    """It stands in for `method` in a run that is only verified."""

    method: Method

    def init(self, problem: Problem, start: Start | None = None) -> None:
        return None

    def faults(self, problem: Problem) -> dict[str, Array]:
        return self.method.faults(problem)


def first_iterate(problem: Problem, start: Start | None) -> tuple[Iterate, Array, int]:
    """Return where to begin, A*b, and the uses of A that they took."""
    A, b = problem.A, problem.b
    at = Iterate(problem.zero(), b, restrict(A.adjoint(b), b))
    if start is None:
        return at, at.g, 1
    r = b - A.apply(x := problem.admit(start.x))
    return Iterate(x, r, restrict(A.adjoint(r), b)), at.g, 3


def judge(
    shared: Problem,
    method: Method,
    stopping: Stopping,
    repairs: bool,
    member: Members,
    proposal: Proposal,
) -> Run:
    """Check the input, and verify the proposal. Unless that ends the run, it is still RUNNING."""
    problem = member.problem(shared)
    run = begin.begin(problem, Idle(method), stopping, member.start, False, proposal.gain)
    # ADM may have to start from it, and would take a NaN for the user's.
    best = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), proposal.answer)
    iterations = jnp.where(run.status == Status.INVALID_INPUT, 0, proposal.iterations)
    run = run.update(best=best, stage=VERIFY, iterations=iterations, calls=proposal.calls)
    run = run.update(history=proposal.history or run.history)
    run = run.update(pause_at=iterations + 1)  # Only ADM can tell that it has stalled.
    run = verify.verify(problem, Idle(method), stopping, run, repairs)
    # A y that proves nothing may be huge, and would mislead ADM.
    best = replace(best, y=jnp.where(run.solution(None).gap < 1, best.y, 0))
    return replace(run, best=best, last_y=None, ray=None)
