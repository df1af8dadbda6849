"""Each row for scikit-learn in docs/migrating.md gives scikit-learn's answer."""

import numpy as np
import pytest
from helpers import M, table
from sklearn import linear_model as sk

import admjax
from admjax import operators as ops

A, B, W = table()
ALPHA, TIGHT = 0.1, {"tol": 1e-13, "max_iter": 10**6}
TASKS = np.c_[B + 10, 2 * B[::-1] - 50]
pytestmark = pytest.mark.slow


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours.x.T, theirs.coef_, atol=1e-4)
    np.testing.assert_allclose(ours.intercept, theirs.intercept_, atol=1e-3)


def test_lasso_with_sample_weights_and_a_warm_start():
    for w in np.ones(M), W:
        options = {"intercept": True, "sample_weight": w}
        ours = admjax.lasso(A, B, w.sum() * ALPHA, **options)
        assert_same(ours, sk.Lasso(ALPHA, **TIGHT).fit(A, B, w))
    assert admjax.lasso(A, B, W.sum() * ALPHA, init=ours, **options).iterations == 0


def test_a_positive_elastic_net():
    net = admjax.L1(nonneg=True) + (1 - 0.7) / 0.7 * admjax.Ridge()
    ours = admjax.solve(A, B, net, admjax.Squares(M * ALPHA * 0.7), intercept=True)
    assert_same(ours, sk.ElasticNet(ALPHA, l1_ratio=0.7, positive=True, **TIGHT).fit(A, B))


def test_each_task_has_its_intercept():
    model = admjax.GroupL2(axis=1), admjax.Squares(W.sum() * ALPHA)
    weights = W[:, None]
    ours = admjax.solve(ops.columnwise(A, 2), TASKS, *model, intercept=True, sample_weight=weights)
    rows = np.repeat(np.arange(M), W.astype(int))
    assert_same(ours, sk.MultiTaskLasso(ALPHA, **TIGHT).fit(A[rows], TASKS[rows]))


def test_the_median_with_sample_weights_for_each_task():
    options = {"intercept": True, "sample_weight": W[:, None] + 0.3, "tol": 1e-9}
    ours = admjax.l1l1(ops.columnwise(A, 2), TASKS, 2 * (W + 0.3).sum() * ALPHA, **options)
    for i, b in enumerate(TASKS.T):
        theirs = sk.QuantileRegressor(alpha=ALPHA).fit(A, b, W + 0.3)
        np.testing.assert_allclose(ours.x[:, i], theirs.coef_, atol=1e-4)
        np.testing.assert_allclose(ours.intercept[i], theirs.intercept_, atol=1e-3)


def test_a_path_from_the_largest_alpha_down():
    alphas = np.array([0.1, 1.0, 0.3])
    ours = admjax.lasso_path(A, B, M * np.sort(alphas)[::-1])
    np.testing.assert_allclose(ours.x.T, sk.lasso_path(A, B, alphas=alphas, **TIGHT)[1], atol=1e-4)


def test_the_defaults_of_cross_validation():
    mus = admjax.mu_grid(A, B, num=100, intercept=True)
    cv = admjax.lasso_cv(A, B, mus, folds=np.arange(M) * 5 // M, intercept=True)
    theirs = sk.LassoCV(**TIGHT).fit(A, B)
    np.testing.assert_allclose(cv.mus / M, theirs.alphas_)
    np.testing.assert_allclose(cv.errors, theirs.mse_path_, rtol=1e-3)
    np.testing.assert_allclose(cv.mu / M, theirs.alpha_)
    assert_same(cv.solution, theirs)
