"""NMSE by layer of learned ADM and its baselines, across noise levels and condition numbers.

Run it as `python -m benchmarks.learned`. It prints tables, and saves a plot in benchmarks/results.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admjax
from admjax import learned
from benchmarks import learned_baselines as baselines

RESULTS = Path(__file__).parent / "results"
ROWS, COLUMNS, DENSITY = 250, 500, 0.1
LAYERS, BATCH, TEST_SIGNALS, FISTA_SIGNALS = 16, 32, 1000, 256
STEPS, QUICK_STEPS = 2000, 100


class Setting(NamedTuple):
    """`snr` is in dB, or inf for no noise. A `condition` of None leaves A Gaussian."""

    name: str
    snr: float
    condition: float | None = None


SETTINGS = [
    Setting("noiseless", np.inf),
    Setting("40 dB", 40),
    Setting("20 dB", 20),
    Setting("40 dB, κ = 30", 40, 30),
    Setting("40 dB, κ = 300", 40, 300),
]
LINE_STYLES = [":", ":", "-.", "-.", "--", "-", "k:"]
Curves = dict[str, np.ndarray]


def make_matrix(condition: float | None) -> Array:
    """A Gaussian matrix, with geometric singular values if asked, and then with unit columns."""
    A = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))
    if condition is not None:
        U, _, Vt = np.linalg.svd(A, full_matrices=False)
        A = U * np.geomspace(1, 1 / condition, ROWS) @ Vt
    return jnp.asarray(A / np.linalg.norm(A, axis=0), jnp.float32)


@functools.partial(jax.jit, static_argnums=2)
def draw(
    A: Array, snr: float, count: int, key: Array, density: float = DENSITY, signs: bool = False
) -> tuple[Array, Array]:
    """Bernoulli–Gaussian signals or their `signs`, and their measurements with white noise."""
    support, values, noise = jax.random.split(key, 3)
    shape = (count, COLUMNS)
    x = jax.random.bernoulli(support, density, shape) * jax.random.normal(values, shape)
    x = jnp.where(signs, jnp.sign(x), x)
    sigma = (density * COLUMNS / ROWS) ** 0.5 * 10 ** (-snr / 20)
    return x @ A.T + sigma * jax.random.normal(noise, (count, ROWS)), x


def compare(setting: Setting, steps: int) -> Curves:
    """Train each method on the same batches, and return its NMSE by layer on unseen signals."""
    A, snr = make_matrix(setting.condition), float(setting.snr)
    train_key, test_key = jax.random.split(jax.random.key(0))
    sample = functools.partial(draw, A, snr, BATCH)
    b, x = draw(A, snr, TEST_SIGNALS, test_key)

    b_tune, x_tune = draw(A, snr, FISTA_SIGNALS, train_key)
    mu = baselines.tune_fista(A, b_tune, x_tune, LAYERS)
    train = functools.partial(baselines.train_lista, A, sample, LAYERS, steps, train_key)
    untrained = learned.init(A, LAYERS)
    trained, _ = learned.fit(untrained, A, sample, steps=steps, key=train_key, progress=False)
    outputs = {
        "FISTA": baselines.fista(A, b, mu, LAYERS),
        "DADM": admjax.unroll(A, b, admjax.L1(), admjax.Exact(), admjax.DADM(), LAYERS),
        "LISTA": baselines.lista(train(learn_matrix=True), A, b),
        "ALISTA": baselines.lista(train(learn_matrix=False), A, b),
        "untrained ADM": learned.apply(untrained, A, b),
        "learned ADM": learned.apply(trained, A, b),
    }
    curves = {name: np.asarray(learned.nmse_db(xs, x)) for name, xs in outputs.items()}
    return curves | {"true support": np.full(LAYERS, learned.nmse_db(baselines.oracle(A, b, x), x))}


def table(corner: str, columns: list[str], rows: dict[str, list[float]]) -> str:
    """Lay out figures in Markdown."""
    lines = [[corner, *columns], ["---"] + ["---:"] * len(columns)]
    lines += [[name, *(f"{value:.1f}" for value in values)] for name, values in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot(results: dict[str, Curves], path: Path) -> None:
    """Draw NMSE against the layer, with a panel for each setting and one for the legend."""
    from matplotlib.figure import Figure

    columns = min(3, len(results) + 1)
    rows = len(results) // columns + 1
    figure = Figure(figsize=(3 * columns, 2.5 * rows), layout="constrained")
    panels = figure.subplots(rows, columns).ravel()
    for panel, (title, curves) in zip(panels, results.items(), strict=False):
        for (name, curve), style in zip(curves.items(), LINE_STYLES, strict=True):
            panel.plot(np.arange(1, LAYERS + 1), curve, style, label=name)
        panel.set(title=title, xlabel="layer", ylabel="NMSE (dB)", xticks=[1, 4, 8, 12, 16])
    for panel in panels[len(results) :]:
        panel.axis("off")
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one setting, briefly trained")
    parser.add_argument("--steps", type=int, help=f"training steps a method (default {STEPS})")
    options = parser.parse_args()
    steps = options.steps or (QUICK_STEPS if options.quick else STEPS)

    start, results = time.perf_counter(), {}
    for setting in SETTINGS[1:2] if options.quick else SETTINGS:
        results[setting.name] = curves = compare(setting, steps)
        layers = [str(layer) for layer in range(1, LAYERS + 1)]
        print(f"NMSE in dB by layer: {setting.name}\n")
        print(table("method", layers, {k: list(v) for k, v in curves.items()}), "\n", flush=True)

    last = {name: [found[name][-1] for found in results.values()] for name in curves}
    print(f"NMSE in dB at layer {LAYERS}, after {steps} steps of {BATCH} signals\n")
    print(table("method", list(results), last))
    RESULTS.mkdir(exist_ok=True)
    plot(results, path := RESULTS / "learned.png")
    print(f"\nTook {time.perf_counter() - start:.0f} s, with JAX {jax.__version__}. Saved {path}.")


if __name__ == "__main__":
    main()
