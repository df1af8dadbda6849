"""Leading batch axes, `vmap` and the lasso's path give the answers of single solves."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import M, N, assert_optimal, counted, make, planned

import admjax
from admjax import Status
from admjax.solver import driver
from admjax.solver.run import ALONE, DONE, ITERATE

CASE = make("lasso")
B = np.array([make("lasso", seed, A=CASE.A).b for seed in range(40)])
MUS = np.array([[0.1], [1e-5]])


def member(solution, index):
    return jax.tree.map(lambda field: field[index], solution)


def test_a_batch_broadcasts_its_parameter():
    solution = admjax.lasso(CASE.A, B, MUS)
    assert solution.x.shape == (2, 40, N)
    assert solution.y.shape == (2, 40, M)
    for i, j in np.ndindex(2, 40):
        assert_optimal(replace(CASE, b=B[j], parameter=MUS[i, 0]), member(solution, (i, j)))
    assert solution.iterations[0].max() < solution.iterations[1].min()
    assert repr(solution).startswith("Solution: batch of 80: 80 converged\n")


def test_a_batch_warns_once_and_stops_at_max_iter():
    with pytest.warns(admjax.ConvergenceWarning, match="reached max_iter") as caught:
        solution = admjax.lasso(CASE.A, B, MUS, max_iter=21)
    assert len(caught) == 1
    assert (solution.iterations[1] == 21).all()


def test_an_empty_batch():
    assert jax.eval_shape(admjax.lasso, CASE.A, B[:0], 0.1).x.shape == (0, N)
    assert admjax.lasso_path(CASE.A, B[:0], [1.0, 0.1]).x.shape == (2, 0, N)


def test_a_plain_call_names_the_bad_member():
    bad = B.copy()
    bad[7, 3] = np.nan
    with pytest.raises(ValueError, match=r"`b` holds NaN.*\[0, 7\]"):
        admjax.lasso(CASE.A, bad, MUS)


def test_vmap_over_every_argument_keeps_a_bad_member_to_itself():
    cases = [make("lasso", seed, weights=np.full(N, 1.0 + seed)) for seed in range(4)]
    cases[1] = replace(cases[1], A=np.nan * cases[1].A)
    cases[2] = replace(cases[2], parameter=-1.0)
    columns = zip(*((c.A, c.b, c.parameter, c.weights) for c in cases), strict=True)
    solve = jax.vmap(lambda A, b, mu, weights: admjax.lasso(A, b, mu, weights=weights))
    solution = solve(*map(np.array, columns))
    for i in 0, 3:
        assert_optimal(cases[i], member(solution, i))
    assert (solution.status[1:3] == Status.INVALID_INPUT).all()
    assert not solution.iterations[1:3].any()


@pytest.mark.cpu
def test_the_path_keeps_the_order_of_mus_and_starts_warm():
    mus = np.random.default_rng(0).permutation(np.geomspace(1, 0.01, 30))
    method = admjax.Accelerated(finish=False)
    path = admjax.lasso_path(CASE.A, CASE.b, mus, method=method)
    for i, mu in enumerate(mus):
        assert_optimal(replace(CASE, parameter=mu), member(path, i))
    assert path.iterations.mean() <= 40


def assert_same(found, expected):
    np.testing.assert_array_equal(found.iterations, expected.iterations)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-9)


@pytest.mark.slow
@pytest.mark.cpu
def test_vmap_steps_no_member_after_it_has_ended():
    A, calls = counted(CASE.A)
    method, mus = admjax.Accelerated(finish=False), np.r_[1e-6, np.full(39, 0.1)]
    solution = jax.vmap(lambda b, mu: admjax.lasso(A, b, mu, method=method))(B, mus)
    jax.effects_barrier()
    assert solution.converged.all()
    assert solution.iterations[0] > 10 * solution.iterations[1:].max()
    assert len(calls) < len(B) * solution.operator_calls[0] / 3


@pytest.mark.slow
@pytest.mark.parametrize("grace", [0, 1])
@pytest.mark.cpu
def test_the_last_member_steps_a_whole_chunk_only_while_it_has_grace(grace):
    plan, batch = planned(CASE.A, B)
    batch = driver.prepared(plan, batch)
    run = driver._begin(plan, False, batch, None)
    run = run.update(stage=np.where(np.arange(len(B)) == 3, ITERATE, DONE))
    run = driver._advance(plan, False, batch, run, np.int32(grace))
    assert (run.stage[3], run.iterations.sum()) == (ALONE, grace * plan.block)


@pytest.mark.slow
def test_vmap_nests_and_mixes_with_leading_axes():
    expected = jax.jit(admjax.lasso)(CASE.A, B, MUS)
    over_b = jax.vmap(lambda b, mu: admjax.lasso(CASE.A, b, mu), (0, None))
    assert_same(jax.vmap(over_b, (None, 0))(B, MUS[:, 0]), expected)
    assert_same(jax.vmap(lambda mu: admjax.lasso(CASE.A, B, mu))(MUS), expected)


@pytest.mark.slow
def test_vmap_of_a_path_and_of_a_start():
    mus, guesses = np.array([0.1, 1.0, 0.3]), np.ones((4, N)) * np.arange(4)[:, None]
    paths = jax.vmap(lambda b, x: admjax.lasso_path(CASE.A, b, mus, init=x))(B[:4], guesses)
    for i, j in np.ndindex(4, 3):
        assert_optimal(replace(CASE, b=B[i], parameter=mus[j]), member(paths, (i, j)))


@pytest.mark.slow
def test_vmap_over_matrices_and_tol_around_a_batch_with_an_intercept():
    matrices, tols = np.stack([CASE.A, 2 * CASE.A[::-1]]), np.array([1e-2, 1e-9])
    options = {"intercept": True, "method": admjax.Accelerated(finish=False)}  # With no polish.
    solve = jax.vmap(lambda A, tol: admjax.lasso(A, B[:3] + 5, 0.1, tol=tol, **options))
    found = solve(matrices, tols)
    assert found.converged.all()
    assert found.gap[1].max() <= 1e-9 < found.gap[0].max()
    A, b = matrices[1] - matrices[1].mean(0), B[2] - B[2].mean()
    assert_optimal(replace(CASE, A=A, b=b, parameter=0.1), member(found, (1, 2)))
