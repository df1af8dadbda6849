"""Whole solves under JAX's debugging modes, `jax.export`, `shard_map` and an optimiser."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import M, N, assert_optimal, in_32_bits, make, noise

import admjax
from admjax import learned
from admjax import operators as ops

CASE = make("lasso")
NO_FINISH = admjax.Accelerated(finish=False)


@pytest.mark.slow
def test_a_solve_with_a_factorised_matrix_that_has_been_trained():
    A, adam = ops.factorize(CASE.A), optax.adam(0.05)
    slope = jax.grad(lambda A: jnp.sum(jnp.sin(A @ np.ones(N))))(A)
    A = optax.apply_updates(A, adam.update(slope, adam.init(A))[0])
    moved = dataclasses.replace(CASE, A=np.asarray(A.matrix()))
    assert np.abs(moved.A - CASE.A).min() > 0.04
    solution = moved.solve(A)
    assert_optimal(moved, solution)
    assert solution.iterations == moved.solve().iterations


def test_an_exported_solver_returns_a_solution():
    solve = jax.jit(lambda A, b: admjax.lasso(A, b, CASE.parameter, method=NO_FINISH))
    A = ops.as_operator(CASE.A)
    program = jax.export.deserialize(jax.export.export(solve)(A, 0 * CASE.b).serialize())
    assert_optimal(CASE, program.call(A, CASE.b))


def test_a_function_is_solved_with_and_differentiated_under_shard_map():
    A = ops.from_function(lambda x: -jnp.flip(x), 8, float, orthonormal_rows=True)
    mesh, b = jax.sharding.Mesh(jax.devices()[:1], "i"), np.arange(1.0, 9)

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    def solve(b):
        x, pull_back = jax.vjp(lambda b: admjax.lasso(A, b, 0.5, method=NO_FINISH).x, b)
        return x, *pull_back(x)

    np.testing.assert_allclose(solve(b), [0.5 - b[::-1], b - 0.5], atol=1e-4)


COMPLEX = make("lasso", is_complex=True).A
HALVE = admjax.Denoiser(lambda gain, x, strength: gain * x, 0.5)
ENTRIES = {
    "solve": lambda b: admjax.bpdn(COMPLEX, b, 0.1, weights=np.ones(N), nonneg=True).x,
    "path": lambda b: admjax.lasso_path(CASE.A, b, [1.0, 0.1], method=NO_FINISH).x,
    "unroll": lambda b: admjax.unroll(COMPLEX, b, admjax.L1(), admjax.Exact(), admjax.DADM(), 2),
    "equilibrium": lambda b: admjax.solve(COMPLEX, b, HALVE, admjax.Squares(0.1)).x,
    "adaptive": lambda b: learned.apply(learned.init(COMPLEX, 2, adaptive=True), COMPLEX, b),
    "network": lambda b: learned.apply(learned.init(COMPLEX, 2), COMPLEX, b),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_strict_dtypes(name):
    with jax.numpy_dtype_promotion("strict"):
        slope = jax.eval_shape(jax.grad(lambda b: ENTRIES[name](b).real.sum()), CASE.b)
    assert (slope.shape, slope.dtype) == ((M,), np.float64)


def test_vmap_over_a_numpy_array_that_jit_closes_over():
    slopes = jax.vmap(jax.grad(lambda mu, b: admjax.lasso(CASE.A, b, mu).x.sum()), (None, 0))
    with in_32_bits():
        found = jax.eval_shape(lambda mu: slopes(mu, np.stack([CASE.b] * 3)), 0.1)
    assert (found.shape, found.dtype) == ((3,), np.float32)


def test_a_healthy_solve_makes_no_nan():
    case = make("lasso", weights=np.r_[0, np.ones(N - 1)])
    with jax.disable_jit(), jax.debug_nans(True):
        solution = case.solve(tol=1e-3)
    assert_optimal(case, solution, tol=1e-3)


def test_a_failed_search_for_low_rank_makes_no_nan():
    """The leading singular values settle at once, and hide one that is just over the threshold."""
    U, _, Vh = np.linalg.svd(noise(np.random.default_rng(0), (80, 80)))
    s = np.r_[100, 1.01, np.full(78, 0.9)]
    with jax.disable_jit(), jax.debug_nans(True):
        shrunk = admjax.Nuclear().prox(jnp.asarray(U * s @ Vh), 1.0)
    np.testing.assert_allclose(shrunk, U * np.maximum(s - 1, 0) @ Vh, atol=1e-10)
