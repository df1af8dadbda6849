"""`lasso_cv` against `LassoCV`, with an intercept, 5 folds and 50 values on a 1000×5000 matrix."""

import functools
import warnings
from typing import Any

import celer
import numpy as np
from sklearn import linear_model, model_selection

import admjax
from benchmarks.speed.lasso import problems
from benchmarks.speed.lasso_peers import MAX_EPOCHS
from benchmarks.timing import TOLERANCES, best_time, cheapest, table, timed

FOLDS = 5
# The peers do not return their folds' answers. So all are judged by the errors that they report.
ACCURACY = 1e-2
# The peers' own default, and tighter.
PEER_TOLERANCES = [tol for tol in TOLERANCES if tol <= 1e-4]


class Celer(celer.LassoCV):
    """celer's `LassoCV`, without the `n_alphas` that scikit-learn no longer takes."""

    max_epochs, p0, prune = 50_000, 10, True

    def __init__(
        self, alphas: Any, cv: Any, tol: float, max_iter: int = 1000, precompute: bool = False
    ) -> None:
        options = {"tol": tol, "max_iter": max_iter, "precompute": precompute, "verbose": 0}
        super(celer.LassoCV, self).__init__(self, alphas=alphas, cv=cv, **options)


PEERS = {
    "scikit-learn": functools.partial(linear_model.LassoCV, max_iter=MAX_EPOCHS),
    "celer": Celer,
}
ours = functools.partial(admjax.lasso_cv, folds=FOLDS, intercept=True)


def main() -> None:
    """Race at two levels of noise. With more, the support nearly fills the rows at small `mu`."""
    A, (clean,), _ = problems(1000, 5000, 1, share=0.02)
    noise = np.random.default_rng(1).standard_normal(len(A)) * np.std(clean)
    print(f"The first call takes {timed(lambda: ours(A, clean + 3 + 0.01 * noise))[0]:.1f} s.")
    rows = [(f"{db} dB", *_row(A, clean + 3 + 10 ** (-db / 20) * noise)) for db in (40, 20)]
    of_peers = [f"{name}{what}" for name in PEERS for what in (" s", " at its default s", " error")]
    table(("noise", *of_peers, "admjax s", "32-bit s", "ratio"), rows)


def _row(A: np.ndarray, b: np.ndarray) -> list[float]:
    exact, narrow = ours(A, b, tol=1e-9), (np.float32(A), np.float32(b))
    folds = model_selection.PredefinedSplit(np.arange(len(b)) % FOLDS)

    def error(errors: Any) -> float:
        return float(np.max(np.abs(errors / np.asarray(exact.errors) - 1)))

    def run(peer: Any, tol: float) -> np.ndarray:
        model = peer(alphas=np.asarray(exact.mus) / len(b), cv=folds, tol=tol)
        with warnings.catch_warnings(action="ignore"):
            return model.fit(A, b).mse_path_

    row, best = [], np.inf
    for peer in (functools.partial(run, peer) for peer in PEERS.values()):
        quick, errors = timed(functools.partial(peer, PEER_TOLERANCES[0]))
        seconds, _ = cheapest(peer, PEER_TOLERANCES, lambda found: error(found) <= ACCURACY)
        row, best = [*row, seconds, quick, error(errors)], min(best, seconds)
    for data in (A, b), narrow:
        if error(ours(*data).errors) > ACCURACY:
            raise RuntimeError(f"admjax is not accurate in {data[0].dtype} at its default `tol`.")
        row.append(best_time(functools.partial(ours, *data), 3))
    return [*row, best / row[-2]]
