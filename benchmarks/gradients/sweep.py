"""Hold 32-bit derivatives to central differences of tight 64-bit solves, on the sweep."""

import functools
import itertools
import multiprocessing
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import admjax
from admjax import operators as ops
from benchmarks.sweep.check import KINDS, TOL, draw
from benchmarks.sweep.trial import FIDELITIES, Kind, Trial
from benchmarks.timing import table

# The parameter moves by this share of itself, and b by as much of the residual.
STEP = 1e-3
# Away from a kink, differences on either side and from a point nearby agree to this.
SMOOTH = 1e-2
RIGHT = 0.03
# A kind whose problems are nearly all at kinks is left after so many draws for each one wanted.
DRAWS = 3
# The derivative's constants were chosen on lower seeds.
FIRST_SEED = 1000


class Reference(NamedTuple):
    """x moves by `dx` as b moves by `db`, and the parameter by itself.

    `clear` says that there is also no kink within `tol` of b, relative to its spread. A solve may
    not be able to tell which side of a nearer one it is on.
    """

    seed: int
    db: np.ndarray
    dx: np.ndarray
    clear: bool


class Result(NamedTuple):
    """The relative errors of the two modes."""

    kind: Kind
    seed: int
    clear: bool
    converged: bool
    forward: float
    reverse: float


def reference(trial: Trial, seed: int) -> Reference | None:
    """Central differences, or None at a kink, if x is not unique, or if it does not move."""
    A, b, rng = trial.A, trial.b * np.float64(1), np.random.default_rng(seed)
    if isinstance(A, ops.Operator) and (A.factorized or not A.trusted):  # These hold 32 bits.
        A = ops.Identity(A.out_shape) @ ops.as_operator(trial.matrix) @ ops.Identity(A.in_shape)

    def solve(t: float, db: Any, init: Any = None) -> np.ndarray:
        fidelity = FIDELITIES[trial.model](trial.parameter * (1 + t))
        sol = admjax.solve(A, b + db, trial.regularizer, fidelity, tol=1e-11, init=init)
        return np.asarray(sol.x) * (1 if sol.gap < 1e-8 else np.nan)

    def difference(t: float, db: np.ndarray) -> np.ndarray | None:
        ahead, behind = solve(t, db, x) - x, x - solve(-t, -db, x)
        if not np.linalg.norm(ahead - behind) < SMOOTH * np.linalg.norm(ahead):
            return None
        aside = rng.permutation(db.ravel()).reshape(db.shape)
        again = solve(t, aside + db, x * rng.normal(1, 1, x.shape)) - solve(0, aside, x)
        additive = np.linalg.norm(ahead - again) < SMOOTH * np.linalg.norm(ahead)
        return (ahead + behind) / 2 if additive else None

    if np.isnan(x := solve(0, 0)).any():
        return None
    spread, residual = np.linalg.norm(b - b.mean()), b.ravel() - trial.matrix @ x.ravel()
    if trial.model == "bpdn" and np.linalg.norm(residual) < (1 - SMOOTH) * trial.parameter:
        return None  # Every x nearby that costs nothing is an answer too.
    size = np.linalg.norm(residual) if trial.model in ("lasso", "bpdn") else spread
    db = rng.standard_normal(b.shape)
    db /= np.linalg.norm(db)
    if (dx := difference(STEP, STEP * size * db)) is None:
        return None
    clear = STEP * size >= TOL[32] * spread or difference(0, TOL[32] * spread * db) is not None
    return Reference(seed, (size * db).astype(trial.b.dtype), dx / STEP, clear)


def references(count: int, kind: Kind) -> Iterator[Reference]:
    """Draw problems of this kind until `count` are clear of kinks, if the draws allow."""
    for seed in range(FIRST_SEED, FIRST_SEED + DRAWS * count):
        if count and (found := reference(draw(kind, seed)[0], seed)):
            count -= found.clear
            yield found


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(model: str, fixed: Any, point: Any, direction: Any, c: Any) -> Any:
    A, regularizer, options = fixed

    def solve(b: Any, parameter: Any) -> Any:
        sol = admjax.solve(A, b, regularizer, FIDELITIES[model](parameter), **options)
        return sol.x, sol.converged

    _, push, converged = jax.linearize(solve, *point, has_aux=True)
    return converged, push(*direction), jax.linear_transpose(push, *point)(c)


def check(kind: Kind, right: Reference) -> Result:
    """Push the direction forward, and pull back the gradient of a random linear loss.

    That loss's slope may be near zero by chance, so its error is relative to its typical size too.
    """
    trial, rng = draw(kind, right.seed)[0], np.random.default_rng([1, right.seed])
    parameter = trial.b.real.dtype.type(trial.parameter)
    c = rng.standard_normal(right.dx.shape)
    c = c.astype(trial.b.dtype if np.iscomplexobj(right.dx) else parameter.dtype)
    fixed = ops.as_operator(trial.A), trial.regularizer, trial.options
    found = _derivatives(kind.model, fixed, (trial.b, parameter), (right.db, parameter), c)
    converged, dx, (of_b, of_parameter) = jax.device_get(found)
    slope, size = np.sum(c * right.dx).real, np.linalg.norm(right.dx)
    miss = abs(np.sum(of_b * right.db).real + of_parameter * parameter - slope)
    errors = np.linalg.norm(dx - right.dx) / size, miss / max(abs(slope), size)
    return Result(kind, right.seed, right.clear, bool(converged), *map(float, errors))


def check_all(count: int, kind: Kind) -> list[Result]:
    """Check problems of one kind, in a process that may be new."""
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
        results = [check(kind, right) for right in references(count, kind)]
    jax.clear_caches()
    return results


def report(results: list[Result]) -> None:
    """Print, for the solves that converged, the shares that are right and the count of NaNs."""
    rows = []
    for family in *dict.fromkeys(result.kind.family for result in results), "all":
        some = [result for result in results if family in (result.kind.family, "all")]
        errors = np.array([(r.forward, r.reverse) for r in some if r.converged])
        shares = (f"{share:.1%}" for share in np.mean(errors <= RIGHT, 0))
        rows.append((family, len(some), len(errors), *shares, np.isnan(errors).any(1).sum()))
    table(("family", "problems", "converged", "forward right", "reverse right", "NaN"), rows)


def main(count: int = 27) -> None:
    """Check every kind: the problems that are clear of kinks, then those with one within `tol`."""
    with_intercept = "regression", "raw", "robust", "sums"
    kinds = [kind for kind in KINDS if kind.bits == 32 and kind.family not in with_intercept]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        each = pool.map(functools.partial(check_all, count), kinds)
        results = [*itertools.chain(*tqdm(each, total=len(kinds), disable=None))]
    for result in results:
        if result.converged and not np.max([result.forward, result.reverse]) <= RIGHT:
            print(result)
    for clear in True, False:
        report([result for result in results if result.clear == clear])
