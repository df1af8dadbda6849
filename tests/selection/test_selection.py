"""`mu_grid`, `lasso_cv`, `refit` and `reweighted_l1`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import M, N, assert_slopes, noise, raw_table, relative_error, table
from sklearn import linear_model, model_selection

import admjax
from admjax.selection import folds

A, B, W = table()
slow = pytest.mark.slow


def test_the_grid_falls_geometrically_from_the_largest_correlation():
    r = W * (B - np.average(B, weights=W))
    grid = admjax.mu_grid(A, np.where(W > 0, B, np.nan), intercept=True, sample_weight=W)
    np.testing.assert_allclose(grid, np.abs(r @ A).max() * np.geomspace(1, 1e-3, 50))
    weights = np.r_[np.inf, np.linspace(1, 2, N - 1)]
    grid = admjax.mu_grid(A, np.stack([B, -B]), 3, 0.5, weights=weights)
    np.testing.assert_allclose(grid[0], [np.abs(B @ A / weights).max()] * 2)
    np.testing.assert_allclose(admjax.mu_grid(A - 2, -B, nonneg=True)[0], np.max(-B @ (A - 2)))


@slow
def test_the_grid_first_fits_what_is_free():
    def rest(columns):
        return B - columns @ np.linalg.lstsq(columns, B)[0]

    top = admjax.mu_grid(A, B, weights=np.arange(N) >= 3)[0]
    np.testing.assert_allclose(top, np.abs(rest(A[:, :3]) @ A).max(), rtol=1e-6)
    top = admjax.mu_grid(A, B, basis=np.diff(np.eye(N), axis=0))[0]
    np.testing.assert_allclose(top, np.abs(np.cumsum(rest(A @ np.ones((N, 1))) @ A)).max(), 1e-5)


def scikit_learn(X, y, mus, labels, w):
    folds = model_selection.PredefinedSplit(labels)
    alphas = np.float64(mus) / w.sum()
    model = linear_model.LassoCV(alphas=alphas, cv=folds, tol=1e-12, max_iter=10**6)
    return model.fit(X, np.float64(y), sample_weight=w)


def test_cross_validation_on_a_raw_table_in_32_bits(capsys):
    X, y = raw_table("diabetes", np.float32)
    cv = admjax.lasso_cv(X, y, intercept=True, progress=True)
    fit = scikit_learn(np.float64(X), y, cv.mus, np.arange(len(y)) % 5, np.ones(len(y)))
    assert cv.solution.converged
    assert not cv.status.any()
    np.testing.assert_allclose(cv.errors, fit.mse_path_, rtol=1e-3)
    np.testing.assert_allclose(cv.mu, fit.alpha_ * len(y))
    assert relative_error(cv.solution.x, fit.coef_) < 1e-3
    jax.effects_barrier()
    *_, bar, rest = capsys.readouterr().err.split("\n")
    assert (re.findall(r"\d+/\d+ ", bar)[-1], rest) == ("250/250 ", "")


def test_the_default_grid_goes_on_until_the_error_stops_falling():
    """It shares the solver of the test above."""
    rng, x = np.random.default_rng(0), np.r_[2.0, -1, 3, np.zeros(7)]
    G, units = noise(rng, (442, 10)), np.r_[1e7, np.ones(9)]
    for X, level in (G * units, 0.1), (G, 1e-3):
        y = np.float32(G @ x + level * noise(rng, 442))
        cv = admjax.lasso_cv(np.float32(X), y, intercept=True, progress=True)
        assert cv.errors.mean(1).min() < 1.2 * level**2
        assert relative_error(cv.solution.x * X.std(0) / G.std(0), x) < level / 10


def test_a_constant_column_does_not_set_the_grid():
    X = np.c_[A[:, 1:], np.full(M, 0.7)]
    weights = np.r_[X.std(0)[:-1], 1e-16]
    top = np.abs((B - B.mean()) @ X / weights)[:-1].max()
    for last in 0.7, np.where(np.arange(M) % 2, 0.3, 0.1 + 0.2):
        X[:, -1] = last
        np.testing.assert_allclose(admjax.mu_grid(X, B, weights=weights, intercept=True)[0], top)


@slow
def test_folds_in_pieces_and_a_wider_grid_under_jit(monkeypatch):
    X, y = A[:, :3] * [1e5, 1, 1], A[:, :3].sum(1) + 1e-2 * B
    monkeypatch.setattr(folds, "PIECE", 2 * 50 * (M + 3))
    method = admjax.Accelerated(finish=False)
    cv = jax.jit(lambda y: admjax.lasso_cv(X, y, intercept=True, method=method, tol=1e-9))(y)
    assert cv.mus[-1] < 1e-7 * cv.mus[0]
    for fold in range(5):
        kept = np.arange(M) % 5 != fold
        fit = linear_model.LassoLars(float(cv.mus[-1]) / M).fit(X[kept], y[kept])
        error = np.mean((fit.predict(X[~kept]) - y[~kept]) ** 2)
        np.testing.assert_allclose(cv.errors[-1, fold], error, rtol=1e-3)


@slow
def test_labelled_folds_of_a_weighted_batch_on_a_sparse_matrix_under_jit():
    labels, mus = 10 * (np.arange(M) // 7), np.array([1.0, 30.0, 5.0])
    batch = B + noise(np.random.default_rng(0), (2, M))

    @jax.jit
    def choose(b):
        options = {"intercept": True, "sample_weight": W, "tol": 1e-9}
        return admjax.lasso_cv(scipy.sparse.csr_array(A), b, mus, labels, **options)

    cv = choose(np.where(W > 0, batch, np.nan))
    for i, b in enumerate(batch):
        fit = scikit_learn(A, b, mus, labels, W)
        np.testing.assert_allclose(cv.errors[np.argsort(-mus), i], fit.mse_path_, rtol=1e-4)
        np.testing.assert_allclose(cv.mu[i], fit.alpha_ * W.sum())
        np.testing.assert_allclose(cv.solution.x[i], fit.coef_, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"folds": M + 1}, ValueError, "no more folds than measurements"),
        ({"folds": 1}, ValueError, "at least 2"),
        ({"folds": np.zeros(M, int)}, ValueError, "two or more that differ"),
        ({"folds": np.arange(M - 1)}, ValueError, "a label for each measurement"),
        ({"folds": 2.5}, TypeError, "a count or integer labels"),
        ({"folds": M}, ValueError, "no measurement with a positive `sample_weight`"),
        ({"sample_weight": -W}, ValueError, "`sample_weight` is negative"),
        ({"sample_weight": 0 * W}, ValueError, "`sample_weight` is all zero"),
        ({"b": B * np.nan}, ValueError, "`b` holds NaN"),
        (
            {"A": np.ones((6000, 1)), "b": np.ones(6000), "sample_weight": None, "folds": 6000},
            ValueError,
            "the limit is 5,000",
        ),
        ({"mus": []}, ValueError, "one or more values"),
        ({"mus": [1.0, -1.0]}, ValueError, "`mus` is negative"),
        ({"cv": 3}, TypeError, "unexpected keyword argument 'cv'"),
    ],
)
def test_bad_input_to_cross_validation_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        admjax.lasso_cv(**{"A": A, "b": B, "intercept": True, "sample_weight": W} | changes)


def least_squares(X, y, basis):
    """Over the span of `basis`, with an intercept."""
    X = np.float64(X) @ basis
    return basis @ np.linalg.lstsq(X - X.mean(0), np.float64(y))[0]


@pytest.mark.parametrize(("of_A", "of_b"), [(1, 1), (1e-4, 1e5), (1e4, 1e-5)])
def test_a_refit_is_least_squares_on_the_support_in_any_units(of_A, of_b):
    X, y = raw_table("diabetes", np.float32)
    X, y = X * np.float32(of_A), y * np.float32(of_b)
    sparse = admjax.lasso(X, y, 5e3 * of_A * of_b, intercept=True)
    with pytest.raises(ValueError, match="has an intercept"):
        admjax.refit(X, y, sparse)
    found, support = admjax.refit(X, y, sparse, intercept=True), np.asarray(sparse.x) != 0
    assert found.converged
    assert found.iterations < 150
    assert 0 < support.sum() == np.count_nonzero(found.x) < len(support)
    assert relative_error(found.x, least_squares(X, y, np.eye(len(support))[:, support])) < 1e-4


@slow
def test_a_refit_keeps_the_edges_of_a_transform():
    D = np.diff(np.eye(N), axis=0)
    edges = np.abs(D @ admjax.lasso(A, B, 20.0, basis=D, intercept=True, tol=1e-11).x) > 1e-6
    sparse = admjax.lasso(A, B, 20.0, basis=D, intercept=True)
    found = admjax.refit(A, B, sparse, basis=D, intercept=True)
    assert found.converged
    assert 0 < edges.sum() < M / 2
    assert relative_error(found.x, least_squares(A, B, scipy.linalg.null_space(D[~edges]))) < 1e-4


def test_bad_input_to_the_others_is_named():
    solution = admjax.lasso(A, B, 1.0)
    with pytest.raises(TypeError, match="must be a Solution"):
        admjax.refit(A, B, solution.x)
    with pytest.raises(ValueError, match="a problem of the same size"):
        admjax.refit(A[:, 1:], B, solution)
    with pytest.raises(ValueError, match="`min_ratio` is 2"):
        admjax.mu_grid(A, B, min_ratio=2)
    with pytest.raises(ValueError, match="`num` is 2,000,000,000"):
        admjax.mu_grid(A, B, num=2_000_000_000)
    with pytest.raises(MemoryError, match="Work in pieces"):
        admjax.unroll(A, B, admjax.L1(), admjax.Exact(), admjax.ADMM(), 10**9)
    with pytest.raises(ValueError, match="`rounds` is -1"):
        admjax.reweighted_l1(A, B, admjax.Exact(), rounds=-1)
    with pytest.raises(ValueError, match="`epsilon` is 0"):
        admjax.reweighted_l1(A, B, admjax.Exact(), epsilon=0)


@slow
def test_reweighting_recovers_more_of_a_batch_in_any_units():
    rng = np.random.default_rng(0)
    X, x = noise(rng, (M, N)), rng.permuted(noise(rng, (30, N)) * (np.arange(N) < 8), axis=1)

    def recovered(rounds, unit):
        found = admjax.reweighted_l1(X, unit * x @ X.T, admjax.Exact(), rounds)
        assert found.converged.all()
        return np.sum(np.abs(found.x / unit - x).max(1) < 1e-3)

    assert recovered(4, 1e-6) == recovered(4, 1e6) >= recovered(0, 1.0) + 5


@slow
def test_reweighting_does_not_depend_on_the_units_of_a_column():
    def fit(units):
        X = A * units
        return units * admjax.reweighted_l1(X, B, admjax.Squares(1.0), weights=X.std(0)).x

    assert relative_error(fit(10.0 ** (np.arange(N) % 7 - 3)), fit(np.ones(N))) < 1e-6


@slow
def test_gradients_pass_through_reweighting_and_a_refit():
    options = {"intercept": True, "tol": 1e-11, "method": admjax.Accelerated(finish=False)}

    def loss(given):
        sparse = admjax.reweighted_l1(A, given["b"], admjax.Squares(given["mu"]), 2, **options)
        found = admjax.refit(A, given["b"], sparse, **options)
        return jnp.sum(jnp.cos(sparse.x + 1) + jnp.sin(found.x)) + found.intercept

    assert_slopes(jax.jit(jax.value_and_grad(loss)), {"b": B, "mu": 3.0}, step=1e-5)
