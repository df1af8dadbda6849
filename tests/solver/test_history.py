"""The record of a solve."""

import jax
import numpy as np
import pytest
from helpers import make, noise

import admjax
from admjax.solver import history


def entries(solution):
    """Those that are not padding, which must end with the solution's own figures."""
    log = jax.device_get(solution.history)
    count = np.sum(log.iterations >= 0)
    assert (log.iterations[count:] == -1).all()
    assert (np.diff(log.iterations[:count]) > 0).all()
    for name, column in vars(log).items():
        assert column[count - 1] == getattr(solution, name)
    return jax.tree.map(lambda column: column[:count], log)


def test_a_history_changes_nothing_and_shows_the_gap_falling():
    case = make("lasso")
    solution = case.solve(history=True)
    log = entries(solution)
    np.testing.assert_array_equal(solution.x, case.solve().x)
    assert log.iterations.tolist() == list(range(8, solution.iterations + 1, 8))
    assert log.gap[0] > 1e3 * log.gap[-1]
    assert (log.objective * (1 - log.gap) <= solution.objective).all()


def test_a_long_run_is_thinned_evenly():
    def add(log, count):
        return history.record(log, count, jax.numpy.full(3, 1.0 * count)), None

    log, _ = jax.lax.scan(add, history.blank(float), np.arange(8, 10_001, 8, dtype=np.int32))
    assert (log.iterations[0], log.iterations[-1]) == (8, 10_000)
    assert 0 < np.diff(log.iterations).min() < np.diff(log.iterations).max() < 2e4 / history.LENGTH
    np.testing.assert_array_equal(log.gap, log.iterations)


@pytest.mark.slow
@pytest.mark.cpu
def test_it_follows_working_sets_and_the_iteration_after_them():
    rng = np.random.default_rng(0)
    A, b = noise(rng, (150, 1000)), noise(rng, 150)
    quick, long = (admjax.lasso(A, b, mu, history=True) for mu in (10.0, 1e-4))
    assert entries(quick).iterations.tolist() == list(range(1, quick.iterations + 1))
    assert entries(long).iterations[0] == 1
    assert long.iterations > 100
