"""A smooth loss of the prediction and of b needs one class, and no change to the solver."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_slopes, noise

import admjax

rng = np.random.default_rng(0)
A = noise(rng, (60, 8)) + 0.5
LABELS = 1.0 * (A[:, :2] @ [2, -1] + noise(rng, (2, 60)) > 0.2)
WEIGHTS = 1.0 * rng.integers(0, 3, 60)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Logistic(admjax.Fidelity):
    mu: float
    b: jax.Array | None = None

    separable = True

    def given(self, b):
        return Logistic(self.mu, b)

    def value(self, r):
        p = self.b - r
        return jnp.sum(jax.nn.softplus(p) - self.b * p) / self.mu

    def prox(self, r, step):
        """Solve p + t·sigmoid(p) = c. From zero, Newton's steps never overshoot."""
        t = step / self.mu
        c = self.b - r + t * self.b

        def newton(_, p):
            s = jax.nn.sigmoid(p)
            return p - (p + t * s - c) / (1 + t * s * (1 - s))

        return self.b - jax.lax.fori_loop(0, 30, newton, jnp.zeros_like(c))


def solve(mu, b, **options):
    model = admjax.L1(), Logistic(mu)
    return admjax.solve(A, b, *model, intercept=True, sample_weight=WEIGHTS, **options)


@pytest.mark.slow
def test_a_batch_with_weights_and_an_intercept_agrees_with_clarabel():
    solution = solve(2.0, LABELS)
    assert solution.converged.all()
    for i, b in enumerate(LABELS):
        x, c = cp.Variable(8), cp.Variable()
        cost = cp.norm1(x) + WEIGHTS @ (cp.logistic(A @ x + c) - cp.multiply(b, A @ x + c)) / 2
        optimum = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
        x.value, c.value = np.asarray(solution.x[i]), np.asarray(solution.intercept[i])
        np.testing.assert_allclose([cost.value, solution.objective[i]], optimum, rtol=1e-6)


@pytest.mark.slow
def test_it_has_gradients():
    def loss(given):
        solution = solve(given["mu"], 0.1 + 0.8 * given["b"], tol=1e-10)
        return jnp.sum(jnp.cos(solution.x + 1)) + solution.intercept + solution.objective

    assert_slopes(jax.jit(jax.value_and_grad(loss)), {"mu": 2.0, "b": LABELS[0]}, step=1e-4)
