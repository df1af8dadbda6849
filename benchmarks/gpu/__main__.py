"""Time the GPU's plan in 32-bit: `python -m benchmarks.gpu [case ...]`, on an idle device.

With `--small` it runs in a few minutes on a CPU, where its times mean nothing.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.gpu import cases, trips
from benchmarks.timing import table, timed

HEADER = "problem", "call", "first, s", "ms", "iterations", "converged", "beside it", "ms", "ratio"
# A time is the median of this many runs, or of those that start within this many seconds.
RUNS, BUDGET = 25, 1.0


def milliseconds(run: Callable[[], Any]) -> float:
    """The median time, after a run to warm up."""
    times = [timed(run)[0]]
    while len(times) <= 3 or (len(times) <= RUNS and sum(times[1:]) < BUDGET):
        times.append(timed(run)[0])
    return 1e3 * float(np.median(times[1:]))


def rows(case: cases.Case) -> Iterator[tuple[Any, ...]]:
    """One for each way to call admjax, beside the quickest loop or the products alone."""
    jax.clear_caches()
    firsts = {name: timed(run) for name, run in case.calls.items()}
    result = next(iter(firsts.values()))[1]
    steps = int(np.max(getattr(result, "solution", result).iterations))
    others = {name: milliseconds(run) for name, run in (case.beside or _nothing)(result).items()}
    if case.products:
        programs = (functools.partial(cases.pairs, *given) for given in case.products)
        pair = sum(map(milliseconds, programs)) / cases.PAIRS
        others[f"the products alone, at {pair:.3g} a pair"] = pair * steps
    best = min(others, key=others.__getitem__, default=None)
    for name, (first, found) in firsts.items():
        ours, converged = milliseconds(case.calls[name]), np.mean(np.asarray(found.status) == 0)
        beside = ("", "", "") if best is None else (best, others[best], ours / others[best])
        yield case.name, name, first, ours, steps, f"{converged:.1%}", *beside


def _nothing(result: Any) -> cases.Runs:
    return {}


def trip_rows() -> Iterator[tuple[Any, ...]]:
    """The count is the same on any device, and quickest on a CPU."""
    with jax.default_device("cpu"):
        for name, solve, b in cases.for_counting():
            solution, counts = trips.census(solve, b)
            steps = int(solution.iterations.max())
            yield name, counts[trips.TRIPS], steps, counts[trips.TRIPS] / steps


def main() -> None:
    """Print a table of times, and one of loop trips."""
    parser, known = argparse.ArgumentParser(description=__doc__), [*cases.CASES, "trips"]
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(known)}")
    parser.add_argument("--small", action="store_true", help="shrink every problem")
    parser.add_argument("--data", type=Path, help="an MRI scan, as for `benchmarks.imaging.mri`")
    options = parser.parse_args()
    if unknown := set(names := options.names or known) - set(known):
        parser.error(f"no case is called {unknown.pop()}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    chosen = (make(options) for name, make in cases.CASES.items() if name in names)
    table(HEADER, (row for case in chosen for row in rows(case)))
    if "trips" in names:
        table(("solve", "trips", "iterations", "trips an iteration"), trip_rows())


if __name__ == "__main__":
    main()
