"""Small problems of one shape, so that tests share compiled solvers."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

import admjax
from admjax import operators as ops
from admjax.solver.batch import Task
from admjax.solver.call import read_batch
from admjax.solver.plan import device_of, make_plan
from benchmarks.reference import Case

M, N = 20, 50


def noise(rng, shape, is_complex=False):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if is_complex else real


def sparse(shape, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    values = values if np.issubdtype(dtype, np.complexfloating) else values.real
    return (values * (rng.random(shape) < 0.1)).astype(dtype)


def make(model, seed=0, *, is_complex=False, shape=(M, N), A=None, **keywords):
    """A noisy problem with four nonzeros, and a parameter to suit it."""
    rng = np.random.default_rng(seed)
    A = noise(rng, shape, is_complex) / shape[0] ** 0.5 if A is None else A
    x = np.zeros(A.shape[1])
    x[rng.permutation(len(x))[:4]] = 1 + rng.random(4)
    error = 0.01 * noise(rng, len(A), is_complex) * (model != "basis_pursuit")
    parameter = {"bpdn": 1.1 * np.linalg.norm(error), "lasso": 0.02, "l1l1": 1.5}.get(model, 0.0)
    return Case(model, A, A @ x + error, parameter, **keywords)


def table():
    """Off-centre columns, measurements with an offset, and sample weights of which some are 0."""
    case, rng = make("lasso"), np.random.default_rng(3)
    return M**0.5 * case.A + 2, M**0.5 * case.b + 5, 1.0 * rng.integers(0, 4, M)


def raw_table(name, dtype):
    """One of scikit-learn's, in its own units."""
    options = {"scaled": False} if name == "diabetes" else {}
    return map(dtype, getattr(datasets, f"load_{name}")(return_X_y=True, **options))


def planned(A, b, regularizer=None, fidelity=None, method=None, **options):
    """The plan of a call, which is a lasso unless it says otherwise, and its batch."""
    problem = admjax.Problem(A, b, regularizer or admjax.L1(), fidelity or admjax.Squares(0.1))
    task = Task(problem, method or admjax.Accelerated(), None, np.float64(1e-6), np.int32(9))
    batch = read_batch(task, None, **options)
    return make_plan(batch, device_of(batch, task.method)), batch


def relative_error(found, right):
    return np.linalg.norm(np.asarray(found) - right) / np.linalg.norm(right)


def assert_optimal(case, solution, tol=1e-6):
    """Hold a solution to the promise of `converged`, by an independent solver."""
    assert solution.converged
    objective = case.objective(solution.x)
    np.testing.assert_allclose(objective, case.optimum(), rtol=tol)
    np.testing.assert_allclose(solution.objective, objective, rtol=tol / 10)
    assert case.infeasibility(solution.x) <= tol
    assert not case.nonneg or solution.x.min() >= 0


def assert_slopes(value_and_grad, arguments, step=1e-6):
    """Compare the gradient in each argument with a central difference along a random direction."""
    # A Python float would be compiled for once as it is, and again once it has been moved.
    rng, arguments = np.random.default_rng(2), {k: np.asarray(a) for k, a in arguments.items()}
    _, gradients = value_and_grad(arguments)
    for name, value in arguments.items():
        direction = noise(rng, np.shape(value), np.iscomplexobj(value)) * np.abs(value).mean()
        ends = [value_and_grad(arguments | {name: value + s * direction})[0] for s in (step, -step)]
        slope = np.sum(gradients[name] * direction).real
        np.testing.assert_allclose(
            slope, (ends[0] - ends[1]) / (2 * step), 1e-3, 1e-4, err_msg=name
        )


def assert_second_derivative(f, step=1e-5):
    """Hold ∂f/∂t and ∂²f/∂s∂t at zero to central differences, which must not vanish."""
    inner = jax.value_and_grad(f, 1)
    both = jax.jit(lambda s, t: jax.jvp(lambda s: inner(s, t), (s,), (1.0,)))
    (_, slope), (_, second) = both(0.0, 0.0)
    differences = [
        (both(0.0, step)[0][0] - both(0.0, -step)[0][0]) / (2 * step),
        (both(step, 0.0)[0][1] - both(-step, 0.0)[0][1]) / (2 * step),
    ]
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose([slope, second], differences, rtol=1e-3)


@contextlib.contextmanager
def compilations():
    """Collect an entry for each program that is compiled."""
    seen, open_ = [], [True]

    def listen(event, *_, **__):
        if open_ and event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    open_.clear()


@contextlib.contextmanager
def in_32_bits():
    """JAX as users get it."""
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


def counted(matrix):
    """An operator for `matrix`, and the list that gains an entry at each of its uses."""
    calls = []

    def product(K):
        def f(x):
            jax.debug.callback(lambda _: calls.append(1), x)
            return jnp.matmul(K, x)

        return f

    n = matrix.shape[1]
    return ops.from_function(product(matrix), n, matrix.dtype, adjoint=product(matrix.T)), calls
