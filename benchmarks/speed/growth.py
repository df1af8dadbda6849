"""Time, memory and compilation as n grows, each size in a process of its own."""

import multiprocessing
import resource
import sys
from pathlib import Path

import jax
import numpy as np
import pywt
import scipy.ndimage
from matplotlib.figure import Figure

import admjax
from admjax import operators as ops
from admjax.__main__ import low_frequencies_first
from benchmarks import hadamard
from benchmarks.timing import best_time, table, timed

# Shorter vectors get simpler code, whose compiler would understate the memory that JAX needs.
POWERS = range(14, 23, 2)
PLOT = Path("benchmarks/results/growth.png")


def _signal(n: int) -> tuple[tuple, dict]:
    problem = hadamard.problem(0.2, 0.1, 1e-3, 0, n)
    A = ops.partial_wht(n, problem.rows, problem.perm)
    return (A, problem.b, np.linalg.norm(problem.noise)), {}


def _picture(n: int) -> tuple[tuple, dict]:
    side = int(n**0.5)
    picture = scipy.ndimage.zoom(1.0 * pywt.data.camera(), side / 512, order=1)
    A = ops.Mask(low_frequencies_first(picture.shape, 0.25)) @ ops.DCT(picture.shape)
    b = np.asarray(A @ picture)
    return (A, b, 0.01 * np.linalg.norm(b)), {"basis": ops.Wavelet(picture.shape), "tol": 1e-4}


def measure(kind: str, n: int) -> tuple:
    """Solve once at the smallest size, for JAX's own memory, and then at size n."""
    jax.config.update("jax_enable_x64", True)
    build = {"signal": _signal, "picture": _picture}[kind]

    def peak() -> int:
        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    data, options = build(2 ** POWERS[0])
    first, solution = timed(lambda: admjax.bpdn(*data, **options))
    own = peak()
    if n > 2 ** POWERS[0]:
        data, options = build(n)
        first, solution = timed(lambda: admjax.bpdn(*data, **options))
    status, count = admjax.Status(int(solution.status)).description, int(solution.iterations)
    del solution
    seconds, used = best_time(lambda: admjax.bpdn(*data, **options)), peak() - own
    return kind, n, status, count, seconds, max(first - seconds, 0), used / 2**20, used / (8 * n)


def main() -> None:
    """Print the table, and draw it."""
    cases = [*(("signal", 2**power) for power in POWERS), ("picture", 2 ** POWERS[-1])]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(measure, cases, chunksize=1)
    table(("of", "n", "status", "iterations", "solve s", "compile s", "MiB", "vectors"), rows)
    draw(*np.array([(row[1], row[4], row[6]) for row in rows[:-1]]).T)


def draw(n: np.ndarray, seconds: np.ndarray, memory: np.ndarray) -> None:
    """Plot time against n log n, and memory against its budget."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(n, seconds, "o-", label="admjax")
    left.loglog(n, seconds[1] * n * np.log(n) / (n[1] * np.log(n[1])), "k:", label="n log n")
    left.set(xlabel="n", ylabel="seconds to solve")
    right.loglog(n[1:], memory[1:], "o-", label="admjax")
    right.loglog(n, 50 * 8 * n / 2**20, "k:", label="50 vectors")
    right.set(xlabel="n", ylabel="peak MiB above JAX's own")
    for axes in left, right:
        axes.legend()
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)
    print(f"Saved {PLOT}")
