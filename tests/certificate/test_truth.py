"""`converged` and `gap` are true on raw data, and a solve that ends early keeps its progress."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import M, N, noise
from sklearn import datasets, linear_model

import admjax
from admjax import Status
from admjax import operators as ops
from admjax.certificate import free
from benchmarks.reference import Case
from benchmarks.sweep import check
from benchmarks.sweep.fitting import LONG, TALL, WIDE
from benchmarks.sweep.trial import Kind, Trial

pytestmark = pytest.mark.filterwarnings("ignore::admjax.ConvergenceWarning")
INTERCEPT = np.r_[0, np.ones(TALL[1] - 1)]


def lasso(A, b, mu, weights=None, dtype=np.float32):
    A, w = A.astype(dtype), np.ones(A.shape[1]) if weights is None else weights
    model = admjax.L1(weights), lambda x: w @ cp.abs(x), "lasso", mu
    return Trial(A, np.float64(A), b.astype(dtype), *model)


def regression(seed, noise):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(TALL[1]) * (np.arange(TALL[1]) % 4 == 1)
    return rng.standard_normal(TALL), x, noise * rng.standard_normal(TALL[0])


def solve_honestly(trial, **options):
    """Return the solution and its true error, which the gap must cover."""
    solution = trial.solve(**options)
    x = np.float64(solution.x).ravel()
    error = 1 - trial.optimum(x) / trial.cost(x)
    assert error <= solution.gap + check.REFERENCE_ERROR
    assert not solution.converged or solution.gap <= check.TOL[8 * solution.x.itemsize]
    return solution, error


@pytest.mark.parametrize("centre", [0, 50])
def test_a_tall_lasso_with_little_noise(centre):
    for seed in range(6):
        G, x, noise = regression(seed, 0.01)
        solution, _ = solve_honestly(lasso(G + centre, (G + centre) @ x + noise, 0.01))
        assert solution.converged


def test_an_offset_moves_only_the_intercept():
    G, x, noise = regression(0, 0.1)
    G[:, 0] = 1
    level = lasso(G, G @ x + noise, 3.0, INTERCEPT).solve()
    for offset in 1e2, 1e4:
        solution, _ = solve_honestly(lasso(G, G @ x + noise + offset, 3.0, INTERCEPT))
        assert solution.converged
        np.testing.assert_allclose(solution.x - offset * (1 - INTERCEPT), level.x, atol=3e-3)


def test_an_offset_on_blurred_entries_does_not_fit_the_noise():
    places = np.arange(100.0)
    blur = np.exp(-((places[:, None] - places) ** 2) / 8) / 5
    b = blur.sum(1) + 0.01 * noise(np.random.default_rng(0), (100,))
    problem = admjax.Problem(blur, b, admjax.L1(1.0 * (places >= 50)), admjax.Squares(0.01))
    assert np.abs(free.fit_offset(problem)[0]).max() < 100


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_free_columns_that_are_nearly_dependent(dtype):
    """In 32 bits the square of the year is hidden in rounding, and the solve must not claim it."""
    G, x, noise = regression(0, 0.1)
    years = np.linspace(1990, 2000, len(G))
    b = G[:, 3:] @ x[3:] + noise + ((years - 1995) / 3) ** 2
    G[:, :3], weights = np.vander(years, 3), 1.0 * (np.arange(TALL[1]) >= 3)
    trial = lasso(G, b, 3.0, weights, dtype)
    solution, Q = trial.solve(), np.linalg.qr(trial.matrix[:, :3])[0]
    A, b = (a - Q @ (Q.T @ a) for a in (trial.matrix[:, 3:], np.float64(trial.b)))
    optimum = lasso(A, b, 3.0, dtype=np.float64).optimum(x[3:])
    assert 1 - optimum / trial.cost(np.float64(solution.x)) <= solution.gap + 1e-7
    assert solution.converged == (dtype == np.float64)


def test_powers_whose_lengths_span_decades():
    rng = np.random.default_rng(0)
    s, t = rng.uniform(1, 30, (2, TALL[0], 1))
    powers = np.array(list(np.ndindex(5, 4))).T
    library = s ** powers[0] * t ** powers[1]
    solve_honestly(lasso(library, 2 * s[:, 0] - 0.1 * (s * t)[:, 0], 1.0))


@pytest.mark.slow
def test_steps_on_a_pedestal():
    noisy = np.repeat([0.0, 3, 1, 2], 32) + 0.1 * np.random.default_rng(0).standard_normal(128)
    for pedestal in 0, 1e3, 1e6, 1e7:
        model = admjax.TV(), lambda x: cp.norm1(cp.diff(x)), "lasso", 0.3
        trial = Trial(ops.Identity(128), np.eye(128), np.float32(noisy + pedestal), *model)
        solution, error = solve_honestly(trial)
        assert solution.converged or pedestal > 1e3
        assert error < 0.2
    flat = admjax.solve(trial.A, np.full(128, 7.3, np.float32), admjax.TV(), admjax.Squares(0.3))
    assert flat.converged
    assert (flat.x == np.float32(7.3)).all()
    smooth = admjax.solve(trial.A, np.float32(noisy), admjax.TV(), admjax.Squares(1e5))
    assert smooth.converged
    assert smooth.iterations == 0
    np.testing.assert_allclose(smooth.x, noisy.mean(), rtol=1e-6)


def test_an_ill_conditioned_operator_that_is_too_large_to_copy():
    x = np.bincount([40, 300, 310, 700], [2.0, -3, 1, 4], *LONG)
    A = ops.from_function(lambda v: jnp.cumsum(v[::-1]), LONG, float)
    solution = admjax.basis_pursuit(A, A @ x)
    assert solution.converged
    assert solution.iterations <= 4000
    np.testing.assert_allclose(solution.x, x, atol=1e-3)
    early = admjax.basis_pursuit(A, A @ x, max_iter=40)
    assert early.infeasibility < 0.3
    assert early.gap >= abs(1 - early.objective / 10)


def test_stopping_early_keeps_the_progress():
    kind = Kind("picture", "lasso", 32, ((12, 12), "blur", True))
    for seed in range(4):
        trial, _ = check.draw(kind, seed)
        solution, _ = solve_honestly(trial, max_iter=16)
        assert trial.cost(np.float64(solution.x).ravel()) < 0.2 * trial.cost(np.zeros(144))


def test_the_gap_covers_what_a_blur_rounds_off_a_pedestal():
    assert not check.check(Kind("picture", "lasso", 32, ((12, 12), "blur", False)), 1041).false


@pytest.mark.parametrize("regularizer", [admjax.L1(), admjax.GroupL2(axis=0)])
def test_a_gap_keeps_terms_that_are_below_the_rounding_of_the_objective(regularizer):
    x, z = np.full((1, 30, 30), 2e-8, np.float32), np.zeros((1, 30, 30), np.float32)
    x[0, 0, 0] = z[0, 0, 0] = 1
    np.testing.assert_allclose(jax.jit(regularizer.fenchel_gap)(x, z), 899 * 2e-8, rtol=1e-4)


def test_a_balls_gap_is_accurate_when_the_residuals_are_all_alike():
    """Soft thresholding leaves such a residual, and a plain sum rounds the same way for each."""
    gap = jax.jit(admjax.Ball.fenchel_gap)
    for level in np.float32(np.linspace(0.1, 0.9, 20)):
        r, size = np.full((30, 30), level), 30 * np.float64(level)
        delta = np.float32(1.00002 * size)
        error = gap(admjax.Ball(delta), r, np.ones_like(r)) / 30 - (delta - size)
        assert abs(error) <= np.finfo(np.float32).eps * size


def test_the_gap_covers_a_dual_that_is_still_growing():
    """The rows have a condition number of 4e5, and x is infeasible by 2e-9, below the optimum."""
    kind = Kind("sensing", "basis_pursuit", 64, ("linearised", (12, 40), "real", True))
    result = check.check(kind, 375)
    assert result.error <= result.gap + check.REFERENCE_ERROR


@pytest.mark.slow
def test_the_gap_covers_an_elastic_net_that_is_cut_short_beside_a_free_intercept():
    for seed in 14, 59, 139:
        result = check.check(Kind("regression", "l1l1", 64, (WIDE, "ridge")), seed)
        assert 0.1 < result.error <= result.gap


def test_the_gap_covers_noise_that_an_exact_fit_would_have_to_follow():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A = np.float32(noise(rng, (M, N)))
        b = np.float32(A[:, 0] + 3e-5 * noise(rng, M))
        solution = admjax.basis_pursuit(A, b)
        optimum = np.abs(Case("basis_pursuit", np.float64(A), np.float64(b)).highs()).sum()
        assert abs(solution.objective / optimum - 1) <= solution.gap <= 1e-4


def test_small_entries_survive_beside_a_large_one():
    b = np.float32(np.r_[1e3, np.random.default_rng(0).standard_normal(999)])
    x = admjax.lasso(ops.Identity(1000), b, 0.5).x
    clear = abs(abs(b) - 0.5) > 1e-2
    np.testing.assert_array_equal((x != 0)[clear], (abs(b) > 0.5)[clear])


@pytest.mark.parametrize(
    ("of_A", "of_b", "name"), [(1e-20, 1e-8, "`A`"), (1e20, 1e8, "`A`"), (1e-12, 1e12, "x, ")]
)
def test_units_that_cannot_be_squared_are_named(of_A, of_b, name):
    G, x, _ = regression(0, 0)
    with pytest.raises(ValueError, match=f"^{name}.*Rescale"):
        lasso(of_A * G, of_b * G @ x, of_A * of_b).solve()


@pytest.mark.parametrize("name", ["diabetes", "breast_cancer", "digits"])
@pytest.mark.slow
def test_coefficients_of_a_raw_table(name):
    raw = {"scaled": False} if name == "diabetes" else {}
    X, b = getattr(datasets, f"load_{name}")(return_X_y=True, **raw)
    A, weights = np.c_[np.ones(len(b)), X], np.r_[0, np.ones(X.shape[1])]
    for mu in 0.05, 0.7, 20.0:
        peer = linear_model.Lasso(mu / len(b), tol=1e-13, max_iter=10**6, precompute=True)
        with warnings.catch_warnings(action="ignore"):
            right = peer.fit(X, b).coef_
        solution = lasso(A, b, mu, weights).solve()
        assert solution.converged
        assert np.linalg.norm(solution.x[1:] - right) <= 0.02 * np.linalg.norm(right)


@pytest.mark.slow
def test_a_finish_that_the_budget_cannot_pay_for_is_not_begun():
    A = ops.Mask(np.random.default_rng(0).random((30, 30)) < 0.1)
    solve = lambda finish: admjax.solve(  # noqa: E731
        *(A, A @ np.tri(30), admjax.TV(), admjax.Exact()),
        method=admjax.Accelerated(finish=finish),
        max_iter=3400,
        tol=1e-13,
    )
    allowed, forbidden = solve(True), solve(False)
    assert allowed.iterations == 3400
    assert allowed.operator_calls == forbidden.operator_calls
    np.testing.assert_allclose(allowed.x, forbidden.x, atol=1e-9)


SLICE = [
    Kind("table", "lasso", 32, (TALL, False)),
    Kind("table", "lasso", 32, (TALL, True)),
    Kind("table", "lasso", 64, (TALL, True)),
    Kind("table", "bpdn", 32, (WIDE, False)),
    Kind("groups", "lasso", 32, (TALL, True)),
    Kind("picture", "lasso", 32, ((128,), "identity", False)),
    Kind("matrix", "lasso", 64, ("mask",)),
    Kind("spikes", "lasso", 32, (True,)),
    Kind("sensing", "bpdn", 64, ("convolution", (40, 40), "complex", False)),
    Kind("sensing", "l1l1", 32, ("sparse", (12, 40), "real", False)),
    Kind("regression", "lasso", 32, (TALL, "plain")),
]


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.slow] * (kind not in SLICE[:2])) for kind in SLICE],
    ids=lambda kind: f"{kind.family}-{kind.model}-{kind.bits}",
)
def test_a_slice_of_the_sweep(kind):
    results = [check.check(kind, seed) for seed in range(20)]
    assert not [result for result in results if result.false or np.isnan(result.error)]
    failed = [result for result in results if not result.cut and result.status != Status.CONVERGED]
    assert len(failed) <= (kind.bits == 32), failed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        (Kind("matrix", "l1l1", 64, ("identity",)), 726),
        (Kind("sensing", "bpdn", 64, ("partial", (64, 64), "nonneg", False)), 742),
    ],
)
def test_problems_that_diverge_unless_a_bad_jump_is_undone(kind, seed):
    solution = check.draw(kind, seed)[0].solve()
    assert solution.converged
    assert solution.iterations <= 600


@pytest.mark.slow
def test_the_gap_of_an_unmet_ball_does_not_trust_a_y_that_is_still_growing():
    result = check.check(Kind("sensing", "bpdn", 64, ("convolution", (64, 64), "real", True)), 3059)
    assert result.status == Status.MAX_ITER
    assert result.error <= result.gap < 1
