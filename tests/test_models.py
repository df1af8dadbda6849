"""The eight models against an independent solver, with ceilings on iterations."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import spgl1
from helpers import M, N, assert_optimal, compilations, counted, make, planned

import admjax
from admjax import operators as ops
from admjax.methods.accelerated import primal_dual
from admjax.methods.accelerated.method import splitting_of
from admjax.methods.accelerated.primal_dual.metric import choose_metric
from admjax.solver import driver
from benchmarks.reference import MODELS, Case

WEIGHTS = np.linspace(0.5, 2, N)
MATRIX_FREE = admjax.Accelerated(factorize=False, finish=False)


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_every_model_reaches_the_optimum(model, is_complex, nonneg):
    for seed in range(3):
        weights = WEIGHTS if is_complex else None
        case = make(model, seed, is_complex=is_complex, nonneg=nonneg, weights=weights)
        solution = case.solve()
        assert_optimal(case, solution)
        assert solution.iterations <= (450 if model == "l1l1" else 160)
        assert solution.x.dtype == (complex if is_complex and not nonneg else float)
        assert np.count_nonzero(solution.x) <= (2 if is_complex else 1) * M


def test_y_has_the_papers_sign():
    case = make("lasso")
    solution = case.solve(tol=1e-10)
    residual = case.b - case.A @ solution.x
    np.testing.assert_allclose(solution.y, residual / case.parameter, atol=1e-5)


def test_the_sigma_of_spgl1_is_delta():
    case = make("bpdn")
    A = scipy.sparse.linalg.aslinearoperator(case.A)
    A.imag = np.float64(0)  # spgl1 asks for it, and operators of SciPy 1.18 have no answer.
    x, *_ = spgl1.spg_bpdn(A, case.b, sigma=case.parameter, opt_tol=1e-8)
    np.testing.assert_allclose(case.solve().x, x, atol=1e-3)


def test_real_x_from_complex_fourier_samples():
    A = ops.partial_dft(64, np.arange(1, 40, 3))
    case = make("bpdn", is_complex=True, A=np.asarray(A.matrix()), real=True)
    solution = case.solve(A, method=MATRIX_FREE)
    assert_optimal(case, solution)
    assert solution.x.dtype == float
    assert solution.iterations <= 200


def test_a_unitary_basis_returns_the_signal():
    case, W = make("basis_pursuit"), ops.DCT((5, N // 5))
    solution = admjax.basis_pursuit(case.A @ W.matrix(), case.b, basis=W)
    np.testing.assert_allclose(W.matrix() @ solution.x, case.solve().x, atol=1e-4)


@pytest.mark.parametrize(("model", "ceiling"), [("basis_pursuit", 80), ("l1l1", 300)])
def test_a_permuted_fast_operator(model, ceiling):
    rng = np.random.default_rng(0)
    A = ops.partial_wht(128, rng.permutation(128)[:48], rng.permutation(128))
    case = make(model, A=np.asarray(A.matrix()))
    solution = case.solve(A, method=MATRIX_FREE)
    assert_optimal(case, solution)
    assert solution.iterations <= ceiling
    if model == "basis_pursuit":
        nearby = Case(model, case.A, 1.001 * case.b)
        warm = nearby.solve(A, method=MATRIX_FREE, init=solution)
        assert_optimal(nearby, warm)
        assert warm.iterations < solution.iterations
        assert case.solve(A, method=MATRIX_FREE, init=solution).iterations == 0


def test_a_sparse_matrix_takes_the_linearised_step():
    A = scipy.sparse.random_array((M, N), density=0.4, random_state=0, format="csr")
    case = make("lasso", A=A.toarray())
    plan, batch = planned(A, case.b, method=MATRIX_FREE)
    problem = driver.prepared(plan, batch).task.problem
    assert plan.factorisation == "none"
    assert splitting_of(problem) is primal_dual
    assert choose_metric(problem).is_scalar
    solution = case.solve(A, method=MATRIX_FREE)
    assert_optimal(case, solution)
    assert solution.iterations <= 800


def test_a_slow_linearised_solve_does_not_pass_for_a_stall():
    for seed in range(10):
        A = scipy.sparse.random_array((M, N), density=0.4, random_state=seed, format="csr")
        case = Case("lasso", A.toarray(), np.cos(np.arange(M)), 1e-2)
        assert_optimal(case, case.solve(A, method=MATRIX_FREE))


def test_operator_calls_counts_every_use():
    case = make("bpdn")
    A, calls = counted(case.A)
    jax.effects_barrier()
    calls.clear()
    solution = jax.block_until_ready(case.solve(A))
    jax.effects_barrier()
    assert_optimal(case, solution)
    assert solution.operator_calls == len(calls)


def test_new_values_do_not_recompile():
    admjax.lasso(make("lasso").A, make("lasso").b, 1e-6)  # It needs the finish too.
    other = make("lasso", seed=1)
    with compilations() as seen:
        admjax.lasso(other.A, other.b, 1, tol=1e-3, max_iter=500)
        admjax.lasso(jax.device_put(other.A), list(other.b), np.float32(1e-5))
        assert not seen
        jax.jit(lambda x: x + 1)(1.0)
        assert seen


def test_two_solves_in_one_jit_have_a_bar_each_in_order(capsys):
    case, options = make("lasso"), {"progress": True, "method": MATRIX_FREE}
    both = jax.jit(lambda guesses: [case.solve(init=guess, **options) for guess in guesses])
    cold, warm = both([np.full(N, 100.0), case.solve().x])
    assert_optimal(case, warm)
    assert cold.iterations != warm.iterations
    jax.effects_barrier()
    # A bar redraws its own line, and ends it when it closes.
    *lines, rest = capsys.readouterr().err.split("\n")
    counts = [re.findall(r"(\d+)/(\d+) \[", line)[-1] for line in lines]
    assert counts == [(str(solution.iterations),) * 2 for solution in (cold, warm)]
    assert not rest
