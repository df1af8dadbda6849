"""An intercept and sample weights, against scikit-learn and Clarabel."""

import contextlib

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import M, N, assert_slopes, noise, raw_table, relative_error, table
from sklearn import linear_model

import admjax
from admjax import Status
from admjax import operators as ops
from admjax.operators.weighted import Weighted, reweighted
from admjax.problem.samples import Samples

A, B, W = table()
MISSING = np.where(W > 0, B, np.nan)
slow = pytest.mark.slow


def lasso(A=A, b=MISSING, mu=1.0, sample_weight=W, **options):
    return admjax.lasso(A, b, mu, intercept=True, sample_weight=sample_weight, **options)


def scikit_learn(A, b, mu, w):
    model = linear_model.Lasso(mu / w.sum(), tol=1e-14, max_iter=10**6)
    return model.fit(np.float64(A), np.float64(b), sample_weight=np.float64(w))


def test_a_weight_is_so_many_repeats_and_zero_ignores_its_measurement():
    solution, rows = lasso(), np.repeat(np.arange(M), W.astype(int))
    fit = scikit_learn(A[rows], B[rows], 1.0, np.ones(len(rows)))
    assert solution.converged
    np.testing.assert_allclose(solution.x, fit.coef_, atol=1e-4)
    np.testing.assert_allclose(solution.intercept, fit.intercept_, rtol=1e-4)
    np.testing.assert_allclose(solution.y, W * (B - fit.predict(A)), atol=1e-4)
    assert lasso(init=solution).iterations == 0
    assert "intercept" in repr(solution)


def test_without_one_the_intercept_is_zero():
    solution = admjax.lasso(A, B, 1.0)
    assert (solution.intercept.shape, solution.intercept, solution.history) == ((), 0, None)


@pytest.mark.parametrize(
    ("name", "dtype", "accuracy"),
    [("breast_cancer", np.float32, 3e-3), pytest.param("diabetes", np.float64, 1e-5, marks=slow)],
)
def test_raw_tables(name, dtype, accuracy):
    X, y = raw_table(name, dtype)
    w = np.random.default_rng(0).integers(0, 4, len(y)).astype(dtype)
    for mu in admjax.mu_grid(X, y, 4, 1e-4, intercept=True, sample_weight=w)[1:]:
        solution, fit = lasso(X, y, mu, w), scikit_learn(X, y, float(mu), w)
        assert solution.converged
        assert solution.x.dtype == solution.intercept.dtype == dtype
        assert relative_error(solution.x, fit.coef_) < accuracy
        assert relative_error(solution.intercept, fit.intercept_) < accuracy


@slow
def test_in_32_bits_the_gap_covers_the_rounding_of_the_intercept():
    X, y = raw_table("breast_cancer", np.float32)
    w, mu = np.ones_like(y), 10.0
    for columns, offset, status in (1e3, 0, Status.CONVERGED), (0, 4e5, Status.STALLED):
        shifted, b = X + np.float32(columns), y + np.float32(offset)
        with pytest.warns(admjax.ConvergenceWarning) if status else contextlib.nullcontext():
            solution = lasso(shifted, b, mu, w)
        fit = scikit_learn(shifted, b, mu, w)
        cost, best = (
            np.abs(x).sum() + np.sum((b - shifted @ x - c) ** 2) / (2 * mu)
            for x, c in [
                (np.float64(solution.x), float(solution.intercept)),
                (fit.coef_, fit.intercept_),
            ]
        )
        assert solution.status == status
        assert cost - best <= solution.gap * cost


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_an_intercept_that_cancels_large_terms_is_rounded_once(dtype):
    rng, is_complex = np.random.default_rng(0), dtype == np.complex64
    shift, x = (dtype(size * noise(rng, N, is_complex)) for size in (1e4, 1))
    exact = shift.astype(np.result_type(dtype, float)) @ x
    level = np.array([exact, 0.5], dtype)
    samples = Samples(np.ones(M), (), None, ops.as_operator(np.zeros((1, N), dtype)), shift, level)
    c, rounding, _ = jax.jit(Samples.intercept)(samples, x, x)
    assert abs(c - (level[0] - exact + 0.5)) < 1e-6
    assert abs(rounding) < 1e-7


