"""A solve in progress: the one record that every stage takes and returns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._programs import jit
from admjax._pytree import is_concrete, pytree, replace
from admjax.certificate.free import less_offset
from admjax.problem.model import Problem, Start
from admjax.solver.history import History
from admjax.solver.solution import Solution

# What a run needs next. ALONE is ITERATE for one of the last members of a batch, and REPAIR is
# VERIFY with a wider repair of y.
ITERATE, ALONE, VERIFY, REPAIR, NEWTON, DIAGNOSE, DONE = range(7)
# The status of a run that has yet to end, and an iteration that it never reaches.
RUNNING, NEVER = -1, 2**31 - 1

FIGURES = "error", "objective", "goal", "mark", "leeway", "reach", "outlying"
COUNTS = "stage", "status", "iterations", "calls", "pause_at", "newton_at"


@pytree
class Run:
    """The solver's state, its best point so far, the certified answer, and what is due next.

    The scalars are read as attributes, and set by `update`. They are held in two arrays, since XLA
    compiles a kernel for each array that a loop or a program puts out.

    Attributes:
        best: The best point, in the method's variables, with its estimated `error` and `objective`.
        goal: The estimate below which `best` is worth verifying.
        mark: The error at the last progress. Without more, the run pauses at `pause_at`, and has
            stalled if its error is within `leeway` roundings.
        newton_at: The iteration at which Newton's method is next due.
        reach: A typical size of x, for when x is still near zero.
        outlying: The size beyond which a residual is an outlier.
        remainder: What is left of b by `offset`, a part of x that costs nothing, if there is one.
            A sample of its rounding is stacked after it.
        ray: The last move of y, which led to `last_y`.
        answer: The last point that was verified, in the user's variables.
        certified: Its objective, gap and infeasibility.
        penalties: Those that the method has tuned. They replace `state` once a stage is over.
    """

    state: Any
    best: Start
    figures: Array
    counts: Array
    remainder: Array | None
    offset: Array | None
    last_y: Array
    ray: Array
    answer: Start
    certified: Array
    history: History | None
    penalties: Array | None = None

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
        if self.offset is None or self.remainder is None:
            return problem
        return less_offset(problem, self.offset, self.remainder[0])

    @property
    def whole(self) -> Start:
        """The best point, with any offset added to x."""
        return self.best if self.offset is None else replace(self.best, x=self.best.x + self.offset)

    def on_host(self) -> "Run":
        """The same run with its counts in NumPy, if they can be read."""
        return replace(self, counts=_readable(self.counts))

    def solution(self, on_host: bool) -> Solution:
        """The answer, as the user gets it. `on_host` says to take the scalars apart in NumPy.

        That compiles less, but an accelerator would have to be waited for.
        """
        at, packed = self.answer, (self.counts, self.certified, self.penalties)
        assert at.y is not None
        if on_host:
            found = _scalars(jax.tree.map(_readable, packed), at.intercept, at.y.dtype)
            *scalars, penalty, c = _beside(self.counts, found)
        else:
            *scalars, penalty, c = _compiled_scalars(packed, at.intercept, at.y.dtype)
        fields: Any = at.x, at.y, *scalars, at.v, penalty, c, self.history
        return Solution(*fields)


def _scalars(packed: tuple[Any, Any, Any], c: Any, dtype: Any) -> tuple[Any, ...]:
    """Those of a `Solution`, in order. c is any intercept."""
    counts, certified, penalties = packed
    status, *work = (counts[..., COUNTS.index(name)] for name in ("status", "iterations", "calls"))
    penalty = None if penalties is None else penalties[..., 0]
    c = np.zeros(status.shape, dtype) if c is None else c
    return status, *(certified[..., i] for i in range(3)), *work, penalty, c


_compiled_scalars = jit(_scalars, static_argnums=2)


@functools.partial(jit, sizes=lambda counts, _: counts.shape, keep_unused=True)
def _beside(counts: Array, scalars: tuple[Any, ...]) -> tuple[Any, ...]:
    """Put what was read on the host back on the device of `counts`."""
    return scalars


def _readable(array: Array) -> Any:
    """Slicing on the host compiles nothing."""
    return np.asarray(array) if is_concrete(array) else array
