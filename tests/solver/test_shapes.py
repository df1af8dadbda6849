"""Tables of nearby sizes share their programs, and the programs of old shapes are dropped."""

import gc

import jax
import numpy as np
import pytest
from helpers import assert_optimal, compilations, noise, relative_error

import admjax
from admjax import _programs
from admjax import operators as ops
from benchmarks.reference import Case

RNG = np.random.default_rng(0)
TABLE = noise(RNG, (64, 16)) + 3
B = TABLE[:, :3].sum(1) + 0.1 * noise(RNG, 64) + 5


@pytest.mark.cpu
def test_tables_that_differ_by_a_row_or_a_column_share_their_programs():
    admjax.lasso(TABLE, B, 0.5)
    with compilations() as seen:
        for m, n in zip(range(49, 65), 2 * [*range(9, 17)], strict=True):
            solution = admjax.lasso(TABLE[:m, :n], B[:m], 0.5)
            assert (solution.x.shape, solution.y.shape) == ((n,), (m,))
            assert isinstance(solution.x, jax.Array)
        assert not seen
    solution = admjax.lasso(TABLE[:50, :9], B[:50], 0.5)
    assert_optimal(Case("lasso", TABLE[:50, :9], B[:50], 0.5), solution)


def test_the_padding_has_no_say_in_an_intercept_weights_or_a_warm_start():
    def solve(m, n, **options):
        weights = np.linspace(0, 2, n)
        return admjax.lasso(TABLE[:m, :n], B[:m], 0.5, weights=weights, intercept=True, **options)

    first = solve(64, 16)
    with compilations() as seen:
        solution = solve(51, 11)
        assert not seen
    A, b = TABLE[:51, :11], B[:51]
    centred = Case("lasso", A - A.mean(0), b - b.mean(), 0.5, weights=np.linspace(0, 2, 11))
    assert first.converged
    assert_optimal(centred, solution)
    np.testing.assert_allclose(solution.intercept, np.mean(b - A @ solution.x))
    assert solve(51, 11, init=solution).iterations == 0


@pytest.mark.slow
def test_a_robust_fit_of_a_batch_is_that_of_the_table_as_it_is():
    A, b = TABLE[:19, :5], np.stack([B[:19], B[:19] + 100 * (np.arange(19) == 3)])

    def solve(b):
        return admjax.solve(A, b, admjax.L1(), admjax.Huber(0.5, 0.1), intercept=True, tol=1e-9)

    padded, as_it_is = solve(b), jax.jit(solve)(b)
    assert relative_error(padded.x, as_it_is.x) < 1e-5
    np.testing.assert_allclose(padded.objective, as_it_is.objective, rtol=1e-8)


def test_the_programs_that_were_used_longest_ago_are_freed(monkeypatch):
    def solve(n):
        A = ops.Identity(n)
        return admjax.lasso(A, np.ones(n), 0.1, method=admjax.ADMM(), max_iter=200).converged

    def live():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(_programs, "_kept", _programs._Kept())
    monkeypatch.setattr(_programs, "MAX_KERNELS", 7 * _programs.STAGE)
    counts = []
    for n in range(101, 106):
        assert solve(100)
        assert solve(n)
        counts.append(live())
    assert counts[-1] <= counts[1]
    with compilations() as seen:
        solve(100)
        assert not seen
        solve(101)
        assert seen
