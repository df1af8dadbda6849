"""Implicit gradients against closed forms and finite differences."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import M, N, assert_second_derivative, assert_slopes, make, noise
from jax.experimental import sparse

import admjax
from admjax import operators as ops
from admjax.solver.autodiff import backward
from benchmarks.sweep.check import draw
from benchmarks.sweep.trial import Kind

OPTIONS = {"tol": 1e-11, "method": admjax.Accelerated(finish=False)}
TARGET = np.random.default_rng(1).standard_normal(N)


def loss_of(solution):
    return jnp.sum(jnp.abs(solution.x - TARGET) ** 2) + solution.objective


@pytest.mark.parametrize(
    ("model", "is_complex"),
    [
        pytest.param("basis_pursuit", False, marks=pytest.mark.slow),
        pytest.param("bpdn", False, marks=pytest.mark.slow),
        ("lasso", True),
        pytest.param("l1l1", False, marks=pytest.mark.slow),
    ],
)
def test_gradients_match_finite_differences(model, is_complex):
    case = make(model, is_complex=is_complex, shape=(8, N))
    arguments = {"A": case.A, "b": case.b + 0.1, "weights": np.linspace(0.5, 1, N)}
    names = {"bpdn": ["delta"], "lasso": ["mu"], "l1l1": ["nu"]}.get(model, [])
    arguments |= dict.fromkeys(names, np.float64(case.parameter))
    solve = getattr(admjax, model)
    both = jax.jit(jax.value_and_grad(lambda given: loss_of(solve(**given, tol=1e-11))))
    assert_slopes(both, arguments)
    for zero in {"b": 0 * case.b}, dict.fromkeys(names, np.float64(1e3)):
        assert all(np.isfinite(g).all() for g in both(arguments | zero)[1].values())


@pytest.mark.slow
def test_the_jacobian_and_hessian_of_a_wide_lasso_have_closed_forms():
    case = make("lasso", shape=(100, 1000))

    def half_square(b):
        x = admjax.lasso(case.A, b, 0.05, **OPTIONS).x
        return x @ x / 2, x

    hessian, x = jax.jit(jax.hessian(half_square, has_aux=True))(case.b)
    jacobian = np.linalg.pinv(case.A[:, x != 0])
    np.testing.assert_allclose(hessian, jacobian.T @ jacobian, atol=1e-7)


@pytest.mark.slow
def test_a_batch_with_values_that_a_function_closes_over():
    case = make("lasso")
    B = np.array([make("lasso", seed, A=case.A).b for seed in range(3)])

    def loss(given):
        A = ops.Diagonal(given["gain"]) @ ops.from_function(lambda x: given["A"] @ x, N, float)
        x = admjax.lasso(A, given["b"], given["mu"], **OPTIONS).x
        return jnp.sum((x - TARGET[None]) ** 2)

    arguments = {"A": case.A, "gain": np.linspace(1, 2, M), "b": B, "mu": np.array([0.1, 0.2, 0.3])}
    assert_slopes(jax.jit(jax.value_and_grad(loss)), arguments)


@pytest.mark.slow
def test_a_second_derivative_in_a_tall_matrix_with_a_column_of_zeros():
    """The range of A jumps as that column fills, and the answer does not."""
    case, rng = make("bpdn", shape=(12, 6)), np.random.default_rng(3)
    A, (D, E) = np.c_[case.A, np.zeros(12)], noise(rng, (2, 12, 7))

    def loss(s, t):
        solution = admjax.bpdn(A + s * D + t * E, case.b, 0.5, **OPTIONS)
        return solution.x @ TARGET[:7] + jnp.sum(solution.y) + solution.objective

    assert_second_derivative(loss)


@pytest.mark.parametrize(("psd", "is_complex"), [(False, True), (True, False)])
def test_shrinking_a_spectrum_has_a_second_derivative_where_values_repeat(psd, is_complex):
    shape = (4, 4 if psd else 6)
    X, (D, E, C) = (
        np.eye(*shape) * [[2], [2], [0], [0]],
        noise(np.random.default_rng(0), (3, *shape), is_complex),
    )

    def loss(s, t):
        return jnp.sum(C * admjax.Nuclear(psd).prox(X + s * D + t * E, 0.5 + s + t)).real

    assert_second_derivative(loss)


@pytest.mark.slow
def test_the_slope_on_a_raw_table_whatever_its_intercept():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-1.5, 1.5, 12)
    G = (rng.standard_normal((200, 12)) + rng.standard_normal((200, 1)) + 3) * units
    b = G @ (rng.standard_normal(12) * (np.arange(12) < 6) / units) + rng.standard_normal(200)
    A, weights = np.float32(np.c_[np.ones(200), G]), np.r_[0, np.ones(12)]

    def total(mu, b):
        x = admjax.lasso(A, b, mu, weights=weights).x[1:]
        return x.sum(), x

    slope = jax.jit(jax.grad(total, has_aux=True))
    for mu, intercept in itertools.product(np.float32([0.1, 30]), [0, 3000]):
        found, x = slope(mu, np.float32(b + intercept))
        C = (G - G.mean(0))[:, x != 0]
        np.testing.assert_allclose(found, -np.linalg.solve(C.T @ C, np.sign(x[x != 0])).sum(), 0.01)


@pytest.mark.slow
def test_slopes_of_a_deblurred_picture_whatever_its_pedestal():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((48, 48))
    clean = 1.0 * (np.hypot(rows - 20, columns - 26) < 14) + 0.5 * (columns > rows)
    A = ops.Convolution(np.float32(np.outer([1, 2, 1], [1, 2, 1]) / 16), clean.shape)
    b = np.asarray(A @ clean) + 0.1 * rng.standard_normal(clean.shape)

    def error(mu, b, pedestal):
        solution = admjax.solve(A, b + pedestal, admjax.TV(), admjax.Squares(mu))
        return jnp.sum((solution.x - pedestal - np.float32(clean)) ** 2)

    mu, b, zero = np.float32(0.02), np.float32(b), np.float32(0)
    both = jax.jit(jax.value_and_grad(error)).lower(mu, b, zero).compile()
    ahead, behind = (both(np.float32(mu * factor), b, zero)[0] for factor in (1.05, 0.95))
    for pedestal in np.float32([0, 300]):
        np.testing.assert_allclose(both(mu, b, pedestal)[1], (ahead - behind) / (0.1 * mu), 0.03)
    assert both.memory_analysis().temp_size_in_bytes < 400 * b.nbytes


@pytest.mark.slow
def test_a_step_too_small_for_the_gap_to_feel_still_parts_two_runs():
    """x moves by the mean of db over each flat run, and v by the running sum of the rest."""
    solve = functools.partial(admjax.solve, ops.Identity(128), method=OPTIONS["method"])
    stairs, mu, D = np.arange(128) // 32 % 3, np.float32(0.3), np.diff(np.eye(128), axis=0)

    @jax.jit
    def moves(b, db):
        def fields(b):
            solution = solve(b, admjax.TV(), admjax.Squares(mu))
            return solution.x, solution.v[0]

        return jax.jvp(fields, (b,), (db,))[1]

    for seed in range(8):
        wobble, db = noise(np.random.default_rng(seed), (2, 128))
        b = np.float32(stairs + 0.002 * wobble)
        v = scipy.optimize.lsq_linear(mu * D.T, b, (-1, 1), method="bvls", tol=1e-14).x
        runs = np.r_[0, np.cumsum(np.abs(v) > 1 - 1e-12)]
        means = (np.bincount(runs, db) / np.bincount(runs))[runs]
        dx, dv = moves(b, np.float32(db))
        np.testing.assert_allclose(dx, means, atol=0.01)
        np.testing.assert_allclose(mu * dv[:-1], np.cumsum(means - db)[:-1], atol=0.05)


@pytest.mark.slow
def test_a_flat_answer_moves_with_the_mean_of_b():
    rng, stairs = np.random.default_rng(0), np.arange(128) > 42

    @jax.jit
    @jax.grad
    def slopes(b, c):
        return c @ admjax.solve(ops.Identity(128), b, admjax.TV(), admjax.Squares(1e3)).x

    for _ in range(12):
        b, c = np.float32(stairs + 0.1 * noise(rng, 128)), np.float32(1 + noise(rng, 128))
        np.testing.assert_allclose(slopes(b, c), np.full(128, c.mean()), rtol=1e-2)


@pytest.mark.slow
def test_a_tight_solve_of_a_picture_has_a_gradient():
    """Its last penalty is far too high for the linear solve. x scales with b and mu together."""
    shape = 72, 72

    def loss(b, mu, c):
        solution = admjax.solve(ops.Identity(shape), b, admjax.TV(), admjax.Squares(mu), tol=1e-9)
        return jnp.sum(c * solution.x)

    both = jax.jit(jax.value_and_grad(loss, (0, 1)))
    for seed in 4, 6:
        wobble, c = noise(np.random.default_rng(seed), (2, *shape))
        b = (np.indices(shape)[0] > 24) + 0.1 * wobble
        value, (of_b, of_mu) = both(b, 0.3, 1 + c)
        np.testing.assert_allclose(np.sum(of_b * b) + 0.3 * of_mu, value, rtol=1e-5)


@pytest.mark.slow
def test_the_fit_moves_rightly_with_equal_columns_and_with_a_tiny_mu():
    rng = np.random.default_rng(0)
    A, db = np.float32(noise(rng, (60, 8))), np.float32(noise(rng, 60))
    A[:, 1] = A[:, 0]

    @jax.jit
    def move(mu):
        solve = functools.partial(admjax.lasso, A, mu=mu, method=OPTIONS["method"])
        return jax.jvp(lambda b: solve(b).x, (A[:, :4].sum(1),), (db,))

    for mu in np.geomspace(1, 1e-4, 13, dtype=np.float32):
        x, dx = move(mu)
        active = A * np.asarray(x != 0)
        np.testing.assert_allclose(A @ dx, active @ np.linalg.pinv(active, 1e-5) @ db, atol=0.01)


@pytest.mark.slow
def test_code_that_jax_cannot_differentiate_is_used_through_its_adjoint():
    """The sparse factor, which begins with a stored zero, gets its gradient through a callback."""
    case, calls = make("lasso"), []

    def on_host(K):
        result = jax.ShapeDtypeStruct(K.shape[:1], float)
        return lambda x: jax.pure_callback(
            lambda x: calls.append(1) or K @ np.asarray(x), result, x
        )

    F = ops.from_function(on_host(case.A), N, float, adjoint=on_host(case.A.T))
    entries, places = (
        np.r_[0, np.ones(N)],
        np.c_[np.r_[0, :N], np.r_[np.argmax(case.b @ case.A), :N]],
    )

    def loss(given):
        A = F @ ops.as_operator(sparse.BCOO((given["entries"], places), shape=(N, N)))
        return loss_of(admjax.lasso(A, case.b, given["mu"], **OPTIONS))

    both, arguments = jax.jit(jax.value_and_grad(loss)), {"entries": entries, "mu": np.float64(0.1)}
    assert_slopes(both, arguments)
    calls.clear()
    assert both(arguments)[1]["entries"][0] != 0
    assert len(calls) < 500


@pytest.mark.slow
def test_a_failed_solve_is_nan_to_a_loss_that_uses_it_and_nothing_to_others():
    case = make("bpdn", shape=(12, 6))

    def loss(given, used):
        x = admjax.bpdn(**given, **OPTIONS).x
        return jnp.sum(jnp.where(used[:, None], x, 0) ** 2)

    good = {
        "A": case.A,
        "b": np.stack([case.b] * 3),
        "delta": np.full(3, 0.5),
        "weights": np.ones(6),
    }
    slopes, first = jax.jit(jax.grad(loss)), np.array([True, False, False])
    right = slopes(good, first)
    assert all(np.any(slope != 0) for slope in right.values())

    mixed = good | {"b": good["b"] * [[1], [np.nan], [1]], "delta": np.array([0.5, 0.5, 1e-6])}
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, atol=1e-9), slopes(mixed, first), right
    )
    for invalid_or_infeasible in 1, 2:
        used = first | (np.arange(3) == invalid_or_infeasible)
        found = slopes(mixed, used)
        assert np.isnan(found["A"]).all()
        np.testing.assert_array_equal(np.isnan(found["delta"]), used & ~first)

    for shared in {"weights": np.r_[-1e-3, np.ones(5)]}, {"A": np.nan * case.A}:
        assert np.isnan(slopes(good | shared, first)["weights"]).all()
        assert not any(np.any(slope) for slope in slopes(good | shared, first & False).values())


@pytest.mark.slow
def test_forward_mode_where_the_support_cannot_follow_and_where_no_x_can():
    """Another method's answer has the same derivatives."""
    A = np.array([[1.0, 0.2], [1.0, -0.2], [0.0, 0.0]])

    def slope(b, db):
        solve = functools.partial(admjax.basis_pursuit, A, method=admjax.PADM(), tol=1e-9)
        return jax.jvp(lambda b: solve(b).x, (b,), (db,))[1]

    B, moves = (
        np.array([[1.0, 1, 0], [1, 1, 0], [1, 1, 1]]),
        np.array([[2.0, 2, 0], [1, 0, 0], [1, 1, 0]]),
    )
    slopes = jax.jit(jax.vmap(slope))(B, moves)
    np.testing.assert_allclose(slopes, [[2, 0], [0.5, 0], [np.nan, np.nan]], atol=1e-6)


