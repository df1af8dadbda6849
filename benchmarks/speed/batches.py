"""256 problems on one 250×500 Gaussian matrix."""

import functools
from typing import Any

import numpy as np

import admjax
from benchmarks import spgl1_peer
from benchmarks.speed import specialists
from benchmarks.speed.lasso import OURS, Lasso, fastest, problems
from benchmarks.speed.lasso_peers import PEERS, fista
from benchmarks.speed.plot import Ratios
from benchmarks.timing import TOLERANCES, best_time, cheapest, geometric_mean, table, timed

# mu as a share of ‖A*b‖∞, above which x = 0.
SHARES = 1e-1, 1e-2, 1e-3, 1e-4
# The members on which the fastest peer is chosen, and on which spgl1 is timed.
SAMPLE, PURSUIT_SAMPLE = 8, 32


def lassos() -> Ratios:
    """Lassos, with 10% nonzeros."""
    (A, _, b), rows, few = problems(250, 500, 256), [], slice(SAMPLE)
    for share in SHARES:
        mu = share * np.abs(b @ A).max(1)
        lasso = Lasso(admjax.lasso, A, b, mu)
        sample = A, b[few], mu[few]
        _, name, tol = fastest(PEERS, sample, functools.partial(lasso.accurate, members=few))
        tighter = TOLERANCES[TOLERANCES.index(tol) :]
        peer, _ = cheapest(functools.partial(PEERS[name], A, b, mu), tighter, lasso.accurate, 1)
        ours, lars = (
            lasso.ours(),
            specialists.fastest("spams_lasso", (A, b, mu), [0], lasso.accurate),
        )
        in_jax = functools.partial(fista, A, b, mu, lasso.target)
        if share == SHARES[0]:
            timed(in_jax)
        theirs = peer, lars, best_time(in_jax, 1)
        rows.append((share, name, *theirs, *ours, *(t / ours[0] for t in theirs)))
    names = "the three", "SPAMS", "FISTA"
    table(("mu/max", "fastest", *(f"{name} s" for name in names), *OURS, *names), rows)
    ratios = {name: [row[i] for row in rows] for i, name in enumerate(names, -3)}
    print("\nMeans:", ", ".join(f"{k} {geometric_mean(v):.1f}×" for k, v in ratios.items()))
    return {f"256 lassos, against {name}": values for name, values in ratios.items()}


def pursuits() -> Ratios:
    """The same without noise, by basis pursuit, to within 1e-5."""
    A, b, _ = problems(250, 500, 256)
    first, _ = timed(lambda: admjax.basis_pursuit(A, b, tol=1e-5))
    optimum = np.asarray(admjax.basis_pursuit(A, b, tol=1e-8).objective)

    def accurate(x: Any) -> bool:
        x, some = np.asarray(x), slice(len(x))
        misfit = np.linalg.norm(x @ A.T - b[some], axis=1) / np.linalg.norm(b[some], axis=1)
        return max(*misfit, *abs(np.abs(x).sum(1) / optimum[some] - 1)) <= 1e-5

    def spgl1(tol: float) -> np.ndarray:
        return np.array([spgl1_peer.solve(A, y, 0, tol) for y in b[:PURSUIT_SAMPLE]])

    theirs = {
        "spgl1": cheapest(spgl1, TOLERANCES, accurate)[0] * len(b) / PURSUIT_SAMPLE,
        "SPAMS": specialists.fastest("spams_pursuit", (A, b), TOLERANCES[7:], accurate),
    }
    ours, _ = cheapest(lambda tol: admjax.basis_pursuit(A, b, tol=tol).x, [1e-5], accurate, 1)
    narrow = functools.partial(admjax.basis_pursuit, np.float32(A), np.float32(b))
    narrow()
    row = *theirs.values(), ours, best_time(narrow), first, *(t / ours for t in theirs.values())
    table((*(f"{name} s" for name in theirs), *OURS, *theirs), [row])
    return {f"256 basis pursuits, against {name}": [t / ours] for name, t in theirs.items()}
