"""A solve in progress, as it passes from stage to stage."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._pytree import is_concrete, pytree, replace, static
from admjax.problem.model import Problem, Start
from admjax.solver.history import History
from admjax.solver.solution import Solution

# The stage that a run needs next. ALONE is ITERATE for a straggler of a batch, and REPAIR is VERIFY
# with a wider repair of y.
ITERATE, ALONE, VERIFY, REPAIR, FINISH, DIAGNOSE, DONE = range(7)
# The status of a run that has yet to end.
RUNNING = -1

FIGURES = "error", "objective", "goal", "mark", "leeway", "reach"
COUNTS = "stage", "status", "iterations", "calls", "pause_at", "finish_at"


@pytree
class Stopping:
    """When to stop, by the user's `tol`, `max_iter` and `stop`, and what to report on the way.

    `repeated` marks one of so many solves in turn that any shortcut is worth compiling.
    """

    tol: Array
    max_iter: Array
    rule: str = static()
    progress: bool = static()
    bar: Array | None = None
    history: bool = static(default=False)
    repeated: bool = static(default=False)


@pytree
class Findings:
    """What `verify` last found. `figures` are the objective, the gap and the infeasibility."""

    x: Array
    y: Array
    v: Array | None
    figures: Array
    intercept: Array | None


@pytree
class Solved:
    """A solution, and the method's own point that it came from, where a derivative is taken.

    That point is `best`, with any `offset` added to x, at the method's `penalties` if it has any.
    """

    solution: Solution
    best: Start
    offset: Array | None
    penalties: Any


@pytree
class Run:
    """The method's state, its best point so far, and the schedule of the stages.

    The scalars are read as attributes, and set by `update`. They are held in two arrays, since XLA
    compiles a kernel for each array that a loop or a program puts out.

    Attributes:
        best: The best point, with its estimated `error` and `objective`.
        goal: The estimate below which `best` is worth verifying.
        mark: The error at the last progress. Without more, the run pauses at `pause_at`, and has
            stalled if its error is within `leeway` roundings.
        finish_at: The iteration at which Newton's method is next due.
        reach: A typical size of x, for when x is still near zero.
        remainder: What is left of b by `offset`, a part of x that costs nothing, if there is one.
        ray: The last move of y, which led to `last_y`.
    """

    state: Any
    best: Start
    figures: Array
    counts: Array
    remainder: Array | None
    offset: Array | None
    last_y: Array
    ray: Array
    findings: Findings
    history: History | None

    def __getattr__(self, name: str) -> Array:
        for array, names in ("figures", FIGURES), ("counts", COUNTS):
            if name in names:
                return getattr(self, array)[..., names.index(name)]
        raise AttributeError(name)

    def update(self, **changes: Any) -> "Run":
        """Copy the run with some fields or scalars changed."""
        for field, names in ("figures", FIGURES), ("counts", COUNTS):
            if changes.keys() & names:
                values = [changes.pop(n) if n in changes else getattr(self, n) for n in names]
                changes[field] = jnp.stack(values, -1, dtype=getattr(self, field).dtype)
        return replace(self, **changes)

    def iterated(self, problem: Problem) -> Problem:
        """The problem that the method sees."""
        return problem if self.remainder is None else replace(problem, b=self.remainder)

    def onward(self) -> Array:
        """The stage that follows a verdict."""
        going = jnp.where(self.iterations >= self.finish_at, FINISH, ITERATE)
        return jnp.where(self.status == RUNNING, going, DONE)

    def next_stages(self) -> Any:
        """The stage that each member needs next, on the host if Python can read it."""
        return readable(self.counts)[..., COUNTS.index("stage")]

    def solution(self, penalty: Array | None) -> Solution:
        """The last findings, as the user gets them."""
        found, run = self.findings, replace(self, counts=readable(self.counts))
        objective, gap, infeasibility = (readable(found.figures)[..., i] for i in range(3))
        scalars = run.status, objective, gap, infeasibility, run.iterations, run.calls
        return Solution(found.x, found.y, *scalars, found.v, penalty, found.intercept, self.history)


def readable(array: Array) -> Any:
    """Slicing on the host compiles nothing."""
    return np.asarray(array) if is_concrete(array) else array
