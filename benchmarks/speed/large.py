"""One large lasso: dense, sparse, along a path, and in groups."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

import admjax
from benchmarks.speed import specialists
from benchmarks.speed.lasso import OURS, Lasso, fastest, noisy, problems
from benchmarks.speed.lasso_peers import GROUP_PEERS, PATH_PEERS, PEERS
from benchmarks.speed.plot import Ratios
from benchmarks.timing import table

# mu as a share of ‖A*b‖∞, above which x = 0.
SHARES = 0.5, 1e-1, 1e-2, 1e-3, 1e-4
# A peer is given up once it has taken this many times as long as admjax, and this many seconds.
PATIENCE, LEAST_PATIENCE = 1.5, 2.0
GROUP_SIZE = 5
# adelie's tolerance bounds a squared change, so it needs smaller ones.
ADELIE_TOLERANCES = [10.0**-power for power in range(4, 18)]
HEADER = "mu/max", "fastest peer", "its s", *OURS, "ratio"


def _race(A: Any, b: np.ndarray, share: float) -> tuple[Any, ...]:
    mu = share * np.abs(b @ A).max(1)
    lasso = Lasso(admjax.lasso, A, b[0], mu[0])
    peers = {name: peer for name, peer in PEERS.items() if "Gram" not in name}
    ours = lasso.ours()
    limit = max(PATIENCE * ours[0], LEAST_PATIENCE)
    peer, name, _ = fastest(peers, (A, b, mu), lasso.accurate, limit)
    return share, name, peer, *ours, peer / ours[0]


def single() -> Ratios:
    """A 1000×5000 Gaussian matrix."""
    rows = [
        (nonzeros, *_race(*problems(1000, 5000, 1, nonzeros)[::2], share))
        for nonzeros, share in itertools.product((0.02, 0.1), SHARES)
    ]
    table(("nonzeros", *HEADER), rows)
    return {"One dense lasso, against the three": [row[-1] for row in rows]}


def sparse() -> Ratios:
    """A 5,000×40,000 matrix with 0.3% of its entries, held by columns, and 1% nonzeros in x."""
    rng, shape = np.random.default_rng(0), (5000, 40_000)
    A = scipy.sparse.random(*shape, 0.003, "csc", random_state=rng, data_rvs=rng.standard_normal)
    x = rng.standard_normal((1, shape[1])) * (rng.random(shape[1]) < 0.01)
    b = noisy(x @ A.T, rng)
    rows = [_race(A, b, share) for share in SHARES[:-1]]
    table(HEADER, rows)
    return {"A sparse matrix, against the three": [row[-1] for row in rows]}


def _paths(name: str, settings: list[tuple[Lasso, Any, tuple[Any, ...]]]) -> Ratios:
    rows = []
    for lasso, peers, data in settings:
        ours, mus = lasso.ours(), lasso.data[2]
        peer, best, _ = fastest(peers, data, lasso.accurate)
        own = (*lasso.data, lasso.size), ADELIE_TOLERANCES, lasso.accurate
        theirs = peer, specialists.fastest("adelie_path", *own)
        rows.append(
            (len(mus), mus[-1] / mus[0], best, *theirs, *ours, *(t / ours[0] for t in theirs))
        )
    table(("values", "down to", "fastest", "its s", "adelie s", *OURS, "ratio", "to adelie"), rows)
    names = {"the three": -2, "adelie": -1}
    return {f"{name}, against {peer}": [row[i] for row in rows] for peer, i in names.items()}


def path() -> Ratios:
    """Values of mu on the dense matrix, with 2% nonzeros, falling geometrically from ‖A*b‖∞."""
    (A, _, (b,)), settings = problems(1000, 5000, 1, 0.02), []
    for count, last in (40, 1e-2), (50, 1e-3), (100, 1e-3):
        mus = np.abs(b @ A).max() * np.geomspace(1, last, count)
        settings.append((Lasso(admjax.lasso_path, A, b, mus), PATH_PEERS, (A, b, mus)))
    return _paths("A path", settings)


def groups() -> Ratios:
    """The same for groups of five, of which 2% are not zero."""
    (A, _, _), rng = problems(1000, 5000, 1), np.random.default_rng(1)
    labels = np.arange(A.shape[1]) // GROUP_SIZE
    b = noisy(A @ (rng.standard_normal(len(labels)) * (rng.random(1000) < 0.02)[labels]), rng)
    mus = np.sqrt(np.bincount(labels, (b @ A) ** 2).max()) * np.geomspace(1, 1e-2, 50)

    def solver(A: Any, b: Any, mus: Any, **options: Any) -> admjax.Solution:
        return admjax.solve(A, b, admjax.GroupL2(groups=labels), admjax.Squares(mus), **options)

    setting = Lasso(solver, A, b, mus, GROUP_SIZE), GROUP_PEERS, (A, b, mus, GROUP_SIZE)
    return _paths("A group path", [setting])
