"""Adaptive layers: untrained against the Bayes limits, and trained against the usual layers.

Run it as `python -m benchmarks.adaptive`, or name the parts.
"""

import functools

import jax

from admjax import learned
from admjax import operators as ops
from benchmarks.learned import BATCH, LAYERS, STEPS, draw, make_matrix
from benchmarks.timing import chosen, table

DENSITIES = 0.05, 0.1, 0.15
# NMSE in dB by state evolution, for half as many Gaussian measurements, at each SNR and density.
BAYES_LIMITS = {20: (-27.8, -23.8, -20.8), 30: (-38.8, -35.0, -32.4), 40: (-49.2, -45.6, -43.1)}
# The SNR, the condition number, and whether the nonzeros are ±1.
TRAINED = {
    "±1, 20 dB": (20.0, None, True),
    "±1, 40 dB": (40.0, None, True),
    "κ = 300, 40 dB": (40.0, 300, False),
}
TEST_SIGNALS = 2000
TRAIN_KEY, TEST_KEY = jax.random.split(jax.random.key(0))


def error(params: dict, A: ops.Operator, b: jax.Array, x: jax.Array) -> float:
    """The NMSE of the last layer."""
    return float(learned.nmse_db(learned.apply(params, A, b)[-1], x))


def limits() -> None:
    """One set of untrained parameters, at three densities and three noise levels."""
    matrix = make_matrix(None)
    A, params, rows = ops.factorize(matrix), learned.init(matrix, LAYERS, adaptive=True), []
    for snr, best in BAYES_LIMITS.items():
        data = (draw(matrix, float(snr), TEST_SIGNALS, TEST_KEY, p) for p in DENSITIES)
        errors = (error(params, A, *pair) for pair in data)
        rows.append((f"{snr} dB", *(f"{e:.2f} ({b})" for e, b in zip(errors, best, strict=True))))
    table(("SNR", *(f"p = {p}" for p in DENSITIES)), rows)


def trained() -> None:
    """Both kinds of layer, trained on the same batches with the defaults of `fit`."""
    rows = []
    for name, (snr, condition, signs) in TRAINED.items():
        matrix, row = make_matrix(condition), [name]
        A, test = ops.factorize(matrix), draw(matrix, snr, TEST_SIGNALS, TEST_KEY, signs=signs)
        sample = functools.partial(draw, matrix, snr, BATCH, signs=signs)
        for adaptive in False, True:
            start = learned.init(A, LAYERS, adaptive=adaptive)
            params, _ = learned.fit(start, A, sample, steps=STEPS, key=TRAIN_KEY, progress=False)
            row += [f"{error(p, A, *test):.1f}" for p in (start, params)]
        rows.append(row)
    table(("setting", "usual", "usual, trained", "adaptive", "adaptive, trained"), rows)


if __name__ == "__main__":
    parts = {"limits": limits, "trained": trained}
    for part in chosen(__doc__, parts):
        parts[part]()
