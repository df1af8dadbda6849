"""Take rounds on working sets for one problem. A `Ball` is the lasso at a mu that must be found."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from admjax._control import while_loop
from admjax._numerics import epsilon, norm, ratio
from admjax._pytree import select
from admjax.certificate.gap import certify
from admjax.certificate.residuals import Evidence
from admjax.methods.active_set import working_set
from admjax.methods.active_set.working_set import Columns, Iterate
from admjax.problem.fidelities import Squares
from admjax.problem.model import Problem, Start
from admjax.solver import begin, history, iterate, progress
from admjax.solver.history import History
from admjax.solver.run import Stopping

# After this many rounds without progress, rounding has the last word.
QUIET_ROUNDS = 4
# The secant's steps in log(mu) grow by at most this factor, and to at most this length.
STRIDE = 2.5
LONGEST = -math.log(working_set.CONTINUATION)
# While mu is being found, a round need cut the error to no less than this share.
SECANT_CUT = 0.03


class Search(NamedTuple):
    """An iterate that goes with `mu`, its estimated `error`, and the `target` for the next mu.

    `mark` is the error at the last progress, which was `quiet` rounds ago.
    """

    at: Iterate
    mu: Array
    target: Array
    error: Array
    mark: Array
    quiet: Array
    rounds: Array
    calls: Array
    history: History | None

    def answer(self, problem: Problem) -> Start:
        return Start(problem.admit(self.at.x), self.at.r * ratio(1, self.mu))


def search(
    problem: Problem, stopping: Stopping, known: Columns, guess: Iterate, budget: Array, bar: bool
) -> Search:
    """Go on until the estimate meets the goal or stops falling, or the calls reach `budget`."""
    goal, fidelity = begin.FIRST_GOAL * stopping.tol, problem.fidelity

    def estimate(at: Iterate, mu: Array) -> tuple[Array, Array, Array]:
        y, z = (a * ratio(1, mu) for a in (at.r, at.g))
        # The columns are scaled to length 1, so a free entry has about the size of r still to go.
        found = certify(problem, Evidence(problem.admit(at.x), at.r, y, z, None, None), norm(at.r))
        # While the gap is near 1, the violation still shows progress.
        ridged = problem.regularizer.without_ridge()[1] is not None
        violation = jnp.max(working_set.suited(problem, at)) / mu if ridged else found.scale
        return (
            iterate.focused(problem, found, at.x),
            found.error * violation,
            found.figures(problem),
        )

    def round_(now: Search) -> Search:
        cut = jnp.maximum(goal / now.error, 0 if isinstance(fidelity, Squares) else SECANT_CUT)
        effort = now.target, cut, budget - now.calls, stopping.tol
        at, mu, calls = working_set.improve(problem, known, now.at, *effort)
        if isinstance(fidelity, Squares):
            mu = target = now.target
        else:
            target = _secant(fidelity.radius(), mu, at.r, now.mu, now.at.r)
        error, level, figures = estimate(at, mu)
        gained = (level < iterate.PROGRESS * now.mark) | (mu < iterate.PROGRESS * now.mu)
        mark, quiet = select(gained, (level, 0 * now.quiet), (now.mark, now.quiet + 1))
        if bar:
            progress.report(stopping.bar, now.rounds + 1, stopping.max_iter, "it", error)
        log = history.record(now.history, now.rounds + 1, figures)
        return Search(at, mu, target, error, mark, quiet, now.rounds + 1, now.calls + calls, log)

    def going(now: Search) -> Array:
        allowed = (now.rounds < stopping.max_iter) & (now.calls < budget) & (now.target > 0)
        return (now.error >= goal) & (now.quiet < QUIET_ROUNDS) & allowed

    if isinstance(fidelity, Squares):
        mu = target = fidelity.mu
    else:
        mu = jnp.max(problem.regularizer.dual_norms(guess.g))
        target = mu * ratio(fidelity.radius(), norm(guess.r))
        # Where x = 0 is allowed, y is zero too.
        mu *= norm(problem.b) > fidelity.radius()
    count, log = jnp.zeros((), jnp.int32), history.blank(mu.dtype) if stopping.history else None
    first = Search(guess, mu, target, *estimate(guess, mu)[:2], count, count, 0 * goal, log)
    return while_loop(going, round_, first)


def _secant(delta: Array | float, mu: Array, r: Array, last_mu: Array, last_r: Array) -> Array:
    """The mu at which ‖r‖ = delta, if ‖r‖ is a power of mu. That power is at most 1."""
    stride, miss = jnp.log(ratio(mu, last_mu, 1.0)), jnp.log(ratio(delta, norm(r), 1.0))
    power = ratio(jnp.log(ratio(norm(r), norm(last_r), 1.0)), stride, 1.0)
    widest = jnp.minimum(jnp.maximum(STRIDE * jnp.abs(stride), jnp.abs(miss)), LONGEST)
    return mu * jnp.exp(jnp.clip(miss / jnp.clip(power, epsilon(r), 1), -widest, widest))
