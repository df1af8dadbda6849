"""admjax's side of each race, beside another checkout: `python -m benchmarks.against FOLDER`.

Each checkout runs in a process of its own, and the two take turns, so they meet the same machine.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import admjax
from admjax import operators as ops
from benchmarks import hadamard
from benchmarks.speed.lasso import noisy, problems
from benchmarks.timing import best_time, geometric_mean, table, timed

ROOT = Path(__file__).parents[1]
Rows = Iterator[tuple[str, Callable[[], Any]]]


def _hadamard(n: int, cells: Any, sigmas: Any, **options: Any) -> Rows:
    for sigma in sigmas:
        for cell in cells:
            case = hadamard.problem(*cell, sigma, 0, n)
            A, delta = ops.partial_wht(n, case.rows, case.perm), np.linalg.norm(case.noise)
            solve = partial(admjax.bpdn, delta=delta) if sigma else admjax.basis_pursuit
            yield f"{cell}, noise {sigma}", partial(solve, A, case.b, **options)


def _lassos(A: Any, b: np.ndarray, shares: Any, bits: Any = (64, 32)) -> Rows:
    for size in bits:
        data = A.astype(f"float{size}"), b.astype(f"float{size}")
        for share in shares:
            yield f"{share}, {size}-bit", partial(admjax.lasso, *data, share * abs(b @ A).max(-1))


def _tiny() -> Rows:
    A, _, (b,) = problems(20, 50, 1)
    return _lassos(A, b, [0.1])


def _single() -> Rows:
    for nonzeros, shares in (0.02, (0.5, 0.1, 1e-2, 1e-3, 1e-4)), (0.1, (0.1, 1e-2, 1e-3)):
        A, _, (b,) = problems(1000, 5000, 1, nonzeros)
        yield from ((f"{nonzeros}, {row}", run) for row, run in _lassos(A, b, shares))


def _sparse() -> Rows:
    rng, shape = np.random.default_rng(0), (5000, 40_000)
    A = scipy.sparse.random(*shape, 0.003, "csc", random_state=rng, data_rvs=rng.standard_normal)
    x = rng.standard_normal(shape[1]) * (rng.random(shape[1]) < 0.01)
    return _lassos(A, noisy(A @ x, rng), (0.5, 0.1, 1e-2, 1e-3), [64])


def _paths() -> Rows:
    (A, _, (b,)), rng = problems(1000, 5000, 1, 0.02), np.random.default_rng(1)
    for count, last in (40, 1e-2), (50, 1e-3), (100, 1e-3):
        mus = abs(b @ A).max() * np.geomspace(1, last, count)
        yield f"{count} values", partial(admjax.lasso_path, A, b, mus)
    labels = np.arange(5000) // 5
    b = noisy(A @ (rng.standard_normal(5000) * (rng.random(1000) < 0.02)[labels]), rng)
    mus = np.sqrt(np.bincount(labels, (b @ A) ** 2).max()) * np.geomspace(1, 1e-2, 50)
    yield "groups", partial(admjax.solve, A, b, admjax.GroupL2(labels), admjax.Squares(mus))


def _cross_validation() -> Rows:
    A, _, (b,) = problems(1000, 5000, 1, 0.02)
    yield "40 dB", partial(admjax.lasso_cv, A, b + 3, intercept=True)


def _pursuits() -> Rows:
    A, easy, _ = problems(250, 500, 256)
    yield "easy", partial(admjax.basis_pursuit, A, easy, tol=1e-5)
    mixed = np.vstack([easy[:-1], np.random.default_rng(1).standard_normal(250)])
    for finish in False, True:
        solve = partial(
            admjax.basis_pursuit, method=admjax.Accelerated(finish=finish), max_iter=3000
        )
        yield f"a straggler, finish={finish}", partial(solve, A, mixed)
    yield "that under vmap", partial(jax.vmap(solve, (None, 0)), A, mixed)


RACES: dict[str, Callable[[], Rows]] = {
    "hadamard": lambda: _hadamard(2**13, hadamard.CELLS[:5], (0, 1e-3), tol=1e-5),
    "growth": lambda: _hadamard(2**18, [(0.2, 0.1)], [1e-3]),
    "iteration": lambda: _hadamard(2**13, [(0.2, 0.2)], [0], tol=0, max_iter=208),
    "tiny": _tiny,
    "batch": lambda: _lassos(*problems(250, 500, 256)[::2], (0.1, 1e-2, 1e-3, 1e-4)),
    "small-batch": lambda: _lassos(*problems(200, 20, 256)[::2], [0.1]),
    "pursuit-batch": _pursuits,
    "single": _single,
    "sparse": _sparse,
    "path": _paths,
    "cv": _cross_validation,
}


def serve(names: list[str]) -> None:
    """Name each row, and time it for each line that is read until a blank one."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", admjax.ConvergenceWarning)
    for race in names:
        for row, run in RACES[race]():
            timed(run)
            print(f"{race}|{row}", flush=True)
            while input():
                print(best_time(run, 0.15), flush=True)


def main() -> None:
    """Print the shortest time of each row in each checkout, and the mean ratio of each race."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="another checkout of admjax")
    parser.add_argument("races", nargs="*", default=list(RACES))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args, rows = parser.parse_args(), []
    if args.serve:
        return serve(args.races)
    with contextlib.ExitStack() as stack:
        command = [sys.executable, "-P", __file__, ".", *args.races, "--serve"]
        start = partial(
            subprocess.Popen, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        places = (os.environ | {"PYTHONPATH": str(folder)} for folder in (ROOT, args.folder))
        workers: list[Any] = [stack.enter_context(start(env=env)) for env in places]

        def seconds(worker: Any) -> float:
            print("go", file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        while name := min(worker.stdout.readline().strip() for worker in workers):
            ours, theirs = np.min([list(map(seconds, workers)) for _ in range(args.rounds)], 0)
            rows.append((*name.split("|"), 1e3 * ours, 1e3 * theirs, theirs / ours))
            for worker in workers:
                print(file=worker.stdin, flush=True)
    table(("race", "row", "here, ms", "there, ms", "times faster"), rows)
    means = [(race, geometric_mean(r[-1] for r in rows if r[0] == race)) for race in args.races]
    return table(("race", "times faster"), means)


if __name__ == "__main__":
    main()
