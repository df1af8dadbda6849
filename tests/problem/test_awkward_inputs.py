"""Inputs that must simply work, and inputs that must be flagged."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import M, N, assert_optimal, make

import admjax
from admjax import Status
from admjax import operators as ops
from benchmarks.reference import MODELS


def flagged(case, status, match, **options):
    with pytest.warns(admjax.ConvergenceWarning, match=match) as caught:
        solution = case.solve(**options)
    assert len(caught) == 1
    assert solution.status == status
    return solution


@pytest.mark.parametrize(("of_A", "of_b"), [(1, 1e8), (1, 1e-8), (1e4, 1), (1e-4, 1)])
@pytest.mark.parametrize("model", MODELS)
def test_scale_changes_neither_the_answer_nor_the_work(model, of_A, of_b):
    case = make(model)
    factor = {"lasso": of_A * of_b, "l1l1": of_A}.get(model, of_b)
    scaled = replace(case, A=of_A * case.A, b=of_b * case.b, parameter=factor * case.parameter)
    before, after = case.solve(), scaled.solve()
    assert after.converged
    np.testing.assert_allclose(after.x * of_A / of_b, before.x, atol=1e-4)
    assert abs(after.iterations - before.iterations) <= 16


@pytest.mark.parametrize("model", MODELS)
def test_zero_is_found_at_once(model):
    case = make(model)
    large = {"bpdn": np.linalg.norm(case.b), "lasso": np.abs(case.b @ case.A).max(), "l1l1": 1e3}
    cases = [replace(case, b=0 * case.b)]
    cases += [replace(case, parameter=large[model])] if model in large else []
    for trivial in cases:
        solution = trivial.solve()
        assert solution.converged
        assert solution.iterations == 0
        assert not solution.x.any()


@pytest.mark.parametrize("model", MODELS[1:])
def test_a_zero_parameter_is_basis_pursuit(model):
    case = replace(make("basis_pursuit"), model=model)
    assert_optimal(case, case.solve())


@pytest.mark.parametrize("model", MODELS)
def test_zero_and_repeated_rows_and_columns(model):
    A = make(model).A
    A[0], A[1], A[:, 0], A[:, 1] = 0, A[2], 0, A[:, 2]
    case = make(model, A=A)
    assert_optimal(case, case.solve())


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_zero_weights_leave_entries_free(model):
    case = make(model, is_complex=True, weights=1.0 * (np.arange(N) % 10 > 0))
    assert_optimal(case, case.solve())


def test_containers_and_integers_are_read_as_floats():
    rng = np.random.default_rng(0)
    A, b = rng.integers(-5, 6, (M, N)), rng.integers(-5, 6, M)
    expected = admjax.lasso(1.0 * A, 1.0 * b, 2.0).x
    for pair in (A, b), (A.tolist(), b.tolist()), (pd.DataFrame(A), pd.Series(b)):
        np.testing.assert_array_equal(admjax.lasso(*pair, 2).x, expected)


@pytest.mark.parametrize(("model", "dtype"), [("basis_pursuit", "float32"), ("lasso", "complex64")])
def test_32_bits_stay_32_bits(model, dtype):
    case = make(model, is_complex=dtype == "complex64")
    case = replace(case, A=case.A.astype(dtype), b=case.b.astype(dtype))
    solution = case.solve()
    assert solution.x.dtype == solution.y.dtype == dtype
    assert_optimal(case, solution, tol=1e-4)
    stalled = flagged(case, Status.STALLED, "x64", tol=1e-10)
    assert stalled.iterations <= 400
    assert stalled.gap <= 2e-5


@pytest.mark.parametrize("model", ["basis_pursuit", "bpdn"])
def test_constraints_that_cannot_be_met(model):
    case = make(model)
    contradictory = replace(case, A=np.r_[case.A[:-1], case.A[:1]], b=np.r_[case.b[:-1], 9.0])
    negative = replace(case, A=np.abs(case.A), b=-np.abs(case.b), nonneg=True)
    mixed = replace(negative, b=case.b)
    for impossible in contradictory, negative, mixed:
        assert flagged(impossible, Status.INFEASIBLE, "larger delta").iterations <= 300


@pytest.mark.parametrize("count", [0, 5, 19])
def test_max_iter_is_exact_and_the_gap_is_true(count):
    case = make("lasso")
    solution = flagged(case, Status.MAX_ITER, "Raise max_iter", max_iter=count)
    assert solution.iterations == count
    objective = case.objective(solution.x)
    assert 1e-6 < (objective - case.optimum()) / objective <= solution.gap
    assert "reached max_iter" in repr(solution)


def test_bad_values_are_named():
    case = make("lasso")
    faults = {
        "`A` holds NaN": replace(case, A=np.where(case.A > 0.4, np.nan, case.A)),
        "`b` holds NaN": replace(case, b=np.r_[np.inf, case.b[1:]]),
        "`mu` is negative": replace(case, parameter=-1.0),
        "`weights` is negative": make("lasso", is_complex=True, weights=-np.ones(N)),
    }
    for message, bad in faults.items():
        with pytest.raises(ValueError, match=message):
            bad.solve()
    with pytest.raises(ValueError, match="`tol` is negative"):
        case.solve(tol=-1.0)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"b": np.ones((M, 1))}, ValueError, "b.ravel"),
        ({"b": np.ones(M + 1)}, ValueError, "one measurement for each row"),
        ({"b": np.ones((M, 3))}, ValueError, "pass b.T"),
        ({"b": ["a"] * M}, TypeError, "must hold numbers"),
        ({"b": np.ones((3, M)), "mu": np.ones(2)}, ValueError, "one for each member"),
        ({"mu": 1j}, TypeError, "must be real"),
        ({"weights": np.ones(N + 1)}, ValueError, "one value"),
        ({"basis": ops.DCT(N + 1)}, ValueError, "Build the basis"),
        ({"init": np.ones(N + 1)}, ValueError, "guess of x"),
        ({"stop": "never"}, ValueError, "Choose one of"),
        ({"method": "DADM"}, TypeError, "must be an instance"),
    ],
)
def test_bad_arguments_say_what_to_do(changes, error, message):
    with pytest.raises(error, match=message):
        admjax.lasso(**{"A": np.ones((M, N)), "b": np.ones(M), "mu": 1.0} | changes)


def test_a_false_claim_about_a_function_is_caught():
    case = make("basis_pursuit")
    A = jnp.asarray(case.A)
    liar = ops.from_function(
        lambda x: A @ x, N, float, adjoint=lambda y: 2 * y @ A, orthonormal_rows=True
    )
    with pytest.raises(ValueError, match="adjoint"):
        case.solve(liar, method=admjax.Accelerated(finish=False))
