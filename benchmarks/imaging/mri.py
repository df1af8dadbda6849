"""Reconstruct an undersampled multi-coil scan at its own size, with admjax and with BART.

Run it as `python -m benchmarks.imaging.mri --data PATH`, with `bart` installed. PATH is a .npy file
of centred k-space, of shape (coils, rows, columns) and zero where not sampled, or a folder that
holds it as brain_kspace.npy. The settings suit data/cartesian_ksp.npy of
github.com/mikgroup/sigpy-mri-tutorial. The race with SigPy is `benchmarks.imaging mri`.
"""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pywt
import sigpy
import sigpy.mri
from matplotlib.figure import Figure

import admjax
from admjax import operators as ops
from benchmarks.imaging.scan import LEVELS, TV_MU, WAVELET, WAVELET_MU, load, sense, zero_filled
from benchmarks.race import Goal, Race
from benchmarks.timing import best_time, table

GOALS = [Goal(1e-4, 1.25, 23, 20)]


def wavelet_race(path: Path, dtype: str) -> Race:
    """Against SigPy's FISTA, which is spared its search for a step: the maps make ‖A‖ ≤ 1."""
    kspace, maps = load(path, dtype)
    shape = maps.shape[1:]
    A = sigpy.mri.linop.Sense(maps, weights=np.any(kspace != 0, axis=0).astype(dtype))
    shrinkage = _WaveletShrinkage(shape)

    def peer(step: float, count: int) -> np.ndarray:
        return sigpy.app.LinearLeastSquares(
            A, kspace, proxg=shrinkage, alpha=step, max_iter=count, show_pbar=False
        ).run()

    def objective(x: np.ndarray) -> float:
        return np.abs(_decompose(x)).sum() + np.linalg.norm(A(x) - kspace) ** 2 / (2 * WAVELET_MU)

    regularizer = admjax.L1(basis=ops.Wavelet(shape, WAVELET, LEVELS))
    problem = *sense(kspace, maps), regularizer, admjax.Squares(WAVELET_MU)
    return Race(problem, "SigPy", peer, GOALS, objective)


class _WaveletShrinkage(sigpy.prox.Prox):
    """SigPy's own wavelet pads with zeros. That is not unitary, so its shrinkage is not a prox."""

    def _prox(self, alpha: float, input: np.ndarray) -> np.ndarray:
        return _reconstruct(sigpy.soft_thresh(alpha * WAVELET_MU, _decompose(input)))


def _decompose(x: np.ndarray, levels: int = LEVELS) -> np.ndarray:
    """PyWavelets' steps, with the last of an odd number of samples kept in the approximation."""
    for axis, n in enumerate(x.shape):
        paired, last = np.split(x, [n - n % 2], axis)
        low, high = pywt.dwt(paired, WAVELET, "periodization", axis)
        x = np.concatenate([low, last, high], axis)
    if levels > 1:
        x[_corner(x)] = _decompose(x[_corner(x)], levels - 1)
    return x


def _reconstruct(x: np.ndarray, levels: int = LEVELS) -> np.ndarray:
    if levels > 1:
        x[_corner(x)] = _reconstruct(x[_corner(x)], levels - 1)
    for axis, n in enumerate(x.shape):
        low, last, high = np.split(x, [n // 2, (n + 1) // 2], axis)
        x = np.concatenate([pywt.idwt(low, high, WAVELET, "periodization", axis), last], axis)
    return x


def _corner(x: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice((n + 1) // 2) for n in x.shape)


def bart(kspace: np.ndarray, maps: np.ndarray, count: int) -> tuple[float, np.ndarray]:
    """The seconds that `bart pics` reports for this many steps of FISTA, and its image."""
    with tempfile.TemporaryDirectory() as folder:
        for name, data in ("kspace", kspace), ("maps", maps):
            coils, rows, columns = data.shape
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{columns} {rows} 1 {coils}\n")
            data.astype(np.complex64).tofile(Path(folder, f"{name}.cfl"))
        command = f"bart pics -n -w 1 -s 1 -i {count} -R W:3:0:{WAVELET_MU} kspace maps image"
        done = subprocess.run(
            command.split(), cwd=folder, capture_output=True, text=True, check=True
        )
        image = np.fromfile(Path(folder, "image.cfl"), np.complex64).reshape(maps.shape[1:])
    return float(re.findall(r"Total Time: ([\d.]+)", done.stdout + done.stderr)[0]), image


def bart_row(race: Race, kspace: np.ndarray, maps: np.ndarray) -> tuple[tuple, np.ndarray]:
    """BART's wavelet, and so its objective, is its own.

    It stops as near to its own last image as SigPy is to the optimum at the race's accuracy.
    """

    def distance(x: np.ndarray, limit: np.ndarray) -> float:
        return float(np.linalg.norm(x - limit) / np.linalg.norm(limit))

    (goal,) = race.goals
    solution, limit = admjax.solve(*race.problem, tol=goal.accuracy), bart(kspace, maps, 300)[1]
    near = distance(race.peer(goal.step, goal.peer_guess), solution.x)
    count = next(n for n in range(10, 300) if distance(bart(kspace, maps, n)[1], limit) <= near)
    theirs = min(bart(kspace, maps, count)[0] for _ in range(5))
    ours = best_time(lambda: admjax.solve(*race.problem, tol=goal.accuracy), 3.0)
    return (near, theirs, count, ours, theirs / ours, distance(abs(limit), abs(solution.x))), limit


def draw(images: dict[str, np.ndarray], path: Path) -> None:
    """Save the magnitudes side by side, on one grey scale."""
    figure = Figure(figsize=(3 * len(images), 4.4), layout="constrained")
    white = max(np.percentile(np.abs(image), 99.5) for image in images.values())
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(np.abs(image), cmap="gray", vmin=0, vmax=white, origin="lower")
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print the times of BART and of admjax, both in 32-bit, and save the pictures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the k-space, or its folder")
    parser.add_argument("--picture", type=Path, default=Path("mri.png"), help="where to save it")
    args = parser.parse_args()
    (kspace, maps), race = load(args.data, "float32"), wavelet_race(args.data, "float32")
    row, limit = bart_row(race, kspace, maps)
    table(
        ("distance", "BART, s", "iterations", "certified, s", "ratio", "magnitudes differ by"),
        [row],
    )
    images = {
        "zero-filled": zero_filled(kspace),
        "BART's wavelets": limit,
        "wavelets": admjax.solve(*race.problem).x,
        "total variation": admjax.solve(*sense(kspace, maps), admjax.TV(), admjax.Squares(TV_MU)).x,
    }
    draw(images, args.picture)
    print(f"\nSaved {args.picture}")


if __name__ == "__main__":
    main()