def test_the_linear_solve_finishes_a_slow_system_and_owns_up_to_a_hopeless_one():
    @jax.jit
    def solve(values):
        effort = backward.Effort(jnp.array(1e-8), jnp.int32(0))
        maps = (lambda z: values * z), (lambda z: values.conj() * z)
        return backward.solve_linear(*maps, jnp.ones_like(values), effort)

    slow = 1 - np.cos(angles := np.geomspace(1, 1e-2, 300)) * np.exp(1j * angles)
    np.testing.assert_allclose(solve(slow), 1 / slow, rtol=1e-6)
    np.testing.assert_allclose(solve(np.r_[0, slow[1:]]), np.r_[0, 1 / slow[1:]], rtol=1e-6)
    assert np.isnan(solve(np.geomspace(1, 1e-13, 300) + 0j)).all()


def test_an_older_iterate_speeds_up_slow_modes():
    values, calls = np.geomspace(1, 1e-3, 5000), []

    def apply(z):
        jax.debug.callback(lambda: calls.append(1))
        return values * z

    effort = backward.Effort(jnp.array(1e-4), jnp.int32(1000))
    z = backward.solve_linear(apply, apply, jnp.ones(5000), effort)
    assert np.linalg.norm(values * z - 1) < 2e-3 * 5000**0.5
    assert len(calls) <= 150  # Blocks alone take 280.


@pytest.mark.slow
def test_a_ball_as_small_as_the_rounding_of_b_has_a_finite_derivative():
    """Its linear system is singular to rounding, and gets the least-squares answer."""
    trial, _ = draw(Kind("picture", "bpdn", 32, ((12, 12), "identity", False)), 1048)

    def solve(b, delta):
        return admjax.solve(trial.A, b, trial.regularizer, admjax.Ball(delta)).x

    delta = np.float32(trial.parameter)
    push = jax.jit(lambda db: jax.jvp(solve, (trial.b, delta), (db, delta))[1])
    for db in noise(np.random.default_rng(0), (16, *trial.b.shape)):
        assert np.isfinite(push(np.float32(delta * db / np.linalg.norm(db)))).all()
