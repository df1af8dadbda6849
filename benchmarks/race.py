"""A race to equal objective: each solver gets the fewest iterations that reach the accuracy."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import admjax
from benchmarks.timing import side_by_side, timed

HEADER = (
    "race",
    "accuracy",
    "peer",
    "peer, s",
    "iterations",
    "admjax, s",
    "iterations",
    "certified, s",
    "iterations",
    "ratio",
    "compile, s",
)
# The optimum is a long solve whose gap is this share of the finest accuracy, or less.
REFERENCE_SHARE = 0.02
REFERENCE_ITERATIONS = 3000
# Counts of iterations are tried this share apart, and up to this many times the guess.
SPACING = 0.05
PATIENCE = 4
ROUNDS = 2


class Goal(NamedTuple):
    """An accuracy, the peer's best step for it, and where to begin each search for a count."""

    accuracy: float
    step: float
    peer_guess: int
    guess: int


class Race(NamedTuple):
    """`problem` is the arguments of `admjax.solve`, and `peer` takes a step and a count to x.

    `objective` and `infeasibility` judge both solvers, and make no use of admjax.
    """

    problem: tuple[Any, ...]
    peer_name: str
    peer: Callable[[float, int], np.ndarray]
    goals: Sequence[Goal]
    objective: Callable[[np.ndarray], float]
    infeasibility: Callable[[np.ndarray], float] = lambda x: 0.0


def rows(name: str, race: Race, step_factor: float = 1.0) -> Iterator[tuple[Any, ...]]:
    """Run the race, and yield a row of `HEADER` for each goal.

    "certified" is admjax's time to stop by itself, with `tol` at the accuracy. The ratio is the
    peer's time over that. The three are timed in turns, so that all meet the same machine.
    """

    def solve(**options: Any) -> admjax.Solution:
        with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
            return admjax.solve(*race.problem, **options)

    cold, warm = (timed(lambda: solve(max_iter=1))[0] for _ in range(2))
    optimum = _optimum(race)
    for goal in race.goals:

        def accurate(x: Any, accuracy: float = goal.accuracy) -> bool:
            x = _widened(x)
            return max(abs(race.objective(x) / optimum - 1), race.infeasibility(x)) <= accuracy

        peer = functools.partial(race.peer, step_factor * goal.step)
        certified = functools.partial(solve, tol=goal.accuracy)
        theirs = _fewest(peer, goal.peer_guess, accurate)
        ours = _fewest(lambda count: solve(tol=0.0, max_iter=count).x, goal.guess, accurate)
        if not ((solution := certified()).converged and accurate(solution.x)):
            raise RuntimeError(f"admjax did not certify {goal.accuracy:.0e}: {solution}")
        runs = functools.partial(peer, theirs), functools.partial(solve, tol=0.0, max_iter=ours)
        times = side_by_side(*runs, certified, rounds=ROUNDS)
        counted = zip(times, (theirs, ours, int(solution.iterations)), strict=True)
        label = name, f"{goal.accuracy:.0e}", race.peer_name
        yield *label, *itertools.chain(*counted), times[0] / times[2], cold - warm


def _widened(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array * np.float64(1) if array.dtype.kind in "fc" else array


def _optimum(race: Race) -> float:
    """From a solve in 64-bit."""
    tol = REFERENCE_SHARE * min(goal.accuracy for goal in race.goals)
    problem = jax.tree.map(_widened, race.problem)
    solution = admjax.solve(*problem, tol=tol, max_iter=REFERENCE_ITERATIONS)
    optimum = race.objective(np.asarray(solution.x))
    if max(solution.gap, solution.infeasibility, abs(optimum / solution.objective - 1)) > tol:
        raise RuntimeError(f"The optimum is not known to {tol:.0e}: {solution}")
    return optimum


def _fewest(run: Callable[[int], Any], guess: int, accurate: Callable[[Any], bool]) -> int:
    """Step down from `guess` to a count that falls short, or up to one that does not."""
    stride, count = max(int(SPACING * guess), 1), guess
    if accurate(run(count)):
        while count > stride and accurate(run(count - stride)):
            count -= stride
        return count
    for count in range(guess + stride, PATIENCE * guess, stride):
        if accurate(run(count)):
            return count
    raise RuntimeError(f"{PATIENCE * guess} iterations fall short. A mistuned peer is no win.")
