"""What the loop asks of a method: `init`, `step` and `point`.

A method may also have `signal`, `position`, `steer_by_gap`, `penalty`, `tuned_penalties` or
`costs`. The functions of those names ask for them, and say what happens without.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from admjax.certificate.fenchel import Sides
from admjax.certificate.gap import optimality_residual as optimality_residual
from admjax.problem.model import Point, Problem, Start

# Steps between estimates of the error. Fewer spend more on checking, and more overshoot.
BLOCK = 8


class Method:
    """Subclass this as a pytree, with `init`, `step` and `point`, for an iteration of your own.

    Its numbers are leaves, so `unroll` can differentiate and vary them. A solve certifies its
    answers, and gives it batches and gradients.

    >>> import dataclasses
    >>> from admjax.problem.model import Point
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
    ...         return Point(x, problem.A @ x, y, problem.A.H @ y)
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

    def adapt(self, problem: Problem, state: Any, moves: Any) -> Any:
        """Adjust the state after a block of steps, given the move of `position` in each."""
        return state

    def faults(self, problem: Problem) -> dict[str, Array]:
        """Map each complaint about the method's parameters to whether it applies."""
        return {}


class Costs(NamedTuple):
    """Uses of A or its adjoint: to begin, for a step, for a `point`, and for a `residual`."""

    init: int = 0
    step: int = 2
    point: int = 2
    residual: int = 2


def costs(method: Any, problem: Problem, warm: bool = False) -> Costs:
    """The method's uses of A, or the usual ones. `warm` says whether `init` is given a start."""
    return method.costs(problem, warm) if hasattr(method, "costs") else Costs()


def signal(method: Any, problem: Problem, state: Any) -> Array:
    """The method's own x, which need not meet any constraint, or else that of its `point`."""
    own = hasattr(method, "signal")
    return method.signal(problem, state) if own else method.point(problem, state).x


def position(method: Any, state: Any) -> Any:
    """The part of the state whose moves `adapt` wants to see, if any."""
    return method.position(state) if hasattr(method, "position") else None


def move(method: Any, before: Any, after: Any) -> Any:
    """How far a step took `position`."""
    return jax.tree.map(lambda a, b: b - a, position(method, before), position(method, after))


def steer_by_gap(method: Any, problem: Problem, state: Any, sides: Sides | None) -> Any:
    """Tell the method, before it adapts, what holds up the gap of a problem with a transform."""
    listens = sides is not None and hasattr(method, "steer_by_gap")
    return method.steer_by_gap(problem, state, sides) if listens else state


def penalty(method: Any, state: Any) -> Array | None:
    """A penalty that is worth reusing in a warm start, if any."""
    return method.penalty(state) if hasattr(method, "penalty") else None


def tuned_penalties(method: Any, state: Any) -> Array | None:
    """Penalties for the step of `Accelerated`, at which a derivative is taken, if any."""
    return method.tuned_penalties(state) if hasattr(method, "tuned_penalties") else None
