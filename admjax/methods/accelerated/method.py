"""`Accelerated`: ADM with an adaptive penalty and Anderson extrapolation."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier

from admjax._control import when
from admjax._inputs import as_real
from admjax._numerics import FLOOR, NOISE, epsilon
from admjax._pytree import assign, pytree, replace, select, static
from admjax._tuning import for_accelerator
from admjax.methods.accelerated import douglas_rachford, primal_dual
from admjax.methods.accelerated.anderson import extrapolate, squared_norm
from admjax.methods.base import Costs, Method
from admjax.problem.model import Point, Problem, Start
from admjax.problem.scaling import choose_factorisation, find_scaling

RELAXATION = 1.7
# Penalties are rebalanced when the count of blocks has grown by this factor. At a fixed interval
# they never settle, and small mu or badly scaled columns fail to converge.
SPACING = 1.2


@pytree
class State:
    """`inner` is the state of the splitting. The rest is for adapting it, once a block.

    `fallback` is u before the last jump, or None if there are no jumps. `schedule` is the residual
    that this jump must beat, the count of blocks, and the count at which to rebalance next.
    `tuned` is the penalties before rounding began to steer them, for a warm start and a derivative.
    """

    inner: Any
    fallback: Any
    schedule: Array
    tuned: Array


@pytree
class Accelerated(Method):
    """ADM that tunes itself. Its y-step is exact where the operator allows, and else linearised.

    Args:
        relaxation: Between 0 and 2.
        factorize: Whether a dense or small operator may be factorised, for an exact step.
        finish: False turns off working sets, the exact solve, descent, the polish, and Newton's
            method on a copy. Newton's method by products stays.
        tuned_for: "cpu", "gpu" or "tpu", to use that device's plan. By default, it is the plan of
            the device that the solve runs on. Any plan runs on any device.

    >>> matrix_free = admjax.Accelerated(factorize=False, finish=False)
    >>> admjax.basis_pursuit([[1.0, 2.0]], [4.0], method=matrix_free).x.round(3).tolist()
    [0.0, 2.0]
    """

    relaxation: Array
    factorize: bool = static()
    finish: bool = static()
    tuned_for: str | None = static()

    def __init__(
        self,
        *,
        relaxation: Any = RELAXATION,
        factorize: bool = True,
        finish: bool = True,
        tuned_for: str | None = None,
    ) -> None:
        if tuned_for not in (None, "cpu", "gpu", "tpu"):
            raise ValueError(f'`tuned_for` is {tuned_for!r}. Choose "cpu", "gpu" or "tpu".')
        relaxation = as_real("relaxation", relaxation)
        assign(self, relaxation=relaxation, factorize=bool(factorize), finish=bool(finish))
        assign(self, tuned_for=tuned_for)

    def prepare(self, problem: Problem) -> Problem:
        """Scale and factorise A, for a loop of your own. A solve has a stage for that."""
        factorisation = choose_factorisation(problem, self.factorize)
        return replace(problem, scaling=find_scaling(problem, factorisation))

    def init(self, problem: Problem, start: Start | None = None) -> State:
        """Begin near the least-norm solution."""
        return _begun(problem, splitting_of(problem).init(problem, start))

    def step(self, problem: Problem, state: State) -> State:
        """Take one step of ADM, at the present penalties."""
        return replace(
            state, inner=splitting_of(problem).step(problem, state.inner, self.relaxation)
        )

    def unrolled_steps(self, problem: Problem, state: State, wanted: Array) -> list[State]:
        """With no relaxation a step stays where it is, which costs less than choosing a state.

        A barrier keeps XLA from fusing a step with those before it, so all share their kernels.
        """
        if type(self).step is not Accelerated.step:
            return super().unrolled_steps(problem, state, wanted)
        step, now, relaxations = splitting_of(problem).step, state.inner, self.relaxation * wanted
        if douglas_rachford.suits_tensor_cores(problem):
            inners = douglas_rachford.steps_by_moves(problem, now, relaxations)
        else:
            inners = [now := optimization_barrier(step(problem, now, a)) for a in relaxations]
        return [replace(state, inner=inner) for inner in inners]

    def adapt(self, problem: Problem, state: State, moves: Any) -> State:
        """Jump to the best mix of the block's iterates, and rebalance when that is due.

        A jump that raises the residual is undone. Otherwise the iteration can diverge.
        """
        inner, (to_beat, blocks, due_at) = state.inner, (state.schedule[i] for i in range(3))
        due, clear, u = blocks >= due_at, jnp.array(True), self.position(state)
        if moves is not None:
            weights = splitting_of(problem).weights(inner)
            jump, promising, long, residual, _ = extrapolate(moves, weights)
            rounding = epsilon(residual) ** 2 * squared_norm(u, weights)
            quiet, clear = residual <= FLOOR**2 * rounding, residual > NOISE**2 * rounding
            # A step at the floor is not extrapolated, and calls for a new penalty at once. A long
            # jump is put off if a rebalancing is due, which would take it for progress.
            failed = residual > to_beat
            due = ~failed & (due | quiet)
            jumps = promising & ~failed & ~quiet & ~(due & long)
            ahead = select(jumps, jax.tree.map(jnp.add, u, jump), select(failed, state.fallback, u))
            # Residuals at different penalties cannot be compared.
            inner, to_beat = replace(inner, u=ahead), jnp.where(jumps & ~due, residual, jnp.inf)
        inner = _rebalanced(problem, inner, due)
        schedule = jnp.stack([to_beat, blocks + 1, jnp.where(due, SPACING * blocks, due_at)])
        return State(inner, u, schedule, jnp.where(clear, _penalties(problem, inner), state.tuned))

    def steer_by_gap(self, problem: Problem, state: State, sides: Array) -> State:
        return replace(state, inner=primal_dual.steer(problem, state.inner, sides))

    def position(self, state: State) -> Any:
        return None if state.fallback is None else state.inner.u

    def point(self, problem: Problem, state: State) -> Point:
        return splitting_of(problem).point(problem, state.inner)

    def signal(self, problem: Problem, state: State) -> Array:
        return splitting_of(problem).signal(problem, state.inner)

    def tuned_penalties(self, state: State) -> Array:
        return state.tuned

    def costs(self, problem: Problem, warm: bool) -> Costs:
        return splitting_of(problem).costs(problem, warm)

    def faults(self, problem: Problem) -> dict[str, Array]:
        inside = (self.relaxation > 0) & (self.relaxation < 2)
        return {"`relaxation` must lie between 0 and 2. Leave it out.": ~jnp.all(inside)}


def _rebalanced(problem: Problem, inner: Any, due: Array) -> Any:
    """Only what rebalancing changes is passed through the branch, since that may copy it."""
    splitting = splitting_of(problem)

    def rebalance(before: dict[str, Any]) -> dict[str, Any]:
        after = splitting.rebalance(problem, replace(inner, **before))
        return {name: getattr(after, name) for name in splitting.REBALANCED}

    before = {name: getattr(inner, name) for name in splitting.REBALANCED}
    if problem.scaling.unrolled:  # Reverse mode cannot go through the loop in `when`.
        return replace(inner, **jax.lax.cond(due, rebalance, lambda same: same, before))
    if for_accelerator():
        return replace(inner, **select(due, rebalance(before), before))
    return replace(inner, **when(due, rebalance, before))


def resume(problem: Problem, answer: Start, tuned: Array | None) -> State:
    """Go on from an answer, with the penalties that suit it."""
    return _begun(problem, splitting_of(problem).resume(problem, answer, tuned))


def _begun(problem: Problem, state: Any) -> State:
    schedule = jnp.array([jnp.inf, 1, 0], problem.b.real.dtype)
    # In a large picture, edges never stop coming and going, and jumps save no steps.
    jumps = not (problem.analyses and problem.scaling.picture)
    return State(state, state.u if jumps else None, schedule, _penalties(problem, state))


def _penalties(problem: Problem, inner: Any) -> Array:
    """There is room for one for A, for each transform and for x, whichever the splitting."""
    penalties = splitting_of(problem).penalties(inner)
    return jnp.pad(penalties, (0, len(problem.analyses) + 2 - len(penalties)))


def splitting_of(problem: Problem) -> ModuleType:
    if problem.scaling.norm is None:
        raise ValueError("Accelerated needs a prepared problem: problem = method.prepare(problem).")
    return douglas_rachford if douglas_rachford.applies(problem) else primal_dual
