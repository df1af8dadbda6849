"""What the solvers on an active set share."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from admjax.certificate.residuals import Residuals
from admjax.problem.model import Problem, Start

# While the set may still be wrong, a round cuts the error on it only to this share.
ROUGH = 0.1
# Products with moves are taken in 32-bit, which is enough for them, and twice as quick.
NARROW_EPSILON = float(np.finfo(np.float32).eps)


class Aim(NamedTuple):
    """Whether a member needs the round, the share to which it should `cut` its error, and `tol`.

    The round counts as so many `steps`, after which so many are `left` until `max_iter`.
    """

    wanted: Array
    cut: Array
    tol: Array
    steps: Array | int
    left: Array


class ActiveSet:
    """A solver that takes a few costly rounds, each on the entries of x that seem to matter.

    An instance lives inside one compiled stage, and holds what the members of a batch share.
    """

    #: The iterations that a round counts as.
    block = 1

    def step(self, problem: Problem, state: Any, aim: Aim) -> tuple[Any, Any, Any]:
        """Return the state after a round, its uses of A, and whether another is worth trying."""
        raise NotImplementedError

    def residuals(self, problem: Problem, state: Any) -> Residuals:
        """Return the point that the state stands for. It takes no use of A."""
        raise NotImplementedError


def first_iterate(problem: Problem, start: Start | None, pull: Array) -> tuple[Array, Array, Array]:
    """Return x, its residual r and A*r, at `start` or at zero. `pull` is A*b."""
    if start is None:
        return problem.zero(), problem.b, pull
    r = problem.b - problem.A.apply(x := problem.admit(start.x))
    return x, r, problem.A.adjoint(r)
