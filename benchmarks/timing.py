"""What every race shares: how a run is timed, how a solver gets its best setting, and tables."""

import argparse
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

S = TypeVar("S")
# What every solver may choose from, admjax too: 0.1 down to 1e-12, in half decades.
TOLERANCES = [10 ** (-half / 2) for half in range(2, 25)]


def chosen(description: str | None, parts: Collection[str]) -> Collection[str]:
    """The parts of a benchmark that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"by default, all of: {', '.join(parts)}")
    names = parser.parse_args().parts or parts
    if unknown := set(names) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    return names


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """Run once, and return the seconds that it took and its result."""
    started = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - started, result


def best_time(run: Callable[[], Any], budget: float = 0.5) -> float:
    """The shortest of as many runs as start within `budget` seconds. Warm it up first."""
    times = [timed(run)[0]]
    while sum(times) < budget:
        times.append(timed(run)[0])
    return min(times)


def side_by_side(*runs: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The shortest time of each run, taken in turns so that all meet the same machine."""
    for run in runs:
        timed(run)
    return np.min([[best_time(run, 0.1) for run in runs] for _ in range(rounds)], 0).tolist()


def cheapest(
    run: Callable[[S], Any],
    settings: Iterable[S],
    accurate: Callable[[Any], bool],
    budget: float = 0.5,
    limit: float = np.inf,
) -> tuple[float, S | None]:
    """Time the first of `settings`, loosest first, whose result is accurate: inf if none is.

    Once an inaccurate run has taken `limit` seconds, the tighter settings are not tried.
    """
    for setting in settings:
        seconds, result = timed(lambda: run(setting))  # noqa: B023
        if accurate(result):
            again = best_time(lambda: run(setting), budget) if seconds < 4 * budget else seconds  # noqa: B023
            return min(seconds, again), setting
        if seconds > limit:
            break
    return np.inf, None


def geometric_mean(values: Iterable[float]) -> float:
    """The mean to take of ratios."""
    return float(np.exp(np.mean(np.log(list(values)))))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with floats to three figures."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (
            f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)
