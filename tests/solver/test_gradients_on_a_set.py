"""After a solve on an active set, a derivative uses that set and factorises nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_second_derivative, assert_slopes, noise, relative_error

import admjax
from admjax.solver.autodiff import implicit

M, N, MU = 150, 900, 0.08
RNG = np.random.default_rng(0)
A = noise(RNG, (M, N)) / M**0.5 * np.geomspace(0.5, 2, N)
B = A[:, ::80].sum(1) + 0.01 * noise(RNG, M)
WEIGHTS = np.where(np.arange(N) < 2, 0, RNG.uniform(0.5, 2, N))
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)  # noqa: E731


@pytest.fixture
def no_factorisation(monkeypatch):
    monkeypatch.setattr(implicit, "scaling_for", lambda *_: pytest.fail("A was factorised"))


def exact_gradient(A, solution):
    """That of Σx in b, from the normal equations on the support."""
    columns = A[:, np.asarray(solution.x) != 0]
    return np.linalg.pinv(columns, 1e-10).sum(0)


@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.parametrize(
    ("matrix", "kind"),
    [
        (A, np.float32),
        (np.c_[A[:, :-2], A[:, [80, 160]]], np.float32),
        slow(A * (abs(A) > 0.08), scipy.sparse.csc_array),
    ],
    ids=["dense", "repeated columns", "sparse"],
)
def test_the_gradient_is_that_of_least_squares_on_the_support(matrix, kind):
    b = B.astype(kind(matrix).dtype)
    gradient = jax.grad(lambda b: admjax.lasso(kind(matrix), b, MU).x.sum())(b)
    right = exact_gradient(matrix, admjax.lasso(kind(matrix), b, MU))
    assert relative_error(gradient, right) < 1e-3


@pytest.mark.usefixtures("no_factorisation")
def test_one_of_two_equal_columns_gets_half_of_their_slope():
    matrix, b = np.float32(np.c_[A[:, :-1], A[:, 80]]), np.float32(B)
    one, both = (
        jax.grad(lambda b, places=places: admjax.lasso(matrix, b, MU).x[places].sum())(b)
        for places in (np.array([80]), np.array([80, -1]))
    )
    assert relative_error(2 * one, both) < 1e-2


@pytest.mark.slow
@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.parametrize(
    ("regularizer", "fidelity", "given", "options"),
    [
        (lambda: admjax.GroupL2(np.arange(N) // 3), admjax.Ball, {"p": 0.3}, {}),
        (admjax.L1, admjax.Squares, {"A": A + 0.3j * A[::-1], "b": B + 0.1j * B[::-1]}, {}),
        (
            lambda weights: admjax.L1(weights * (WEIGHTS > 0), nonneg=True) + 0.1 * admjax.Ridge(),
            admjax.Squares,
            {"weights": WEIGHTS + 0.1},
            {"intercept": True, "sample_weight": np.linspace(0, 2, M)},
        ),
        (admjax.L1, admjax.Squares, {"p": np.array([2 * MU, MU])}, {}),
    ],
    ids=["groups in a ball", "complex", "a regression", "a path"],
)
def test_slopes_in_everything(regularizer, fidelity, given, options):
    def loss(given):
        h = regularizer(*([given["weights"]] if "weights" in given else []))
        sol = admjax.solve(given["A"], given["b"], h, fidelity(given["p"]), tol=1e-12, **options)
        return sum(jnp.sum(jnp.sin(a).real) for a in (sol.x, sol.y, sol.intercept))

    assert_slopes(jax.value_and_grad(loss), {"A": A, "b": B, "p": MU} | given)


@pytest.mark.slow
def test_second_derivatives_and_vmap():
    def loss(s, t):
        x = admjax.bpdn(A, B + s * A[:, 1], 0.3 + t, tol=1e-12).x
        return jnp.sum(jnp.sin(x))

    assert_second_derivative(loss)
    slope = jax.grad(lambda b: admjax.lasso(A, b, MU).x.sum())
    both = jax.vmap(slope)(np.stack([B, -2 * B]))
    assert relative_error(both[1], exact_gradient(A, admjax.lasso(A, -2 * B, MU))) < 1e-5


@pytest.mark.slow
def test_under_jit_a_solve_that_needed_the_iteration_still_has_its_gradient():
    slope = jax.jit(jax.grad(lambda b, mu: admjax.lasso(A, b, mu, tol=1e-10).x.sum()))
    b = noise(np.random.default_rng(1), M)
    for data, mu, iterated in (B, MU, False), (b, 0.0, True):
        solution = admjax.lasso(A, data, mu, tol=1e-10)
        assert (solution.penalty > 0) == iterated
        right = exact_gradient(A * (np.abs(np.asarray(solution.x)) > 1e-7), solution)
        assert relative_error(slope(data, mu), right) < 1e-3
