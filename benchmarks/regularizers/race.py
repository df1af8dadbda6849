"""A race to equal objective: each solver gets the fewest iterations that reach the accuracy."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import admjax
from benchmarks.timing import cheapest, timed

HEADER = (
    "race",
    "accuracy",
    "peer",
    "peer, s",
    "iterations",
    "admjax, s",
    "iterations",
    "speed-up",
    "certified, s",
    "compile, s",
)
# The optimum is a long solve whose gap is this share of the finest accuracy, or less.
REFERENCE_SHARE = 0.02
REFERENCE_ITERATIONS = 1000
# Counts of iterations are tried this share apart, and up to this many times the guess.
SPACING = 0.05
PATIENCE = 4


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

    "certified" is admjax's time to stop by itself, with `tol` at the accuracy.
    """

    def solve(**options: Any) -> admjax.Solution:
        with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
            return admjax.solve(*race.problem, **options)

    cold, warm = (timed(lambda: solve(max_iter=1))[0] for _ in range(2))
    optimum = _optimum(race, solve)
    for goal in race.goals:

        def accurate(x: Any, accuracy: float = goal.accuracy) -> bool:
            x = np.asarray(x)
            return max(abs(race.objective(x) / optimum - 1), race.infeasibility(x)) <= accuracy

        step = step_factor * goal.step
        theirs = _fewest(lambda count, step=step: race.peer(step, count), goal.peer_guess, accurate)  # type: ignore[misc]
        ours = _fewest(lambda count: solve(tol=0.0, max_iter=count).x, goal.guess, accurate)
        certified, _ = cheapest(
            lambda tol: solve(tol=tol), [goal.accuracy], lambda s: s.converged and accurate(s.x)
        )
        label = name, f"{goal.accuracy:.0e}", race.peer_name
        # A peer that never gets there is mistuned, which is no win.
        speed_up = np.nan if theirs[1] is None else theirs[0] / ours[0]
        yield *label, *theirs, *ours, speed_up, certified, cold - warm


def _optimum(race: Race, solve: Callable[..., admjax.Solution]) -> float:
    tol = REFERENCE_SHARE * min(goal.accuracy for goal in race.goals)
    solution = solve(tol=tol, max_iter=REFERENCE_ITERATIONS)
    optimum = race.objective(np.asarray(solution.x))
    if max(solution.gap, solution.infeasibility, abs(optimum / solution.objective - 1)) > tol:
        raise RuntimeError(f"The optimum is not known to {tol:.0e}: {solution}")
    return optimum


def _fewest(
    run: Callable[[int], Any], guess: int, accurate: Callable[[Any], bool]
) -> tuple[float, int | None]:
    """Step down from `guess` to a count that falls short, then time the next that does not."""
    stride = max(int(SPACING * guess), 1)
    short = guess - stride
    while short > 0 and accurate(run(short)):
        short -= stride
    return cheapest(run, range(short + stride, PATIENCE * guess, stride), accurate)
