"""What the loop asks of a method: `init`, `step` and `point`. The rest has defaults."""

from typing import Any, NamedTuple

import jax
from jax import Array

from admjax._pytree import select
from admjax.problem.model import Point, Problem, Start

# An error or a squared residual must fall to this share of what it was to count as progress.
PROGRESS = 0.9


class Costs(NamedTuple):
    """Uses of A or its adjoint: to begin, for a step, for a `point`, and for the paper's Res.

    >>> admjax.Costs(step=4)
    Costs(init=0, step=4, point=2, residual=2)
    """

    init: int = 0
    step: int = 2
    point: int = 2
    residual: int = 2


class Method:
    """Subclass this as a pytree, with `init`, `step` and `point`, for an iteration of your own.

    Its numbers are leaves, so `unroll` can differentiate and vary them. A solve certifies its
    answers, and gives it batches and gradients.

    >>> import dataclasses
    >>> @jax.tree_util.register_dataclass
    ... @dataclasses.dataclass(frozen=True)
    ... class ISTA(admjax.Method):
    ...     length: float
    ...     def init(self, problem, start=None):
    ...         return problem.zero() if start is None else start.x
    ...     def step(self, problem, x):
    ...         ahead = x + self.length * self.point(problem, x).Aty
    ...         return problem.regularizer.prox(ahead, self.length)
    ...     def point(self, problem, x):
    ...         y = problem.fidelity.slope(problem.b - problem.A @ x)
    ...         return admjax.Point(x, problem.A @ x, y, problem.A.H @ y)
    >>> admjax.lasso([[1.0, 2.0]], [4.0], mu=2.0, method=ISTA(0.4)).x.round(2).tolist()
    [0.0, 1.5]
    """

    def init(self, problem: Problem, start: Start | None = None) -> Any:
        """Return the first state."""
        raise NotImplementedError

    def step(self, problem: Problem, state: Any) -> Any:
        """Return the next state."""
        raise NotImplementedError

    def point(self, problem: Problem, state: Any) -> Point:
        """Return the answer that the state stands for."""
        raise NotImplementedError

    def prepare(self, problem: Problem) -> Problem:
        """Do the work on A that every b can share, and return the problem to iterate on."""
        return problem

    def unrolled_steps(self, problem: Problem, state: Any, wanted: Array) -> list[Any]:
        """Return the state after each of some steps, with no loop. Only those `wanted` count."""
        states = [state]
        for flag in wanted:
            states.append(select(flag, self.step(problem, states[-1]), states[-1]))
        return states[1:]

    def adapt(self, problem: Problem, state: Any, moves: Any) -> Any:
        """Adjust the state after a block of steps, given the move of `position` in each."""
        return state

    def position(self, state: Any) -> Any:
        """The part of the state whose moves `adapt` wants to see, if any."""
        return None

    def signal(self, problem: Problem, state: Any) -> Array:
        """The method's own x, which need not meet any constraint."""
        return self.point(problem, state).x

    def costs(self, problem: Problem, warm: bool) -> Costs:
        """Its uses of A. `warm` says whether `init` is given a start."""
        return Costs()

    def steer_by_gap(self, problem: Problem, state: Any, sides: Array) -> Any:
        """Before `adapt`, take note of the primal and the dual side of each transform's gap."""
        return state

    def tuned_penalties(self, state: Any) -> Array | None:
        """The penalties of `Accelerated`, for a warm start and for a derivative."""
        return None

    def faults(self, problem: Problem) -> dict[str, Array]:
        """Map each complaint about the method's parameters to whether it applies."""
        return {}


def move(method: Method, before: Any, after: Any) -> Any:
    """How far a step took `position`."""
    return jax.tree.map(lambda a, b: b - a, method.position(before), method.position(after))
