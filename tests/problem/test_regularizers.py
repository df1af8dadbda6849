"""Groups, total variation, frames and low rank. `benchmarks.pairs` runs every pair."""

import functools
import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import noise

import admjax
from admjax import operators as ops
from benchmarks import pairs
from benchmarks.reference import MODELS, minimise


@pytest.mark.slow
@pytest.mark.parametrize(("name", "model"), list(zip(pairs.REGULARIZERS, itertools.cycle(MODELS))))
def test_value_and_derivative(name, model):
    result = pairs.check(name, model)
    assert result.passed, result
    assert result.iterations <= 600


@pytest.mark.parametrize(("blur", "is_complex"), [(True, True), (True, False), (False, False)])
@pytest.mark.slow
def test_tv_with_an_exact_step_in_three_dimensions(blur, is_complex):
    shape, rng = (4, 3, 3), np.random.default_rng(0)
    A = -2 * ops.Convolution(rng.random((2, 2, 2)) / 2, shape) if blur else ops.Identity(shape)
    b = noise(rng, shape, is_complex)
    method = admjax.Accelerated(factorize=False, finish=False)
    solution = admjax.solve(A, b, admjax.TV(), admjax.Squares(0.5), method=method)
    x = cp.Variable(b.size, complex=True)
    parts = [D @ x for D in np.split(np.asarray(ops.Differences(shape).matrix()), 3)]
    penalty = cp.sum(cp.norm(cp.vstack([f(p) for p in parts for f in (cp.real, cp.imag)]), axis=0))
    optimum = minimise(penalty, np.asarray(A.matrix()) @ x - b.ravel(), "lasso", 0.5, [])
    assert solution.converged
    assert solution.iterations <= 600
    assert float(solution.objective) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("kind", [admjax.L1, functools.partial(admjax.GroupL2, [0, 1, 1, 2])])
def test_value_and_prox_go_through_the_basis(kind):
    x, W, D = np.array([3.0, -1, 2, 0.5]), ops.DCT(4), ops.Diagonal([1, 2, 3, 4])
    for basis in W, D:
        assert kind(basis=basis).value(x) == pytest.approx(kind().value(basis @ x))
    np.testing.assert_allclose(kind(basis=W).prox(x, 1.0), W.H @ kind().prox(W @ x, 1.0))
    with pytest.raises(NotImplementedError, match="closed form"):
        kind(basis=D).prox(x, 1.0)


def test_robust_pca_converges_in_32_bits():
    shape, iterations = (200, 200), []
    for rng in map(np.random.default_rng, range(4)):
        low_rank = noise(rng, (200, 10)) @ noise(rng, (10, 200))
        b = np.float32(low_rank + (rng.random(shape) < 0.05) * rng.uniform(-30, 30, shape))
        solution = admjax.solve(ops.Identity(shape), b, admjax.Nuclear(), admjax.Absolute(200**0.5))
        assert solution.converged
        iterations.append(solution.iterations)
    assert np.mean(iterations) <= 100  # Rounding alone moves one problem's count by a quarter.
    assert np.linalg.norm(solution.x - low_rank) <= 1e-3 * np.linalg.norm(low_rank)


@pytest.mark.parametrize("psd", [False, True])
def test_shrinkage_has_a_derivative_at_repeated_and_zero_singular_values(psd):
    x, dx = np.diag([2.0, 2.0, 0.0, 0.0]), np.random.default_rng(0).standard_normal((4, 4))

    def prox(x):
        return admjax.Nuclear(psd=psd).prox(x, 1.0)

    slope = (prox(x + 1e-6 * dx) - prox(x - 1e-6 * dx)) / 2e-6
    np.testing.assert_allclose(jax.jvp(prox, (x,), (dx,))[1], slope, atol=1e-6)
    assert jnp.isfinite(jax.jacrev(prox)(0 * x)).all()


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_every_route_to_the_shrinkage_agrees_with_the_svd(dtype):
    rng, nuclear = np.random.default_rng(0), admjax.Nuclear()
    U, _, Vh = np.linalg.svd(noise(rng, (110, 90), dtype == "complex64"), full_matrices=False)
    both = jax.jit(lambda x, step: (nuclear.prox(x, step), nuclear.value(x)))
    rank = np.arange(90)
    for s in 1.0 * (rank < 3), 1e-2 + (rank < 5), 1.0 * (rank < 10), 1 - rank / 90, 0.7**rank:
        for step in 0.5, 1e-9:
            shrunk, value = both((U * s @ Vh).astype(dtype), step)
            atol = 100 * np.finfo(dtype).eps
            np.testing.assert_allclose(shrunk, U * np.maximum(s - step, 0) @ Vh, atol=atol)
            np.testing.assert_allclose(value, s.sum(), rtol=atol)


@pytest.mark.parametrize(
    ("regularizer", "method", "message"),
    [
        (admjax.Nuclear(), admjax.Accelerated(), "to be a matrix"),
        (admjax.GroupL2([0, 1]), admjax.Accelerated(), "one label for each"),
        (admjax.GroupL2(axis=1), admjax.Accelerated(), "out of range"),
        (admjax.TV(), admjax.DADM(), "Accelerated"),
    ],
)
def test_a_bad_combination_says_what_to_do(regularizer, method, message):
    with pytest.raises(ValueError, match=message):
        admjax.solve(np.eye(3), np.ones(3), regularizer, admjax.Exact(), method=method)
