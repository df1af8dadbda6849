"""What a process keeps as it meets ever new shapes: `python -m benchmarks.shapes`, on Linux."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import admjax
from admjax import operators as ops
from benchmarks.timing import chosen, table

RNG = np.random.default_rng(0)
TABLE = RNG.standard_normal((1100, 30))
B = TABLE[:, :5].sum(1) + RNG.standard_normal(len(TABLE))
REPORTS = 5


def window(i: int) -> admjax.Solution:
    """A table with one more row each time. These are padded."""
    return admjax.lasso(TABLE[: 100 + i], B[: 100 + i], 5.0, intercept=True)


def transform(i: int) -> admjax.Solution:
    """An operator with one more row each time. Each of these is compiled."""
    return admjax.lasso(ops.partial_dct(512, np.arange(100 + i)), B[: 100 + i], 0.5)


PARTS = {"window": (window, 1000), "transform": (transform, 200)}


def rows(solve: Callable[[int], admjax.Solution], count: int) -> Iterator[tuple[Any, ...]]:
    """The shapes so far, their seconds, and the memory and the maps that the process holds."""
    started = time.perf_counter()
    for i in range(1, count + 1):
        assert solve(i).converged
        if i % (count // REPORTS) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            maps = Path("/proc/self/maps").read_text().count("\n")
            yield i, time.perf_counter() - started, pages * 4096 / 1e9, maps


def main() -> None:
    """Print a table for each kind of loop."""
    for name in chosen(__doc__, PARTS):
        table((f"{name}: shapes", "seconds", "GB", "maps"), rows(*PARTS[name]))


if __name__ == "__main__":
    main()
