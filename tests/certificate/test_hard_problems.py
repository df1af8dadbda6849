"""Problems that make first-order solvers stop early."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_optimal

import admjax
from admjax import operators as ops
from benchmarks import hard_problems
from benchmarks.reference import Case

PURSUITS = dict(hard_problems.basis_pursuits())
CEILINGS = {
    "blocks": 40,
    "scaled columns": 900,
    "no sparse answer": 900,
    "oversampled cosines": 400,
    "ECG": 3200,
}
REGRESSIONS = {name: case for name, case in hard_problems.regressions() if "cancer" in name}


@pytest.mark.parametrize("name", PURSUITS)
@pytest.mark.slow
def test_hard_basis_pursuits_match_highs(name):
    case = PURSUITS[name]
    solution = case.solve()
    assert solution.converged
    assert solution.iterations <= CEILINGS[name]
    assert case.objective(solution.x) == pytest.approx(case.objective(case.highs()), rel=1e-6)


@pytest.mark.parametrize("name", ["blocks", "no sparse answer"])
@pytest.mark.slow
def test_hard_basis_pursuits_converge_in_32_bits(name):
    case = replace(PURSUITS[name], A=np.float32(PURSUITS[name].A), b=np.float32(PURSUITS[name].b))
    solution = case.solve()
    assert_optimal(case, solution, tol=1e-4)
    assert solution.iterations <= CEILINGS[name]


@pytest.mark.parametrize("name", REGRESSIONS)
def test_regressions_in_raw_units(name):
    solution = REGRESSIONS[name].solve()
    assert_optimal(REGRESSIONS[name], solution)
    assert solution.iterations <= 500


@pytest.mark.parametrize("linearised", [False, True])
def test_a_tiny_entry_does_not_stall_32_bits(linearised):
    """Finding it takes a penalty so small that rounding swamps the dual variable."""
    rng = np.random.default_rng(0)
    A = ops.partial_wht(2048, rng.permutation(2048)[:600], rng.permutation(2048))
    K = ops.from_function(lambda x: A @ x, 2048, np.float32) if linearised else A
    for tiny in np.geomspace(1e-6, 1e-3, 10):
        x = np.float32(rng.permutation(np.r_[tiny, rng.normal(size=120), np.zeros(1927)]))
        solution = admjax.basis_pursuit(K, A @ x)
        assert solution.converged
        assert solution.iterations <= 250


def test_one_long_row_does_not_set_the_scales_of_the_columns():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((60, 150)), np.arange(150) % 15 == 0
    A[0] *= 1e4
    method = admjax.Accelerated(factorize=False, finish=False)
    solution = admjax.basis_pursuit(A, A @ x, method=method, max_iter=600)
    np.testing.assert_allclose(solution.x, x, atol=1e-4)


def test_an_ill_conditioned_matrix_is_finished_without_a_copy():
    """Rounding alone can triple one solve's work, so the ceiling is on the median over units."""
    rng = np.random.default_rng(0)
    U, _, Vh = np.linalg.svd(rng.standard_normal((20, 50)), full_matrices=False)
    A = U * np.logspace(0, -3, 20) @ Vh
    b, calls = A @ rng.standard_normal(50), []
    for unit in (1, 3, 5, 7, 9):
        case = Case("basis_pursuit", A, unit * b)
        solution = case.solve(method=admjax.Accelerated(factorize=False, finish=False))
        assert_optimal(case, solution)
        calls.append(solution.operator_calls)
    assert np.median(calls) <= 18_000


@pytest.mark.slow
def test_a_constraint_that_outlasts_the_finish_has_no_gap_to_claim():
    rng = np.random.default_rng(0)
    U, _, Vh = np.linalg.svd(rng.standard_normal((20, 50)), full_matrices=False)
    b = np.logspace(0, -7, 20) * (Vh @ rng.standard_normal(50))
    method = admjax.Accelerated(factorize=False, finish=False)
    with pytest.warns(admjax.ConvergenceWarning):
        solution = admjax.basis_pursuit(
            U * np.logspace(0, -7, 20) @ Vh, U @ b, method=method, max_iter=1200
        )
    assert solution.infeasibility > 1e-6
    assert solution.gap == 1
