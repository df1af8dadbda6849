"""Unrolled steps, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import N, assert_second_derivative, assert_slopes, make, noise

import admjax

TARGET = np.random.default_rng(1).standard_normal(N)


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
@pytest.mark.slow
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


def unrolled(fidelity):
    return lambda A, b: admjax.unroll(A, b, admjax.L1(), fidelity, admjax.Accelerated(), 3)


def network(A, b):
    return admjax.learned.apply(admjax.learned.init(A, 2), A, b)


@pytest.mark.parametrize(
    ("steps", "shape", "is_complex"),
    [
        (unrolled(admjax.Ball(2.0)), (5, 4), False),
        (unrolled(admjax.Absolute(0.5)), (3, 6), False),
        (network, (10, 8), True),
    ],
)
@pytest.mark.slow
def test_a_factorisation_has_a_second_derivative(steps, shape, is_complex):
    rng = np.random.default_rng(0)
    (A, D, E), x = noise(rng, (3, *shape), is_complex), noise(rng, shape[1], is_complex)
    b = A @ (x + 8 * np.eye(len(x))[0]) + 0.1 * noise(rng, len(A))
    assert_second_derivative(lambda s, t: jnp.sum(steps(A + s * D + t * E, b) ** 2).real)
