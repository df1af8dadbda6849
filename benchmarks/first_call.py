"""The first call in a fresh process: `python -m benchmarks.first_call [--against FOLDER]`."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pywt

import admjax
from admjax import operators as ops

ROOT = Path(__file__).parents[1]


def calls() -> dict[str, Callable[[], Any]]:
    """What a user would type, in 32-bit: a 250×500 lasso, MRI at 256², and tables of 200×30."""
    rng = np.random.default_rng(0)
    A = np.float32(rng.standard_normal((250, 500)) / 16)
    x = rng.standard_normal((32, 500)) * (rng.random((32, 500)) < 0.1)
    b = np.float32(x @ A.T + 0.01 * rng.standard_normal((32, 250)))
    picture, low = pywt.data.camera()[::2, ::2] / 255, abs(np.fft.fftfreq(256)) < 0.05
    seen = (rng.random(picture.shape) < 0.3) | np.outer(low, low)
    samples = np.complex64(np.fft.fft2(picture, norm="ortho")[seen])
    large = np.float32(rng.standard_normal((1000, 5000)) / 32)
    many, table = np.tile(b, (8, 1)), np.float32(rng.standard_normal((216, 30)))
    y = np.float32(table[:, :5].sum(1) + rng.standard_normal(216))
    return {
        "dense lasso": lambda: admjax.lasso(A, b[0], 0.03),
        "batch of 32": lambda: admjax.lasso(A, b, 0.03),
        "batch of 256": lambda: admjax.lasso(A, many, 0.03),
        "1000×5000 lasso": lambda: admjax.lasso(large, large[:, :100].sum(1), 0.03),
        "that under jit": lambda: jax.jit(admjax.lasso)(large, large[:, :100].sum(1), 0.03),
        "wavelet MRI": lambda: admjax.lasso(
            ops.Mask(seen) @ ops.DFT(seen.shape), samples, 0.01, basis=ops.Wavelet(seen.shape)
        ),
        "under jit": lambda: jax.jit(admjax.lasso)(A, b[0], 0.03),
        "under grad": lambda: jax.grad(lambda mu: admjax.lasso(A, b[0], mu).x.sum())(0.03),
        "cross-validation": lambda: admjax.lasso_cv(table[:200], y[:200], intercept=True),
        "16 tables": lambda: [admjax.lasso(table[:m], y[:m], 3.0) for m in range(200, 216)],
    }


def first_call(name: str, checkout: Path) -> float:
    """The seconds that a call takes in a new process, with the admjax of this checkout."""
    env = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-P", __file__, "--time", name]
    return float(subprocess.run(command, env=env, capture_output=True, check=True).stdout)


def main() -> None:
    """Print the shortest time of each call, taking the checkouts in turn."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout of admjax")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--time", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.time:
        call, _ = calls()[args.time], jax.devices()
        started = time.perf_counter()
        jax.block_until_ready(call())
        print(time.perf_counter() - started)
        return
    checkouts = [ROOT, *([args.against] if args.against else [])]
    for name in calls():
        rounds = [[first_call(name, folder) for folder in checkouts] for _ in range(args.rounds)]
        ours, *others = np.min(rounds, 0)
        print(f"{name}: {ours:.2f} s", *(f"against {t:.2f} s, {t / ours:.2f}×" for t in others))


if __name__ == "__main__":
    main()
