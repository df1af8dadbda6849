"""The GPU's plan, on whichever device runs the tests: its trips, its products and its answers."""

import dataclasses
import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_optimal, assert_slopes, in_32_bits, make, noise, planned, sparse

import admjax
from admjax import operators as ops
from admjax._numerics import DEFAULT
from admjax.solver import driver, plan
from benchmarks.gpu import cases, trips
from benchmarks.reference import Case

GPU = admjax.Accelerated(tuned_for="gpu")
M, N = 96, 208
RNG = np.random.default_rng(0)
A = noise(RNG, (M, N)) / M**0.5
B = sparse((5, N)) @ A.T + 0.01 * noise(RNG, (5, M))
TOP = np.abs(B[0] @ A).max()


def member(solution, index):
    return jax.tree.map(lambda field: field[index], solution)


def true_gap(A, b, mu, solution):
    """From x and y alone, by weak duality, in 64-bit."""
    x, y = np.float64(solution.x), np.float64(solution.y)
    y = y / np.maximum(np.abs(y @ A).max(-1, keepdims=True), 1)
    primal = np.abs(x).sum(-1) + ((x @ A.T - b) ** 2).sum(-1) / (2 * mu)
    return 1 - ((b * y).sum(-1) - mu * (y**2).sum(-1) / 2) / primal


@pytest.fixture
def no_factorisation(monkeypatch):
    monkeypatch.setattr(driver, "prepared", lambda *_: pytest.fail("ADM was needed"))


@pytest.mark.slow
@pytest.mark.parametrize("index", range(6))
def test_few_trips_and_no_needless_decomposition(index):
    with in_32_bits(), jax.default_device("cpu"):
        name, solve, b = list(cases.for_counting())[index]
        solution, counts = trips.census(solve, b)
    assert solution.converged.all()
    assert 4 < counts[trips.TRIPS] <= solution.iterations.max() / 2
    assert (counts["eigh"], counts["svd"]) == (name == "`bpdn`", 0)


def test_the_census_counts_each_kind_of_trip():
    def f(x):
        x = jax.lax.while_loop(lambda x: x < 3, lambda x: x + 1, x)
        x = jax.lax.cond(x > 0, jnp.negative, jnp.sin, x)
        return jax.lax.scan(lambda x, a: (x + a, x), x, jnp.arange(6.0), unroll=2)

    found, counts = trips.census(f, 0.0)
    np.testing.assert_array_equal(np.hstack(found), np.hstack(f(0.0)))
    assert (counts[trips.TRIPS], counts["neg"], counts["sin"]) == (4 + 1 + 3, 1, 0)


@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.parametrize(("share", "steps"), [(2, 16), (0.1, 64), (0.02, 112)])
def test_descent_needs_no_factorisation(share, steps):
    solution = admjax.lasso(A, B[0], share * TOP, method=GPU)
    assert_optimal(Case("lasso", A, B[0], share * TOP), solution)
    assert solution.iterations <= steps


