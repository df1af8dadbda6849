"""Tables as people hold them get the right answer and a true gap, at the defaults in 32-bit."""

import numpy as np
import pytest
from helpers import in_32_bits, noise, relative_error
from sklearn import linear_model

import admjax
from admjax import Status
from benchmarks.sweep import check
from benchmarks.sweep.raw import TALL, WIDE
from benchmarks.sweep.trial import Kind

slow = pytest.mark.slow
M, N = TALL
# In the last two, the iteration's y is far from feasible on a long column of a robust fit.
SEEDS = *range(15), 107, 125


def tidy(seed=0):
    rng = np.random.default_rng(seed)
    G, x = noise(rng, TALL), np.r_[3.0, -2, 1, np.zeros(N - 3)]
    return G, G @ x + 0.1 * noise(rng, M), x


@pytest.mark.parametrize(
    ("family", "model", "penalty", "extra"),
    [
        ("raw", "lasso", "l1", ""),
        pytest.param("raw", "lasso", "own l1", "", marks=slow),
        pytest.param("raw", "lasso", "l1 in a box", "", marks=slow),
        pytest.param("raw", "lasso", "ridge", "", marks=slow),
        pytest.param("raw", "lasso", "refit", "sparse", marks=slow),
        pytest.param("robust", "l1l1", "l1", "", marks=slow),
    ],
)
def test_dependent_long_and_far_off_columns(family, model, penalty, extra):
    results = [check.check(Kind(family, model, 32, (TALL, penalty, extra)), s) for s in SEEDS]
    assert not [r for r in results if r.false or np.isnan(r.error)]
    assert not [r for r in results if not r.cut and (r.inaccurate or r.status != Status.CONVERGED)]


@slow
@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        (Kind("table", "bpdn", 32, ((40, 100), True)), [801]),
        (Kind("table", "bpdn", 32, ((200, 20), False)), [2016, 2067, 2310, 2360, 3089]),
        (Kind("table", "l1l1", 32, ((40, 100), True)), [751, 766, 791]),
        (
            Kind("sums", "lasso", 32, (TALL, "fused", "")),
            [100, 101, 103, 105, 106, 1011, 1016, 1111],
        ),
        (Kind("sums", "lasso", 32, (TALL, "l1 and own groups", "")), [100, 110, 111, 119]),
        (Kind("regression", "l1l1", 32, ((200, 20), "ridge")), [1003, 1028, 1036, 1045, 1057]),
        (Kind("regression", "l1l1", 32, ((40, 100), "plain")), [1003, 1007, 1048, 1055]),
        (Kind("raw", "lasso", 32, (WIDE, "own l1", "")), [1022, 1077, 1137, 1167]),
        (Kind("raw", "lasso", 32, (TALL, "sparse groups", "")), [2082, 2092, 2125]),
    ],
    ids=[
        "a ball as small as rounding",
        "that on a tall table",
        "a free entry that is rounded",
        "TV",
        "two proxes",
        "sample weights over four decades",
        "an intercept that is rounded",
        "a wide table under one step",
        "columns that are scaled by group",
    ],
)
@pytest.mark.cpu
def test_tables_at_the_edge_of_32_bits(kind, seeds):
    for result in (check.check(kind, seed) for seed in seeds):
        assert result.error <= result.gap + check.REFERENCE_ERROR
        assert result.cut or result.status == Status.CONVERGED, result


def test_small_coefficients_survive_and_zeros_are_exact():
    """At a mu just below that where a column enters, and just above it."""
    G, b, _ = tidy()
    G = np.float64(np.float32(G + 0.8 * G[:, :1]))
    alphas = linear_model.lars_path(G - G.mean(0), b - b.mean(), method="lasso")[0]
    for alpha in np.outer(alphas[3:9], [0.995, 1.005]).ravel():
        right = linear_model.LassoLars(alpha).fit(G, b).coef_
        with in_32_bits():
            x = admjax.lasso(G, b, M * alpha, intercept=True).x
        np.testing.assert_array_equal(x != 0, right != 0)
        assert relative_error(x, right) < 1e-5


def test_timestamps_keep_their_digits_and_their_predictions():
    G, b, _ = tidy()
    seconds = np.linspace(0, 600, M)
    A, b = np.c_[1.7e9 + seconds, G[:, :-1]], b + 0.05 * seconds
    right = linear_model.LassoLars(1 / M).fit(A - A[0], b)
    with in_32_bits():
        solution = admjax.lasso(A, b, 1.0, intercept=True)
    assert solution.converged
    assert relative_error(solution.x, right.coef_) < 1e-4
    predicted = A @ np.float64(solution.x) + float(solution.intercept)
    np.testing.assert_allclose(predicted, right.predict(A - A[0]), atol=0.01)


@slow
def test_placeholders_have_no_more_say_than_other_outliers():
    G, b, x = tidy()
    fits = []
    for placeholder in 100, 999_999, 1e9:
        b[::20] = placeholder
        with in_32_bits():
            fits.append(admjax.solve(G, b, admjax.L1(), admjax.Huber(1.0, 0.3), intercept=True))
        assert fits[-1].converged
        assert relative_error(fits[-1].x, np.asarray(fits[0].x)) < 1e-4
    assert relative_error(fits[0].x, x) < 0.03


@slow
def test_the_nonzeros_make_up_for_the_rounding_of_each_columns_intercept():
    """Rounding the intercepts of the optimum would cost over 1e-3 of it."""
    rng = np.random.default_rng(5)
    A, w = np.float32(noise(rng, (40, 100))), np.float32(10 ** rng.uniform(-2, 2, (40, 2)))
    b = np.float32(A[:, :6] @ noise(rng, (6, 2)) + 0.05 * noise(rng, (40, 2)) + [3000, -900])
    with in_32_bits():
        given = admjax.operators.columnwise(A, 2), b, admjax.L1(), admjax.Absolute(1.0)
        solution = admjax.solve(*given, intercept=True, sample_weight=w, tol=3e-4)
    x, c = np.float64(solution.x), np.float64(solution.intercept)
    cost = np.abs(x).sum() + np.sum(w * np.abs(b - A @ x - c))
    optimum = 0
    for column, weights in zip(np.float64(b.T), np.float64(w.T), strict=True):
        fit = linear_model.QuantileRegressor(alpha=0.5 / weights.sum())
        fit.fit(np.float64(A), column, weights)
        optimum += np.abs(fit.coef_).sum() + weights @ np.abs(column - fit.predict(np.float64(A)))
    assert solution.converged
    assert abs(cost / optimum - 1) <= solution.gap


@slow
def test_a_sparse_group_lasso_has_the_zeros_of_both_norms_in_either_order():
    G, b, _ = tidy()
    groups = admjax.GroupL2(np.arange(N) // 2)
    for regularizer in admjax.L1() + groups, groups + admjax.L1():
        x = admjax.solve(G, b, regularizer, admjax.Squares(8.0)).x
        np.testing.assert_array_equal(np.flatnonzero(x), [0, 1, 2])
