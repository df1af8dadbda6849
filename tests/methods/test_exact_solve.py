"""A batch on a dense matrix finds its supports by cheap steps, and is then solved exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_optimal, assert_slopes, noise, planned

import admjax
from admjax import Status
from admjax.solver import driver
from benchmarks.reference import Case

pytestmark = pytest.mark.cpu

M, N, COUNT = 100, 240, 180
rng = np.random.default_rng(0)
A = noise(rng, (M, N)) / M**0.5
X = noise(rng, (COUNT, N)) * (rng.random((COUNT, N)) < 0.05)
CLEAN = X @ A.T
B = CLEAN + 0.01 * noise(rng, CLEAN.shape)


def member(solution, index):
    return jax.tree.map(lambda field: field[index], solution)


@pytest.fixture
def no_factorisation(monkeypatch):
    monkeypatch.setattr(driver, "prepared", lambda *_: pytest.fail("ADM was needed"))


@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.parametrize(("mu", "calls"), [(10.0, 24), (0.2, 60), (0.02, 110)])
@pytest.mark.parametrize(("tol", "error"), [(1e-6, 1e-7), (1e-11, 1e-11)])
def test_the_coefficients_are_exact(mu, calls, tol, error):
    solution = admjax.lasso(A, B, mu, tol=tol)
    assert solution.converged.all()
    assert solution.operator_calls.mean() <= calls
    for x, b in zip(np.asarray(solution.x), B, strict=True):
        on = A[:, x != 0]
        exact = np.linalg.solve(on.T @ on, b @ on - mu * np.sign(x[x != 0]))
        np.testing.assert_allclose(x[x != 0], exact, atol=error, rtol=0)
        assert np.abs((b - on @ exact) @ A).max() <= mu * (1 + 1e-6)


@pytest.mark.usefixtures("no_factorisation")
def test_a_crowded_support_settles_before_it_is_solved_on():
    solution = admjax.lasso(A, B, 0.003)
    assert solution.converged.all()
    assert solution.iterations.mean() <= 1.5


@pytest.mark.usefixtures("no_factorisation")
def test_basis_pursuit_finds_the_support_itself():
    solution = admjax.basis_pursuit(A, CLEAN)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, X, atol=1e-6)
    assert np.mean(np.all((solution.x != 0) == (X != 0), 1)) > 0.95


@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.slow
def test_one_large_basis_pursuit_in_32_bit():
    large, x = np.float32(noise(np.random.default_rng(1), (900, 4800))), X[:20].ravel() > 1
    solution = admjax.basis_pursuit(large, large @ np.float32(x))
    assert solution.converged
    assert solution.operator_calls <= 150
    np.testing.assert_allclose(solution.x, x, atol=1e-4)


@pytest.mark.slow
def test_raw_units_weights_and_signs():
    table = A * 10 ** rng.uniform(-2, 2, N)
    options = {"weights": np.r_[0, 0, rng.uniform(0.5, 2, N - 2)], "nonneg": True}
    solution = admjax.lasso(table, 1e3 * B, 2e3, **options)
    assert solution.converged.all()
    assert np.median(solution.iterations) <= 2
    for i in range(3):
        assert_optimal(Case("lasso", table, 1e3 * B[i], 2e3, **options), member(solution, i))


@pytest.mark.slow
def test_adm_goes_on_with_the_members_that_are_left():
    b, mus = B.copy(), np.r_[1e-6, 0.0, 0.1, np.full(COUNT - 3, 0.1)]
    b[2] = 0
    solution = admjax.lasso(A, b, mus)
    assert solution.converged.all()
    assert solution.iterations[2:].max() <= 3 < solution.iterations[:2].min()
    assert_optimal(Case("lasso", A, b[0], mus[0]), member(solution, 0))
    assert_optimal(Case("basis_pursuit", A, b[1]), member(solution, 1))


def test_it_leaves_off_once_most_members_have_proved_too_hard():
    plan, batch = planned(A, B, fidelity=admjax.Squares(1e-6))
    run = driver._before_iteration(plan, False, batch)
    assert np.count_nonzero(run.iterations) == plan.chunk < COUNT


@pytest.mark.slow
def test_vmap_takes_it_too_and_has_a_gradient():
    def loss(given):
        solve = jax.vmap(lambda b: admjax.lasso(A, b, given["mu"], tol=1e-11))
        solution = solve(given["b"].at[0, 0].set(np.nan))
        return jnp.sum(jnp.sin(solution.x[1:])), solution

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    given = {"b": B, "mu": np.asarray(0.2)}
    solution = both(given)[0][1]
    assert solution.status.tolist() == [Status.INVALID_INPUT] + [0] * (COUNT - 1)
    assert solution.iterations.max() <= 3
    assert_slopes(lambda given: (both(given)[0][0], both(given)[1]), given, step=1e-7)
