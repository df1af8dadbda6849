"""Recover an ECG and a photograph from a fraction of their measurements: `python -m admjax`."""

import argparse
import importlib.util
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import pywt
from jax import Array

import admjax
from admjax import operators as ops

# The measurements carry white noise of this relative size, and the solver is told so.
NOISE = 0.005
# There are this many measurements for each sample of the signal.
SHARE = 0.25


class Recovery(NamedTuple):
    """A signal, the plain inverse of its measurements, and what admjax makes of them."""

    title: str
    truth: np.ndarray
    before: Array
    after: Array


def low_frequencies_first(shape: tuple[int, ...], share: float) -> np.ndarray:
    """Choose `share` of the cosine coefficients at random, the low frequencies most often."""
    frequency = np.linalg.norm(np.indices(shape), axis=0)
    priority = np.random.default_rng(0).random(shape) * (1 + frequency)
    return priority <= np.quantile(priority, share)


def recover(
    name: str, signal: np.ndarray, prior: admjax.Regularizer, method: admjax.Method
) -> Recovery:
    """Measure a share of `signal`, find the simplest x that fits, and report."""
    truth = signal.astype(np.float32)
    A = ops.Mask(low_frequencies_first(truth.shape, SHARE)) @ ops.DCT(truth.shape)
    clean = np.asarray(A @ truth)
    noise = np.random.default_rng(1).standard_normal(clean.shape, np.float32)
    delta = NOISE * np.linalg.norm(clean)
    b = clean + noise * (delta / np.linalg.norm(noise))

    started = time.perf_counter()
    solver = jax.jit(admjax.solve).lower(A, b, prior, admjax.Ball(delta), method=method).compile()
    compiled = time.perf_counter()
    solution = jax.block_until_ready(solver(A, b, prior, admjax.Ball(delta), method=method))
    solved = time.perf_counter()

    title = f"{name} ({'×'.join(map(str, truth.shape))}) from {SHARE:.0%} of its measurements"
    before = A.H @ b
    errors = [np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (solution.x, before)]
    print(title)
    print(f"  status      {admjax.Status(int(solution.status)).description}")
    print(f"  gap         {solution.gap:.1e}")
    print(f"  iterations  {solution.iterations}")
    print(f"  error       {errors[0]:.1%} (least squares: {errors[1]:.1%})")
    print(
        f"  time        {compiled - started:.2f} s to compile, {solved - compiled:.3f} s to solve"
    )
    return Recovery(title, truth, before, solution.x)


def save_picture(recoveries: list[Recovery], path: str) -> None:
    """Draw each signal beside its two recoveries."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6), layout="constrained")
    rows: Any = figure.subfigures(
        len(recoveries), height_ratios=[r.truth.ndim + 1 for r in recoveries]
    )
    for row, (title, truth, before, after) in zip(rows, recoveries, strict=True):
        row.suptitle(title)
        panels = {"original": truth, "before: least squares": before, "after: admjax": after}
        for axes, (label, x) in zip(row.subplots(1, 3, sharey=True), panels.items(), strict=True):
            axes.set_title(label, fontsize=10)
            if truth.ndim == 1:
                axes.plot(x, linewidth=0.8)
                axes.set(xlabel="sample", ylabel="amplitude" if x is truth else None)
            else:
                axes.imshow(x, cmap="gray", vmin=truth.min(), vmax=truth.max())
                axes.set_axis_off()
    figure.savefig(path, dpi=100)
    print(f"Saved {path}")


def main(arguments: list[str] | None = None) -> None:
    """Run the demo."""
    parser = argparse.ArgumentParser(prog="python -m admjax", description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="save a before-and-after picture")
    parser.add_argument("--tuned-for", choices=["cpu", "gpu", "tpu"], help="use that device's plan")
    options = parser.parse_args(arguments)
    path, method = options.plot, admjax.Accelerated(tuned_for=options.tuned_for)
    if path and importlib.util.find_spec("matplotlib") is None:
        parser.error("--plot needs matplotlib: pip install matplotlib")
    recoveries = [
        recover("ECG", pywt.data.ecg(), admjax.L1(basis=ops.Wavelet(1024, "sym6", 4)), method),
        recover("Camera", pywt.data.camera(), admjax.TV(), method),
    ]
    if path:
        try:
            save_picture(recoveries, path)
        except (OSError, ValueError) as error:
            parser.error(f"cannot save {path}: {error}")


if __name__ == "__main__":
    main()
