"""Implicit gradients against closed forms, finite differences and unrolling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import M, N, make, noise

import admjax
from admjax import operators as ops
from admjax.solver.least_squares import least_squares

OPTIONS = {"tol": 1e-11, "method": admjax.Accelerated(finish=False)}
TARGET = np.random.default_rng(1).standard_normal(N)


def loss_of(solution):
    return jnp.sum(jnp.abs(solution.x - TARGET) ** 2) + solution.objective


def assert_slopes(value_and_grad, arguments, step=1e-6):
    """Compare the gradient in each argument with a central difference along a random direction."""
    rng = np.random.default_rng(2)
    _, gradients = value_and_grad(arguments)
    for name, value in arguments.items():
        direction = noise(rng, np.shape(value), np.iscomplexobj(value)) * np.abs(value).mean()
        ends = [value_and_grad(arguments | {name: value + s * direction})[0] for s in (step, -step)]
        slope = np.sum(gradients[name] * direction).real
        np.testing.assert_allclose(
            slope, (ends[0] - ends[1]) / (2 * step), 1e-3, 1e-4, err_msg=name
        )


@pytest.mark.parametrize(
    ("model", "is_complex"),
    [("basis_pursuit", False), ("bpdn", False), ("lasso", True), ("l1l1", False)],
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


def test_the_jacobian_and_hessian_of_a_wide_lasso_have_closed_forms():
    case = make("lasso", shape=(100, 1000))

    def half_square(b):
        x = admjax.lasso(case.A, b, 0.05, **OPTIONS).x
        return x @ x / 2, x

    hessian, x = jax.jit(jax.hessian(half_square, has_aux=True))(case.b)
    jacobian = np.linalg.pinv(case.A[:, x != 0])
    np.testing.assert_allclose(hessian, jacobian.T @ jacobian, atol=1e-7)


def test_a_batch_with_values_that_a_function_closes_over():
    case = make("lasso")
    B = np.array([make("lasso", seed, A=case.A).b for seed in range(3)])

    def loss(given):
        A = ops.Diagonal(given["gain"]) @ ops.from_function(lambda x: given["A"] @ x, N, float)
        x = admjax.lasso(A, given["b"], given["mu"], **OPTIONS).x
        return jnp.sum((x - TARGET[None]) ** 2)

    arguments = {"A": case.A, "gain": np.linspace(1, 2, M), "b": B, "mu": np.array([0.1, 0.2, 0.3])}
    assert_slopes(jax.jit(jax.value_and_grad(loss)), arguments)


def test_an_infeasible_problem_has_no_gradient():
    def slope(b):
        solve = lambda b: admjax.basis_pursuit(np.ones((2, 1)), b, **OPTIONS).x  # noqa: E731
        return jax.jvp(solve, (b,), (jnp.ones(2),))[1]

    slopes = jax.jit(jax.vmap(slope))(jnp.array([[1.0, 1.0], [1.0, 2.0]]))
    np.testing.assert_allclose(slopes, [[1], [np.nan]])


def test_a_failed_linear_solve_is_nan():
    values = np.geomspace(1, 1e-13, 300)
    assert np.isnan(least_squares(lambda x: values * x, jnp.ones(300), jnp.array(1e-10))).all()


@pytest.mark.parametrize(
    ("method", "checkpoint"), [(admjax.Accelerated(), False), (admjax.DADM(), True)]
)
def test_unrolling_tends_to_the_implicit_gradient(method, checkpoint):
    case = make("lasso", A=np.linalg.qr(make("lasso").A.T)[0].T)

    def last(b, mu):
        fidelity = admjax.Squares(mu)
        xs = admjax.unroll(case.A, b, admjax.L1(), fidelity, method, 400, checkpoint=checkpoint)
        return xs[-1] @ TARGET, xs

    (of_b, of_mu), xs = jax.jit(jax.grad(last, (0, 1), has_aux=True))(case.b, 0.05)
    assert xs.shape == (400, N)
    support = np.abs(xs[-1]) > 1e-8
    pull = np.linalg.solve(case.A[:, support].T @ case.A[:, support], TARGET[support])
    np.testing.assert_allclose(of_b, case.A[:, support] @ pull, atol=1e-5)
    np.testing.assert_allclose(of_mu, -pull @ np.sign(xs[-1][support]), atol=1e-5)


@pytest.mark.parametrize("factorize", [True, False])
def test_unrolling_far_past_an_answer_of_zero_has_no_slope(factorize):
    case, method = make("lasso"), admjax.Accelerated(factorize=factorize)
    A, fidelity = np.float32(case.A), admjax.Squares(np.float32(1e3))

    def last(b):
        return admjax.unroll(A, b, admjax.L1(), fidelity, method, 600)[-1].sum()

    total, slope = jax.jit(jax.value_and_grad(last))(np.float32(case.b))
    assert total.dtype == np.float32
    assert total == 0
    np.testing.assert_array_equal(slope, 0)


def test_unrolling_is_differentiable_in_a_parameter_for_each_step():
    case = make("basis_pursuit")

    def loss(given):
        method = admjax.DADM(**given)
        xs = admjax.unroll(case.A, case.b, admjax.L1(), admjax.Exact(), method, 11)
        return jnp.sum(xs**2)

    arguments = {"beta": np.linspace(0.3, 0.1, 11), "gamma": np.float64(1.2)}
    assert_slopes(jax.jit(jax.value_and_grad(loss)), arguments)
    with pytest.raises(ValueError, match="each of the 11 steps"):
        loss({"beta": np.ones(4)})
