"""Tables as people hold them, in 64-bit NumPy, fitted with an intercept in either precision.

Any of them may have every level of a category, duplicate and constant columns, a long-tailed column
in the millions, and timestamps. Those for a robust fit have placeholders of up to 1e9 in b.
"""

import dataclasses
import itertools
import warnings
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import admjax
from benchmarks.reference import ATTEMPTS, squares
from benchmarks.sweep.trial import Kind, Trial

TALL, WIDE = (300, 24), (40, 72)
GROUP = 4
PENALTIES = "l1", "standardised", "ridge", "net", "box", "l1 in a box", "own l1", "sparse groups"
VARIANTS: list[tuple[str, str, tuple[Any, ...]]] = [
    *(("raw", "lasso", (TALL, name, "")) for name in (*PENALTIES, "refit", "own groups")),
    *(("sums", "lasso", (TALL, name, "")) for name in ("fused", "l1 and own groups")),
    *(("raw", "lasso", (WIDE, name, "")) for name in ("standardised", "net", "own l1")),
    *(("raw", "lasso", (TALL, name, "sparse")) for name in ("standardised", "ridge", "refit")),
    *(
        ("robust", model, (shape, name, "huber" * (model == "lasso")))
        for model, (shape, name) in itertools.product(
            ("lasso", "l1l1"), [(TALL, "l1"), (TALL, "standardised"), (WIDE, "standardised")]
        )
    ),
]
# The reference sees no residual beyond this many times the typical one. That leaves its answer as
# it is, and it could not resolve the rest beside a placeholder.
FAR = 1e3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnL1(admjax.Regularizer):
    """The ℓ1 norm, as a user would write it: with nothing but `value` and `prox`."""

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(x))

    def prox(self, x: jax.Array, step: Any) -> jax.Array:
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnGroups(admjax.Regularizer):
    """Likewise the sum of the norms of groups, plus a ridge. It is neither separable nor a norm."""

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.linalg.norm(x.reshape(-1, GROUP), axis=1)) + jnp.sum(x**2) / 2

    def prox(self, x: jax.Array, step: Any) -> jax.Array:
        groups = x.reshape(-1, GROUP)
        kept = jnp.maximum(1 - step / jnp.linalg.norm(groups, axis=1, keepdims=True), 0)
        return (kept * groups).ravel() / (1 + step)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Table(Trial):
    """`matrix` has centred columns and then one of ones. |x| may not exceed `bounds`.

    `unique` says whether the optimal coefficients are, as they are not among dependent columns.
    """

    fidelity: admjax.Fidelity
    means: np.ndarray
    bounds: np.ndarray
    unique: bool
    bits: int
    answers: list[np.ndarray] = dataclasses.field(default_factory=list)

    def solve(self, **options: Any) -> admjax.Solution:
        with jax.enable_x64(self.bits == 64):
            given = self.A, self.b, self.regularizer, self.fidelity
            return jax.device_get(admjax.solve(*given, intercept=True, **options))

    def unknowns(self, solution: admjax.Solution) -> np.ndarray:
        x = np.asarray(solution.x, np.longdouble)
        assert np.all(np.abs(x) <= self.bounds)
        return np.float64(np.r_[x, solution.intercept + self.means @ x])

    def optimum(self, near: np.ndarray, zoom: float = 1.0, share: float = 1.0) -> float:
        """The cost that Clarabel attains. It moves from `near`, on unit columns."""
        r, kept = self.b - self.matrix @ near, np.r_[self.bounds > 0, True]
        size = zoom * (np.median(np.abs(r)) + np.median(np.abs(self.b - np.median(self.b))))
        r = r if isinstance(self.fidelity, admjax.Squares) else np.clip(r, -FAR * size, FAR * size)
        lengths = np.linalg.norm(self.matrix, axis=0)
        units = size * np.where(lengths > 0, kept / np.maximum(lengths, 1e-300), 0)
        units += (lengths == 0) * np.abs(near)
        move = cp.Variable(len(near))
        x, left = near + cp.multiply(units, move), r / size - (self.matrix * units / size) @ move
        if self.model == "l1l1":
            misfit = size * cp.norm1(left)
        else:
            misfit = size**2 * squares(
                left, self.thresholds and np.full(len(r), self.thresholds / size)
            )
        limited = np.flatnonzero(np.isfinite(self.bounds) & (self.bounds > 0))
        inside = [cp.abs(x[limited]) <= self.bounds[limited]] if len(limited) else []
        move.value = np.zeros(len(near))
        cost = self.penalty(x) + misfit / self.parameter
        problem = cp.Problem(cp.Minimize(cost / (cost.value or 1)), inside)
        for solver, options in ATTEMPTS:
            try:
                with warnings.catch_warnings(action="ignore"):
                    problem.solve(solver, **options)
            except cp.SolverError:
                continue
            if problem.status == cp.OPTIMAL:
                limits = np.r_[self.bounds, np.inf]
                found = np.clip(x.value, -limits, limits)
                # Its coefficients are to be trusted only if it has done as well, outliers apart.
                sound = problem.value <= 1 + 1e-9 and np.all(
                    np.abs(left.value - r / size) < FAR / 2
                )
                self.answers.extend([found] * bool(sound))
                return self.cost(found)
        return np.nan

    def cost(self, x: np.ndarray) -> float:
        r = np.abs(self.b - self.matrix @ x)
        if self.model == "lasso":
            inlier = np.minimum(r, self.thresholds or np.inf)
            r = inlier * (r - inlier / 2)
        return float(self.penalty(cp.Constant(x)).value + r.sum() / self.parameter)

    def coefficients(self, x: np.ndarray) -> tuple[float, int]:
        """The error in the standardised coefficients, or in the fit if those are not unique.

        Also count those that are 0 though over 1e-3 of the largest, or the reverse, with 1e-7.
        """
        if not self.answers:
            return np.nan, 0
        lengths, right = np.linalg.norm(self.matrix, axis=0)[:-1], self.answers[0][:-1]
        change = self.matrix[:, :-1] if not self.unique else np.diag(lengths)
        typical = np.median(np.abs(self.b - np.median(self.b)))
        size = np.linalg.norm(change @ right) + typical
        right, found = (lengths * np.abs(a) / size for a in (right, x[:-1]))
        wrong = ((found == 0) & (right > 1e-4)) | ((found > 1e-5) & (right < 1e-8))
        drift = np.linalg.norm(change @ (x - self.answers[0])[:-1]) / size
        return float(drift), int(wrong.sum()) * self.unique


