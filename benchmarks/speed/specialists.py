"""adelie and SPAMS, in a process of their own, since adelie needs NumPy 1.26.

`SPECIALISTS_PYTHON` names the interpreter that has them. It runs this file, which therefore imports
nothing of admjax, and times each call on its own side.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

# Each setting that is accurate is repeated for this many seconds.
BUDGET = 1.0


def adelie_path(A: np.ndarray, b: np.ndarray, mus: np.ndarray, size: int, tol: float) -> np.ndarray:
    """The path for consecutive groups of one `size`, which is 1 for the lasso."""
    import adelie

    groups = np.arange(0, A.shape[1], size)
    state = adelie.grpnet(
        np.asfortranarray(A),
        adelie.glm.gaussian(b),
        groups=groups,
        penalty=np.ones(len(groups)),
        lmda_path=mus / len(A),
        intercept=False,
        early_exit=False,
        tol=float(tol),
        max_iters=10**7,
        progress_bar=False,
    )
    return state.betas.toarray()


def spams_lasso(A: np.ndarray, b: np.ndarray, mu: np.ndarray, tol: float) -> np.ndarray:
    """LARS is exact, and has no use for `tol`. It takes one mu, so each b is divided by its own."""
    import spams

    signals = np.asfortranarray((b / mu[:, None]).T)
    return spams.lasso(signals, np.asfortranarray(A), lambda1=1.0, mode=2).toarray().T * mu[:, None]


def spams_pursuit(A: np.ndarray, b: np.ndarray, tol: float) -> np.ndarray:
    """LARS, down to a residual of `tol` times each b."""
    import spams

    sizes = np.linalg.norm(b, axis=1, keepdims=True)
    signals = np.asfortranarray((b / sizes).T)
    return spams.lasso(signals, np.asfortranarray(A), lambda1=tol**2, mode=1).toarray().T * sizes


def fastest(
    name: str, data: tuple, tolerances: list[float], accurate: Callable[..., bool]
) -> float:
    """The seconds of the function `name` at its loosest `accurate` tolerance, or NaN if absent."""
    if not (python := os.environ.get("SPECIALISTS_PYTHON")):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), *data)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([python, "-P", __file__, name, folder], **pipes) as worker:

            def ask(tol: float, budget: float) -> float:
                print(json.dumps([tol, budget]), file=worker.stdin, flush=True)
                return float(worker.stdout.readline())

            for tol in tolerances:
                seconds = ask(tol, 0)
                if accurate(np.load(Path(folder, "x.npy"))):
                    return min(seconds, ask(tol, BUDGET))
    return np.inf


def _serve(name: str, folder: str) -> None:
    data = [a[()] for a in np.load(Path(folder, "data.npz")).values()]
    for line in sys.stdin:
        (tol, budget), times = json.loads(line), []
        while sum(times) <= budget:
            started = time.perf_counter()
            x = globals()[name](*data, tol)
            times.append(time.perf_counter() - started)
        np.save(Path(folder, "x.npy"), x)
        print(min(times), flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
