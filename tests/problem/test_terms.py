"""`Ridge`, `Huber`, infinite weights, nonnegative groups, and a fidelity of one's own."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import N, make, noise, raw_table, relative_error
from sklearn import linear_model

import admjax
from admjax import operators as ops
from admjax.problem.composite import normalise
from admjax.solver.autodiff.implicit import _charge

CASE = make("lasso")
A, B = CASE.A, CASE.b
HELD, GROUPS = np.arange(N) % 3 == 0, np.arange(N) // 5
WEIGHTS = np.where(HELD, np.inf, 1)
slow = pytest.mark.slow


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tube(admjax.Fidelity):
    """A constraint that does not say that it is one, and which x = 0 breaks at no cost."""

    width: float

    def value(self, r):
        return jnp.zeros((), r.dtype)

    def prox(self, r, step):
        return jnp.clip(r, -self.width, self.width)


def huber(r):
    return cp.sum(cp.huber(r, 0.01)) / 0.04, []


def squares(r):
    return cp.sum_squares(r) / 0.04, []


def l1(x):
    return cp.norm1(x), []


def groups(x):
    return sum(cp.norm(x[g == GROUPS]) for g in range(2, 10)), [x >= 0, x[GROUPS == 0] == 0]


L1, HUBER, SQUARES = (
    (admjax.L1(), l1),
    (admjax.Huber(0.02, 0.01), huber),
    (admjax.Squares(0.02), squares),
)
MODELS = {
    "huber": (L1, HUBER, {}),
    "held entries": ((admjax.L1(WEIGHTS), lambda x: (cp.norm1(x), [x[HELD] == 0])), SQUARES, {}),
    "nonnegative groups": (
        (admjax.GroupL2(GROUPS, weights=np.r_[np.inf, 0, np.ones(8)], nonneg=True), groups),
        SQUARES,
        {},
    ),
    "a fidelity of one's own": (L1, (Tube(0.05), lambda r: (0, [cp.abs(r) <= 0.05])), {}),
    "huber, by DADM": (L1, HUBER, {"method": admjax.DADM()}),
    "an elastic net in a box": (
        (
            2 * (admjax.Ridge() + admjax.Box(-1, 1) + admjax.L1()),
            lambda x: (2 * cp.norm1(x) + cp.sum_squares(x), [cp.abs(x) <= 1]),
        ),
        SQUARES,
        {},
    ),
    "held differences and a ridge": (
        (
            admjax.TV(weights=WEIGHTS) + admjax.Ridge(),
            lambda x: (cp.tv(x) + cp.sum_squares(x) / 2, [cp.diff(x)[HELD[:-1]] == 0]),
        ),
        SQUARES,
        {},
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (i > 1)) for i, name in enumerate(MODELS)]
)
def test_each_agrees_with_clarabel(name):
    (regularizer, penalty), (fidelity, misfit), options = MODELS[name]
    solution, x = admjax.solve(A, B, regularizer, fidelity, **options), cp.Variable(N)
    (of_x, on_x), (of_r, on_r) = penalty(x), misfit(B - A @ x)
    optimum = cp.Problem(cp.Minimize(of_x + of_r), on_x + on_r).solve(cp.CLARABEL)
    x.value = np.asarray(solution.x)
    assert solution.converged
    np.testing.assert_allclose([(of_x + of_r).value, solution.objective], optimum, rtol=2e-6)
    assert all(np.max(constraint.violation()) < 1e-5 for constraint in on_x + on_r)


def test_the_optimum_moves_with_the_parameter_of_ones_own_constraint():
    r, y = jnp.array([0.05, -0.05, 0.01]), jnp.array([2.0, -3.0, 0.0])
    assert jax.grad(lambda width: _charge(Tube(width), r, y))(0.05) == pytest.approx(-5)


def elastic_net(X, y, mu, c):
    solution = admjax.solve(
        X, y, admjax.L1() + c * admjax.Ridge(), admjax.Squares(mu), intercept=True
    )
    options = {"l1_ratio": 1 / (1 + c), "tol": 1e-13, "max_iter": 10**6}
    fit = linear_model.ElasticNet(mu * (1 + c) / len(y), **options).fit(
        np.float64(X), np.float64(y)
    )
    assert solution.converged
    np.testing.assert_array_equal(solution.x != 0, fit.coef_ != 0)
    return solution, relative_error(solution.x, fit.coef_)


@pytest.mark.parametrize("c", [1e-9, 1e-3, 1.0, 100.0])
def test_the_elastic_net_on_a_raw_table_in_32_bits(c):
    assert elastic_net(*raw_table("diabetes", np.float32), 2e3, c)[1] < 3e-3


@slow
@pytest.mark.cpu
def test_a_large_elastic_net_is_solved_on_working_sets():
    rng = np.random.default_rng(0)
    X = noise(rng, (200, 1000))
    y = X[:, :10].sum(1) + 0.1 * noise(rng, 200)
    for mu, c in (30.0, 1.0), (1.0, 0.01), (10.0, 30.0):
        solution, error = elastic_net(X, y, mu, c)
        assert error < 1e-4
        assert solution.iterations < 10


def test_a_ridge_needs_no_dual_variable_of_its_own():
    regularizer = admjax.Ridge() + admjax.L1(basis=ops.DCT(4)) + 2 * admjax.Ridge()
    assert not normalise(regularizer, (4,), False)[1]
    x, plain = jnp.array([3.0, -1.0, 0.5, 2.0]), admjax.L1(basis=ops.DCT(4))
    np.testing.assert_allclose(regularizer.prox(x, 0.5), plain.prox(x, 0.5) / 2.5)


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="`threshold` must be positive"):
        admjax.solve(A, B, admjax.L1(), admjax.Huber(0.02, 0.0))
    with pytest.raises(TypeError, match="set `separable = True`"):
        admjax.solve(A, B, admjax.L1(), Tube(0.05), sample_weight=np.ones(len(B)))