def columns(shape: tuple[int, int], rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """Correlated columns in mixed units, with counts and flags. Say if none are dependent."""
    m, n = shape
    z = rng.uniform(0, 1.5) * rng.standard_normal((m, 1)) + rng.standard_normal(shape)
    A = (z + rng.choice([0, 3, 300], n)) * 10 ** rng.uniform(-3, 3, n)
    A[:, 4], A[:, 5] = rng.poisson(3, m), rng.permutation(m) < m / 5
    levels, duplicate, constant, sales, times = rng.random(5) < 0.4
    if levels:
        A[:, -4:] = np.eye(4)[rng.permutation(m) % 4]
    if sales:
        A[:, 0] = rng.lognormal(14, 1.5, m)
    if duplicate:
        A[:, 8] = A[:, rng.integers(8)] * rng.choice([1, -1, 1024])
    if constant:
        A[:, 9] = rng.choice([0.7, 1, 2024])
    A = np.float64(np.float32(A))
    if times:
        A[:, 10] = 1.7e9 + np.round(10 ** rng.uniform(3, 7) * rng.random(m))
    return A, not (levels or duplicate)


def random_problem(kind: Kind, rng: np.random.Generator) -> Trial:
    """Draw a table, a sparse model of it with noise of 1e-2 to 3, and a penalty."""
    ((m, n), name, extra), stored = kind.variant, lambda a: np.float64(np.float32(a))
    A, unique = columns((m, n), rng)
    centred = (A - A[0]) - (A - A[0]).mean(0)
    deviations = centred.std(0)
    effects = rng.standard_normal(n) * (rng.random(n) < 9 / n) * (deviations > 0)
    x, noise = effects / np.where(deviations > 0, deviations, 1), 10 ** rng.uniform(-2, 0.5)
    b = centred @ x + noise * rng.standard_normal(m) + rng.choice([0, 50, 1000])
    if kind.family == "robust":
        b[rng.permutation(m)[: m // 20]] = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 9)

    parameter = stored(10 ** rng.uniform(-1, 2) * (m / 300) ** 0.5)
    threshold = stored(noise * rng.uniform(1, 3)) if extra == "huber" else None
    if kind.family == "robust":
        parameter = stored(m**0.5 * 10 ** rng.uniform(-2, 0) * (threshold or 1))
        fidelity = admjax.Huber(parameter, threshold) if threshold else admjax.Absolute(parameter)
    else:
        fidelity = admjax.Squares(parameter)
    regularizer, penalty, bounds = _penalty(name, A.std(0), rng)
    return Table(
        scipy.sparse.csr_array(A) if extra == "sparse" else A,
        np.c_[centred, np.ones(m)],
        stored(b),
        regularizer,
        lambda x: penalty(x[:-1]),
        kind.model,
        parameter,
        thresholds=threshold,
        fidelity=fidelity,
        means=np.longdouble(A[0]) + (A - A[0]).mean(0),
        bounds=bounds,
        unique=unique and m > n,
        bits=kind.bits,
    )


def _penalty(name: str, deviations: np.ndarray, rng: np.random.Generator) -> tuple[Any, ...]:
    """A regularizer, the same for CVXPY, and the bounds on |x|."""
    n, ridge = len(deviations), float(np.float32(10 ** rng.uniform(-2, 1)))
    bound, weights = float(np.float32(10 ** rng.uniform(-1, 2))), np.float32(deviations)
    bounds, box, chosen = np.full(n, np.inf), admjax.Box(-bound, bound), rng.random(n) < 0.8

    def groups(x: Any) -> Any:
        return cp.sum(cp.norm(cp.reshape(x, (-1, GROUP), "C"), 2, 1))

    def energy(x: Any) -> Any:
        return cp.sum_squares(x) / 2

    def nothing(x: Any) -> Any:
        return 0 * cp.sum(x)

    both = admjax.L1() + admjax.GroupL2(np.arange(n) // GROUP)
    return {
        "l1": (admjax.L1(), cp.norm1, bounds),
        "standardised": (admjax.L1(weights), lambda x: np.float64(weights) @ cp.abs(x), bounds),
        "ridge": (admjax.Ridge(), energy, bounds),
        "net": (
            admjax.L1() + ridge * admjax.Ridge(),
            lambda x: cp.norm1(x) + ridge * energy(x),
            bounds,
        ),
        "box": (box, nothing, np.full(n, bound)),
        "l1 in a box": (admjax.L1() + box, cp.norm1, np.full(n, bound)),
        "own l1": (OwnL1(), cp.norm1, bounds),
        "own groups": (OwnGroups(), lambda x: groups(x) + energy(x), bounds),
        "sparse groups": (both, lambda x: cp.norm1(x) + groups(x), bounds),
        "fused": (admjax.L1() + admjax.TV(), lambda x: cp.norm1(x) + cp.norm1(cp.diff(x)), bounds),
        "l1 and own groups": (
            admjax.L1() + OwnGroups(),
            lambda x: cp.norm1(x) + groups(x) + energy(x),
            bounds,
        ),
        "refit": (admjax.L1(np.where(chosen, 0, np.inf)), nothing, np.where(chosen, np.inf, 0)),
    }[name]