def test_what_descent_leaves_goes_on_to_the_iteration():
    mus = TOP * np.array([0.1, 1e-5, 0])
    solution = admjax.lasso_path(A, B[0], mus, method=GPU)
    assert solution.converged.all()
    assert solution.iterations[0] <= 64 < solution.iterations[1]
    assert true_gap(A, B[0], mus[1], member(solution, 1)) <= 1e-6
    np.testing.assert_allclose(A @ solution.x[2], B[0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.parametrize(
    ("matrix", "regularizer", "options"),
    [
        (A, admjax.L1(np.arange(N) % 50 / 25, nonneg=True), {"intercept": True}),
        (A * np.geomspace(0.3, 3, N), admjax.L1() + 0.5 * admjax.Ridge(), {}),
        (A + 1j * A[::-1], admjax.GroupL2(np.arange(N) // 4), {}),
        (scipy.sparse.csr_array(A * (abs(A) > 0.1)), admjax.L1(), {"sample_weight": abs(B[1:3])}),
    ],
    ids=["free entries", "a ridge", "complex groups", "sparse folds"],
)
def test_descent_has_the_answers_of_the_cpus_plan(matrix, regularizer, options, monkeypatch):
    solve = functools.partial(admjax.solve, matrix, B[0], regularizer, admjax.Squares(0.4))
    found = solve(method=GPU, **options)
    monkeypatch.undo()
    right = solve(method=admjax.Accelerated(tuned_for="cpu"), **options)
    assert found.converged.all()
    np.testing.assert_allclose(found.objective, right.objective, rtol=1e-6)
    np.testing.assert_allclose(found.x, right.x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", [admjax.lasso, admjax.basis_pursuit])
def test_gradients(model):
    def loss(given):
        b = given["A"] @ (given["x"] * (sparse(N) != 0))
        mu = (0.1,) * (model is admjax.lasso)
        return jnp.sum(jnp.sin(model(given["A"], b, *mu, method=GPU, tol=1e-11).x))

    assert_slopes(jax.jit(jax.value_and_grad(loss)), {"A": A, "x": sparse(N)})


@pytest.mark.parametrize("count", [1, 19])
@pytest.mark.parametrize("case", [Case("lasso", A, B[0], 1e-3), make("basis_pursuit")])
def test_a_block_stops_at_max_iter(case, count):
    with pytest.warns(admjax.ConvergenceWarning, match="max_iter"):
        solution = case.solve(method=GPU, max_iter=count)
    assert solution.iterations == count
    assert solution.gap >= 1 - case.optimum() / case.objective(solution.x)


@pytest.mark.parametrize("dependent", [False, True])
def test_equations_take_a_cholesky_factor_unless_their_rows_are_dependent(dependent):
    case = make("basis_pursuit")
    rows = np.r_[0:19, 0 if dependent else 19]
    case = dataclasses.replace(case, A=case.A[rows], b=case.b[rows])
    chosen, batch = planned(case.A, case.b, fidelity=admjax.Exact(), method=GPU)
    values = driver.scaling_of(chosen, batch.task.problem).spectrum.values
    assert chosen.factorisation == "cholesky"
    assert (values.min() == 0) if dependent else (values == 1).all()
    assert_optimal(case, case.solve(method=GPU))


def test_a_large_batch_drops_its_finished_members(monkeypatch):
    monkeypatch.setattr(plan, "FULL_DEVICE", 4 * (32 + 56))
    case, mus = make("lasso"), np.geomspace(1, 1e-3, 11)
    assert planned(case.A, np.zeros((11, 20)), method=GPU)[0].chunk < 11
    solution = admjax.lasso(case.A, np.outer(np.ones(11), case.b), mus, method=GPU)
    assert solution.converged.all()
    assert solution.iterations.min() < solution.iterations.max() / 2
    for i in 0, 5, 10:
        assert_optimal(dataclasses.replace(case, parameter=mus[i]), member(solution, i))


@pytest.mark.slow
@pytest.mark.parametrize("bits", [10, 7], ids=["TF32", "bfloat16"])
@pytest.mark.parametrize("finish", [True, False], ids=["descent", "iteration"])
def test_tensor_cores_cost_no_accuracy_and_few_steps(bits, finish, monkeypatch):
    def on_tensor_cores(a, b, precision=None):
        if precision == DEFAULT:
            a, b = (jax.lax.reduce_precision(factor, 8, bits) for factor in (a, b))
            rounded.append(a)
        return matmul(a, b, precision="highest")

    rounded, matmul, method = [], jnp.matmul, admjax.Accelerated(tuned_for="gpu", finish=finish)
    problem = np.float32(A), np.float32(B), 0.02
    usual = admjax.lasso(*problem, method=method)
    monkeypatch.setattr(jnp, "matmul", on_tensor_cores)
    jax.clear_caches()
    solution = admjax.lasso(*problem, method=method)
    jax.clear_caches()
    assert rounded
    assert solution.converged.all()
    assert true_gap(*map(np.float64, problem), solution).max() <= 1e-4
    assert solution.iterations.mean() <= 1.25 * usual.iterations.mean()


def test_a_users_products_are_in_full_precision():
    asked = set()

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Own(ops.Operator):
        G: jax.Array
        in_shape, out_shape = (50,), (20,)

        def apply(self, x):
            product = jax.make_jaxpr(jnp.matmul)(self.G, x)
            jax.debug.callback(lambda _: asked.add("HIGHEST" in str(product)), x)
            return self.G @ x

        def adjoint(self, y):
            return y @ self.G

    case = make("lasso")
    method = admjax.Accelerated(tuned_for="gpu", factorize=False, finish=False)
    assert_optimal(case, admjax.lasso(Own(jnp.asarray(case.A)), case.b, 0.02, method=method))
    jax.effects_barrier()
    assert asked == {True}


@pytest.mark.cpu
def test_a_users_denoiser_is_certified_in_full_precision_by_any_plan():
    def solve(b, scale):
        prior = admjax.Denoiser(lambda _, x, strength: (scale * np.eye(4) / 2) @ x, None)
        return admjax.solve(ops.Identity(4), b, prior, admjax.Squares(1.0), method=admjax.ADMM()).x

    text = jax.jit(solve).trace(np.ones(4), 1.0).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line and "4x4x" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_the_benchmark_runs_at_a_small_size():
    # At that size the others are the same problems.
    names = set(cases.CASES) - {"batch", "many-easy", "many-hard", "large", "huge", "hadamard"}
    command = [sys.executable, "-m", "benchmarks.gpu", "--small", *names]
    root, env = Path(__file__).parents[2], os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, cwd=root, env=env)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("| 100.0% |") == len(names) + 1
