"""pandas' frames and series, as people hold them."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import M, N, table

import admjax
from admjax import operators as ops

A, B, W = table()
ROWS, COLUMNS = [f"r{i}" for i in range(M)], [f"c{j}" for j in range(N)]
FRAME, WEIGHTS = pd.DataFrame(A, ROWS, COLUMNS), np.linspace(0.5, 2, N)


def lasso(A=A, b=B, sample_weight=W, weights=WEIGHTS):
    return admjax.lasso(A, b, 1.0, weights=weights, intercept=True, sample_weight=sample_weight).x


def test_labels_in_another_order_are_matched():
    b, w, weights = pd.Series(B, ROWS), pd.Series(W, ROWS), pd.Series(WEIGHTS, COLUMNS)
    for given in FRAME, ops.as_operator(FRAME):
        np.testing.assert_allclose(lasso(given, b.sort_values(), w[::-1], weights[::-1]), lasso())
    np.testing.assert_allclose(lasso(A, b, w[::-1]), lasso())
    groups = admjax.GroupL2([7, 3, 7], weights=pd.Series([1.0, 2.0], [7, 3]))
    np.testing.assert_array_equal(groups.weights, [2, 1])


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"b": pd.Series(B)}, "b"),
        ({"A": pd.DataFrame(A), "b": pd.Series(B).sort_values()}, "b"),
        ({"sample_weight": pd.Series(W, ["r1", *ROWS[1:]])}, "sample_weight"),
        ({"weights": pd.Series(WEIGHTS, ["other", *COLUMNS[1:]])}, "weights"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(changes, name):
    with pytest.raises(ValueError, match=f"The labels of `{name}` are .*to_numpy"):
        lasso(**{"A": FRAME} | changes)


@pytest.mark.parametrize("column", ["north", pd.Timestamp("2020"), pd.Categorical(ROWS)])
def test_a_column_that_holds_no_numbers_is_named(column):
    with pytest.raises(TypeError, match="Column 'c3' of `A` must hold numbers"):
        lasso(FRAME.assign(c3=column))


def test_a_row_of_no_weight_may_hold_anything():
    holed = FRAME.astype({"c0": "Float64"}).mask(np.outer(W == 0, np.arange(N) < 3))
    np.testing.assert_allclose(lasso(holed), lasso(), atol=1e-9)
    with pytest.raises(ValueError, match="`A` holds NaN"):
        lasso(holed, sample_weight=W + 1)


@pytest.mark.slow
def test_a_sparse_row_of_no_weight_may_hold_nan():
    holed = scipy.sparse.csr_array(np.where(W[:, None] == 0, np.nan, A))
    np.testing.assert_allclose(lasso(holed), lasso(), atol=1e-7)


@pytest.mark.slow
def test_such_a_row_leaves_the_gradient_as_it_is():
    slope = jax.jit(jax.grad(lambda weights, A: lasso(A, weights=weights).sum()))
    right = slope(WEIGHTS, A)
    assert np.abs(right).max() > 0.01
    np.testing.assert_allclose(
        slope(WEIGHTS, np.where(W[:, None] == 0, np.nan, A)), right, atol=1e-5
    )


def test_sparse_columns_stay_sparse():
    frame = pd.DataFrame({"size": B, "town": np.arange(M) % 7})
    frame = pd.get_dummies(frame, columns=["town"], sparse=True)
    operator = ops.as_operator(frame)
    assert not operator.stored
    np.testing.assert_array_equal(operator.matrix(), frame.to_numpy(float))