def test_constants_are_fitted_by_the_intercept_alone():
    solution = lasso(b=np.full(M, 0.1))
    assert (solution.converged, solution.intercept, solution.x.any()) == (True, 0.1, False)
    solution = lasso(np.c_[np.full(M, 0.1), A[:, 1:]])
    assert solution.converged
    assert solution.x[0] == 0


@pytest.mark.parametrize("centred", [False, True])
def test_the_operator_is_the_weighted_and_centred_matrix(centred):
    scale, inner = jnp.sqrt(W), ops.as_operator(scipy.sparse.csr_array(A * (A > 2)))
    right = A * (A > 2)
    right = scale[:, None] * (right - centred * np.average(right, 0, W))
    operator = Weighted(inner, scale, centred)
    found = jax.jit(
        lambda K: (K @ np.eye(N), K.H @ np.eye(M), K.matrix(), K.column_set().energies)
    )(operator)
    for a, b in zip(found, (right.T, right, right, np.sum(right**2, 0)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)
    assert not reweighted(inner, scale, centred).operator.stored


@slow
def test_a_large_sparse_matrix_stays_sparse():
    rng, shape = np.random.default_rng(0), (30_000, 100_000)  # Dense, it would take 24 GB.
    X = scipy.sparse.random_array(shape, density=1e-4, format="csc", rng=rng)
    w, x = rng.integers(0, 3, shape[0]) * 1.0, rng.random(shape[1]) < 1e-3
    b = X @ (5.0 * x) + 100 + 0.01 * noise(rng, shape[0])
    solution = lasso(X, b, 0.5, w)
    fit = linear_model.Lasso(0.5 / w.sum(), tol=1e-12).fit(X, b, sample_weight=w)
    assert solution.converged
    assert relative_error(solution.x, fit.coef_) < 1e-4
    np.testing.assert_allclose(solution.intercept, fit.intercept_, rtol=1e-8)


D = ops.DCT(N)
FUNCTION = ops.from_function(lambda x: A @ x, N, float)
TWISTED = A + 1j * A[::-1]
# For each: A, its matrix, the regularizer, its norm's matrix, the fidelity, and that for CVXPY.
MODELS = {
    "l1l1": (A, A, admjax.L1(), np.eye(N), admjax.Absolute(9.0), lambda r: W @ cp.abs(r) / 9),
    "ball, by a function": (FUNCTION, A, admjax.L1(), np.eye(N), admjax.Ball(2.0), None),
    "huber, in a basis": (
        *(A, A, admjax.L1(basis=D), np.asarray(D.matrix())),
        *(admjax.Huber(3.0, 0.2), lambda r: W @ cp.huber(r, 0.2) / 6),
    ),
    "tv, real x from complex data": (
        *(TWISTED, TWISTED, admjax.TV() + admjax.Box(), np.diff(np.eye(N), axis=0)),
        *(admjax.Absolute(9.0), lambda r: W @ cp.abs(r) / 9),
    ),
}


@slow
@pytest.mark.parametrize("name", MODELS)
def test_other_models_agree_with_clarabel(name):
    operator, matrix, regularizer, analysis, fidelity, misfit = MODELS[name]
    options = {"intercept": True, "sample_weight": W}
    solution = admjax.solve(operator, MISSING, regularizer, fidelity, **options)
    x, c = cp.Variable(N), cp.Variable(complex=np.iscomplexobj(matrix))
    r = B - matrix @ x - c
    cost = cp.norm1(analysis @ x) + (misfit(r) if misfit else 0)
    inside = [] if misfit else [cp.norm(cp.multiply(W**0.5, r)) <= 2]
    optimum = cp.Problem(cp.Minimize(cost), inside).solve(cp.CLARABEL)
    x.value, c.value = np.asarray(solution.x), np.asarray(solution.intercept)
    assert solution.converged
    np.testing.assert_allclose([cost.value, solution.objective], optimum, rtol=1e-6)
    assert all(constraint.violation() < 1e-5 for constraint in inside)


WEIGHTS = np.stack([W, W[::-1], np.ones(M)])
BATCH = B + noise(np.random.default_rng(1), (3, M))


@pytest.mark.cpu
def test_each_member_of_a_batch_misses_its_own_measurements():
    alone = [lasso(b=b, sample_weight=w) for b, w in zip(BATCH, WEIGHTS, strict=True)]
    batch = lasso(b=np.where(WEIGHTS > 0, BATCH, np.nan), sample_weight=WEIGHTS)
    for found, *right in zip(*map(jax.tree.leaves, (batch, *alone)), strict=True):
        np.testing.assert_array_equal(found, right)
    grid = lasso(b=BATCH[:, None], sample_weight=np.stack([WEIGHTS] * 3))
    np.testing.assert_array_equal(grid.x[np.arange(3), np.arange(3)], batch.x)


@slow
def test_under_jit_and_vmap_a_member_with_bad_weights_is_flagged_alone():
    weights = np.r_[WEIGHTS, [-W, 0 * W]]
    solve = jax.jit(lambda w: lasso(b=B, sample_weight=w))
    for found in solve(weights), jax.vmap(solve)(weights):
        assert found.status.tolist() == [0, 0, 0, Status.INVALID_INPUT, Status.INVALID_INPUT]
        np.testing.assert_allclose(found.intercept[0], lasso().intercept, rtol=1e-5)
        assert np.isnan(found.intercept[3:]).all()


@slow
def test_a_batch_that_shares_its_weights_and_a_path():
    batch = lasso(b=BATCH)
    np.testing.assert_allclose(batch.intercept[1], lasso(b=BATCH[1]).intercept, rtol=1e-4)
    mus = admjax.mu_grid(A, BATCH, 3, 0.1, intercept=True, sample_weight=WEIGHTS)
    path = admjax.lasso_path(A, BATCH, mus, intercept=True, sample_weight=WEIGHTS)
    assert path.x.shape == (3, 3, N)
    assert not path.x[0].any()
    np.testing.assert_allclose(path.x[2, 0], lasso(b=BATCH[0], mu=mus[2, 0]).x, atol=1e-4)


@slow
def test_gradients():
    def loss(given):
        regularizer = admjax.L1(given["weights"] + np.where(np.arange(N) % 5, 0, np.inf))
        options = {"intercept": True, "sample_weight": given["w"] * W, "tol": 1e-10}
        solution = admjax.solve(
            given["A"],
            jnp.where(W > 0, given["b"], np.nan),
            regularizer + given["c"] * admjax.Ridge(),
            admjax.Huber(given["mu"], given["threshold"]),
            method=admjax.Accelerated(finish=False),
            **options,
        )
        return jnp.sum(jnp.cos(solution.x + 1)) + solution.intercept + solution.objective

    given = {"A": A, "b": B, "w": np.ones(M), "weights": np.ones(N)}
    assert_slopes(
        jax.jit(jax.value_and_grad(loss)), given | {"c": 0.5, "mu": 2.0, "threshold": 0.2}
    )


@slow
def test_a_member_that_is_left_out_adds_nothing_to_the_gradient_in_shared_weights():
    def loss(w, b):
        solution = lasso(b=b, sample_weight=w, method=admjax.Accelerated(finish=False))
        return jnp.sum(jnp.where(solution.converged[:, None], solution.x, 0) ** 2)

    slope = jax.jit(jax.grad(loss))
    both, alone = (slope(W + 1, np.stack([B, other])) for other in (B, MISSING))
    assert np.abs(alone).max() > 1e-3
    np.testing.assert_allclose(2 * alone, both, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sample_weight": -W}, "`sample_weight` is negative"),
        ({"sample_weight": W * np.nan}, "`sample_weight` is negative, NaN"),
        ({"sample_weight": 0 * W}, "`sample_weight` is all zero"),
        ({"sample_weight": W + 1}, "`b` holds NaN.*`sample_weight` of 0"),
        ({"sample_weight": np.stack([W, 0 * W])}, r"all zero.*at fault is \[1\]"),
        ({"sample_weight": W[:, None]}, r"`sample_weight` has shape \(20, 1\)"),
        ({"sample_weight": WEIGHTS[:2], "b": BATCH}, r"measurements have shape \(3, 20\)"),
    ],
)
def test_bad_weights_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        lasso(**changes)


def test_an_intercept_is_a_flag():
    with pytest.raises(TypeError, match="must be True or False"):
        admjax.lasso(A, B, 1.0, intercept=3.0)
