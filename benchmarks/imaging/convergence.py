"""How often TV converges at default settings: `python -m benchmarks.imaging.convergence`.

Photographs are blurred, masked or dimmed, with noise from 0 to 0.1, and solved in both precisions.
"""

import argparse
import functools
import itertools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import scipy.ndimage
import skimage

import admjax
from admjax import operators as ops
from benchmarks.timing import table

OPERATORS = "blur", "blur with edges", "mask", "smooth gains"
NOISES = 0.0, 1e-4, 1e-3, 1e-2, 0.1
PICTURES = "camera", "coins", "moon", "text"
# What stands for no noise in choosing mu, which must be positive for `Squares` to charge anything.
LEAST_NOISE = 1e-5


class Result(NamedTuple):
    """How one problem went."""

    operator: str
    bits: int
    fidelity: str
    noise: float
    picture: str
    status: str
    iterations: int
    gap: float


def operator(
    name: str, size: int, level: float, dtype: str, rng: np.random.Generator
) -> ops.Operator:
    """Gaussian blurs of width 1 to 2, masks that keep 20 to 60%, and gains over 1 to 3 decades."""
    shape = size, size
    if name == "mask":
        return ops.Mask(
            rng.permutation(size**2).reshape(shape) < (0.2 + 0.4 * round(level)) * size**2
        )
    if name == "smooth gains":
        field = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), size / 6)
        return ops.Diagonal(
            (10 ** ((1 + 2 * level) * (field - field.max()) / np.ptp(field))).astype(dtype)
        )
    taps = np.exp(-((np.arange(-6, 7) / (1 + level)) ** 2) / 2)
    kernel = (np.outer(taps, taps) / taps.sum() ** 2).astype(dtype)
    return ops.Convolution(kernel, shape, mode="circular" if name == "blur" else "same")


def solve_all(size: int, kind: tuple[str, int, str]) -> list[Result]:
    """Solve the problems that share a compiled solver. `Ball` gets the true size of the noise."""
    jax.config.update("jax_enable_x64", True)
    (name, bits, fidelity), results = kind, []
    for (i, picture), noise in itertools.product(enumerate(PICTURES), NOISES):
        rng, dtype = np.random.default_rng(i), f"float{bits}"
        A = operator(name, size, i / (len(PICTURES) - 1), dtype, rng)
        x = skimage.transform.resize(getattr(skimage.data, picture)(), (size, size))
        error = noise * rng.standard_normal(A.out_shape)
        mu = max(noise, LEAST_NOISE) / (10 if "blur" in name else 1)
        charge = admjax.Ball(np.linalg.norm(error)) if fidelity == "Ball" else admjax.Squares(mu)
        with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
            sol = admjax.solve(A, np.asarray(A @ x + error, dtype), admjax.TV(), charge)
        status = admjax.Status(int(sol.status)).description
        results.append(Result(*kind, noise, picture, status, int(sol.iterations), float(sol.gap)))
    return results


def _summary(results: list[Result]) -> tuple[int, int, str, int]:
    done = sum(result.status == "converged" for result in results)
    steps = int(np.median([result.iterations for result in results]))
    return len(results), done, f"{done / len(results):.1%}", steps


def main() -> None:
    """Print each problem that did not converge, and a table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64, help="the side of the pictures")
    size, results = parser.parse_args().size, []
    kinds = itertools.product(OPERATORS, (32, 64), ("Squares", "Ball"))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for some in pool.map(functools.partial(solve_all, size), kinds):
            results += some
            print(*(f"{r}\n" for r in some if r.status != "converged"), sep="", end="", flush=True)
    groups = itertools.groupby(results, lambda result: result[:2])
    rows = [(*key, *_summary(list(group))) for key, group in groups]
    header = "operator", "bits", "problems", "converged", "share", "median iterations"
    table(header, [*rows, ("all", "both", *_summary(results))])


if __name__ == "__main__":
    main()
