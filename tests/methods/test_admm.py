"""Plain ADMM: its four lines, its certificate, and a denoiser's network and fixed point."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_optimal, assert_slopes, counted, in_32_bits, make, noise

import admjax
from admjax import ADMM, Denoiser, Squares
from admjax import operators as ops

N = 12
rng = np.random.default_rng(0)
WIDE, TALL, X = noise(rng, (6, N)) / 2, noise(rng, (20, N)) / 4, noise(rng, N)
B, TARGET = WIDE @ X, noise(rng, N)
PARAMS = {"W": noise(rng, (N, N)) / (3 * N**0.5), "gain": np.float64(0.8)}


def smooth(params, x, strength):
    """A contraction, which is the prox of no function."""
    return (x + params["gain"] * strength * jnp.tanh(params["W"] @ x)) / (1 + strength)


PRIOR = Denoiser(smooth, PARAMS)


def function(matrix):
    return ops.from_function(lambda x: matrix @ x, N, matrix.dtype)


def four_lines(M, b, prox, mu, rhos, relaxation=1.0, z=None):
    Mtb, xs = M.conj().T @ b, []
    z = Mtb * np.vdot(Mtb, Mtb).real / np.linalg.norm(M @ Mtb) ** 2 if z is None else z
    u = 0 * z
    for k, rho in enumerate(rhos):
        x = np.linalg.solve(M.conj().T @ M + mu * rho * np.eye(N), Mtb + mu * rho * (z - u))
        v = relaxation * x + (1 - relaxation) * z + u
        z = prox(k, v, 1 / rho)
        u = v - z
        xs.append(z)
    return np.array(xs)


def by_numpy(k, v, strength):
    return (v + PARAMS["gain"] * strength * np.tanh(PARAMS["W"] @ v)) / (1 + strength)


# With the steps of CG that each needs: one shows that the structure was used.
OPERATORS = {
    "wide": (lambda: WIDE, 1),
    "tall and complex": (lambda: TALL + 1j * TALL[::-1], 1),
    "orthonormal rows": (lambda: 2 * ops.partial_dft(N, [1, 2, 5, 7]), 1),
    "convolution": (lambda: ops.Convolution([1.0, 0.5, 0.2], N), 1),
    "column spectrum": (lambda: ops.vstack([ops.Identity(N), ops.Diagonal(X)]), 1),
    "function": (lambda: function(TALL), 40),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_unrolling_takes_the_four_lines(name):
    A, cg_steps = ops.as_operator(OPERATORS[name][0]()), OPERATORS[name][1]
    M = np.asarray(jax.jit(lambda A: A.matrix())(A))
    b, rhos = M @ X + 0.1 * np.cos(np.arange(len(M))), np.linspace(0.5, 2, 3)
    xs = admjax.unroll(A, b.reshape(A.out_shape), PRIOR, Squares(0.3), ADMM(rhos, 1.3, cg_steps), 3)
    np.testing.assert_allclose(xs, four_lines(M, b, by_numpy, 0.3, rhos, 1.3), atol=1e-9)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_layers_a_batch_a_start_and_a_real_signal(checkpoint):
    def f(params, x, strength):
        assert (x.shape, x.dtype) == ((N,), float)
        jax.debug.callback(lambda gain: seen.append(float(gain)), params["gain"])
        return params["shared"] * params["gain"] * x + strength

    M, gains, seen = WIDE + 1j * WIDE[::-1], np.linspace(0.5, 1, 11), []
    prior = Denoiser(f, {"gain": gains, "shared": 0.5}, per_layer=True, real=True)
    bs, mus, init = noise(rng, (2, 6), True), np.array([0.1, 0.4]), noise(rng, (2, N))
    xs = admjax.unroll(M, bs, prior, Squares(mus), ADMM(2.0), 11, init=init, checkpoint=checkpoint)
    assert (xs.shape, xs.dtype) == ((11, 2, N), float)
    prox = lambda k, v, strength: 0.5 * gains[k] * v.real + strength  # noqa: E731
    np.testing.assert_allclose(xs[:, 1], four_lines(M, bs[1], prox, 0.4, [2.0] * 11, z=init[1]))
    jax.effects_barrier()
    assert sorted(seen) == gains.tolist()


@pytest.mark.slow
def test_a_method_that_adapts_takes_no_step_too_many():
    A, calls = counted(WIDE)
    counts, method = [], admjax.Accelerated(factorize=False)
    for steps in 9, 11:
        xs = admjax.unroll(A, B, admjax.L1(), Squares(0.1), method, steps).block_until_ready()
        jax.effects_barrier()
        counts.append((len(calls), xs[8]))
        calls.clear()
    assert counts[0][0] < counts[1][0]
    np.testing.assert_allclose(counts[0][1], counts[1][1], atol=1e-12)


@pytest.mark.parametrize(
    ("wrap", "fidelity"),
    [
        (ops.as_operator, Squares),
        (function, Squares),
        pytest.param(ops.as_operator, admjax.Ball, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_is_that_of_the_steps_taken(wrap, fidelity):
    def loss(p):
        prior, method = Denoiser(smooth, p), ADMM(p["rho"], p["relaxation"], cg_steps=2)
        xs = admjax.unroll(wrap(p["A"]), p["b"], prior, fidelity(p["mu"]), method, 3, init=p["z"])
        return xs[-1] @ TARGET

    point = {"A": WIDE, "b": B, "mu": 0.3, "rho": np.array([0.5, 1, 2]), "relaxation": 1.2}
    assert_slopes(jax.jit(jax.value_and_grad(loss)), PARAMS | point | {"z": TARGET})


@pytest.mark.slow
def test_conjugate_gradients_that_have_nothing_left_to_do_keep_a_right_gradient_in_any_units():
    rows = np.float32(np.linalg.qr(WIDE.T)[0].T)
    halve = Denoiser(lambda gain, x, strength: gain * x, 0.5)

    def slope(A, b):
        last = lambda b: admjax.unroll(A, b, halve, Squares(0.1), ADMM(), 60)[-1]  # noqa: E731
        return jax.grad(lambda b: last(b) @ np.float32(TARGET))(b)

    with in_32_bits():
        found = jax.jit(lambda b: slope(function(rows), b))
        # x = A*b/(1 + mu), since the denoiser is the prox of ‖x‖²/2.
        for scale in 1e-12, 1, 1e12:
            np.testing.assert_allclose(found(np.float32(scale * B)), rows @ TARGET / 1.1, atol=1e-4)
        assert np.isfinite(found(np.zeros(6, np.float32))).all()


@pytest.mark.parametrize(
    ("model", "shape", "matrix_free"),
    [
        ("lasso", (20, 50), False),
        ("lasso", (50, 20), True),
        pytest.param("basis_pursuit", (20, 50), True, marks=pytest.mark.slow),
        pytest.param("bpdn", (50, 20), False, marks=pytest.mark.slow),
        pytest.param("l1l1", (20, 50), False, marks=pytest.mark.slow),
    ],
)
def test_a_convex_problem_is_certified(model, shape, matrix_free):
    case = make(model, shape=shape)
    A, calls = counted(case.A) if matrix_free else (case.A, None)
    parameter = [] if model == "basis_pursuit" else [case.parameter]
    solution = getattr(admjax, model)(A, case.b, *parameter, method=ADMM(5.0, 1.5, cg_steps=4))
    assert_optimal(case, solution)
    assert solution.iterations <= (4000 if model == "l1l1" else 600)
    if matrix_free:
        jax.effects_barrier()
        assert solution.operator_calls == pytest.approx(len(calls), abs=4)


@pytest.mark.slow
def test_y_has_its_part_outside_the_range_of_a_square_operator():
    A, b = ops.Differences(N), X[None]
    solution = admjax.solve(A, b, PRIOR, Squares(0.3))
    assert solution.converged
    np.testing.assert_allclose(0.3 * solution.y, b - A @ solution.x, atol=1e-5)


def test_plug_and_play_finds_the_fixed_point():
    solution = admjax.solve(WIDE, B, PRIOR, Squares(0.3), method=ADMM(2.0))
    assert solution.converged
    assert np.isnan([solution.objective, solution.gap]).all()
    assert 0 < solution.infeasibility <= 1e-6
    assert solution.iterations <= 120
    limit = four_lines(WIDE, B, by_numpy, 0.3, [2.0] * 500)[-1]
    np.testing.assert_allclose(solution.x, limit, atol=2e-5)
    np.testing.assert_allclose(solution.y, (B - WIDE @ limit) / 0.3, atol=2e-5)
    again = admjax.solve(WIDE, B, PRIOR, Squares(0.3), method=ADMM(2.0), init=solution)
    assert (again.converged, again.iterations) == (True, 0)

    by_default = admjax.solve(WIDE, B, PRIOR, Squares(0.3))
    limit = four_lines(WIDE, B, by_numpy, 0.3, [1.0] * 500)[-1]
    np.testing.assert_allclose(by_default.x, limit, atol=2e-5)


def test_the_start_chooses_among_fixed_points():
    with in_32_bits():
        prior = Denoiser(affine, (1.0, 0.0))
        model = np.eye(N)[:6], 0 * B, prior, Squares(0.3)
        solution = admjax.solve(*model, init=np.eye(N)[-1], tol=1e-3)
    assert solution.converged
    np.testing.assert_allclose(solution.x, np.eye(N)[-1], atol=1e-6)


def affine(params, x, strength):
    return params[0] * x + params[1]


@pytest.mark.parametrize(
    ("gain", "shift", "init"),
    [(1.0, 1.0, 0.0), (1.0, 0.05, 0.0), (1.0, 1.0, 1e9), (1.5, 1.0, 0.0), (-1.0, 1.0, 0.0)],
)
def test_a_denoiser_that_drifts_grows_or_swings_never_converges(gain, shift, init):
    with in_32_bits():
        model = np.eye(N)[:6], B, Denoiser(affine, (gain, shift)), Squares(0.3)
        with pytest.warns(admjax.ConvergenceWarning, match="no fixed point"):
            solution = admjax.solve(*model, init=init * np.eye(N)[-1], tol=1e-3)
    assert solution.status in (admjax.Status.MAX_ITER, admjax.Status.STALLED)
    assert np.isfinite(solution.x).all()


@pytest.mark.parametrize(
    ("wrap", "matrix", "fidelity"),
    [
        (ops.as_operator, WIDE, Squares),
        pytest.param(function, TALL, Squares, marks=pytest.mark.slow),
        pytest.param(ops.as_operator, WIDE, admjax.Absolute, marks=pytest.mark.slow),
    ],
)
def test_a_deep_equilibrium_has_the_gradient_of_its_fixed_point(wrap, matrix, fidelity):
    def loss(p):
        # One array is a parameter, and the function closes over the other.
        prior = Denoiser(lambda W, x, strength: smooth(p | {"W": W}, x, strength), p["W"])
        model = wrap(p["A"]), p["b"], prior, fidelity(p["mu"])
        return admjax.solve(*model, method=ADMM(p["rho"], 1.2), tol=1e-12).x @ TARGET

    b = matrix @ X + np.cos(np.arange(len(matrix)))
    point = PARAMS | {"A": matrix, "b": b, "mu": 0.9, "rho": 0.7}
    assert_slopes(jax.jit(jax.value_and_grad(loss)), point, step=1e-5)


@pytest.mark.slow
def test_a_batch_of_equilibria_has_the_gradient_of_long_unrolling_in_flat_memory():
    A, bs = ops.partial_dft(N, [0, 1, 2, 5]), noise(rng, (3, 4), True)
    prior = Denoiser(smooth, PARAMS, real=True)

    def slope(last):
        return jax.jit(jax.grad(lambda p, m: jnp.sum(last(p, m) @ TARGET), (0, 1)))

    def solved(max_iter):
        options = {"tol": 1e-10, "max_iter": max_iter}
        return slope(lambda p, m: admjax.solve(A, bs, p, Squares(0.3), method=m, **options).x)

    short, long = (solved(count).lower(prior, ADMM()).compile() for count in (200, 20_000))
    assert short.memory_analysis().temp_size_in_bytes == long.memory_analysis().temp_size_in_bytes
    unrolled = slope(lambda p, m: admjax.unroll(A, bs, p, Squares(0.3), m, 300)[-1])
    pairs = zip(*(jax.tree.leaves(f(prior, ADMM())) for f in (long, unrolled)), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-6)


def unrolled(prior=PRIOR, method=None, b=B, **options):
    return admjax.unroll(WIDE, b, prior, Squares(0.3), method or ADMM(), 3, **options)


def solved(prior=PRIOR, b=B, **options):
    return admjax.solve(WIDE, b, prior, Squares(0.3), **options)


@pytest.mark.parametrize("run", [unrolled, solved])
@pytest.mark.parametrize(
    ("f", "b", "error", "message"),
    [
        (lambda x: x[None], B, ValueError, "given shape (12,), but returned shape (1, 12)"),
        (lambda x: x.astype(np.float32), B, TypeError, "float64, but returned dtype float32"),
        (lambda x: 1j * x, B, TypeError, "returned dtype complex128"),
        (lambda x: x.real, 1j * B, TypeError, "pass real=True"),
        (lambda x: (x, {}), B, TypeError, "one array, but returned a tuple"),
    ],
)
def test_a_wrong_result_is_explained(run, f, b, error, message):
    with pytest.raises(error, match=re.escape(message)):
        run(Denoiser(lambda params, x, strength: f(x), None), b=b)


@pytest.mark.parametrize(
    ("run", "error", "message"),
    [
        (lambda: Denoiser(PARAMS, smooth), TypeError, "`f` must be a function"),
        (lambda: ADMM(cg_steps=0), ValueError, "`cg_steps` is 0"),
        (lambda: unrolled(Denoiser(smooth, PARAMS, True)), ValueError, "axis over the 3 steps"),
        (lambda: unrolled(method=admjax.Accelerated()), TypeError, "admjax.ADMM"),
        (lambda: unrolled(admjax.TV()), ValueError, "simple prox"),
        (lambda: unrolled(init=B), ValueError, "`init` has shape"),
        (lambda: solved(Denoiser(smooth, PARAMS, True)), ValueError, "Use admjax.unroll"),
        (lambda: solved(method=admjax.DADM()), TypeError, "admjax.ADMM"),
        (lambda: solved(Denoiser(lambda p, x, s: x / 0, None)), ValueError, "returned NaN or Inf"),
        (lambda: solved(stop="change"), ValueError, "Leave `stop` out"),
        (lambda: solved(method=ADMM(0.0)), ValueError, "`rho` must be positive"),
        (lambda: solved(method=ADMM(1.0, 2.0)), ValueError, "between 0 and 2"),
        (lambda: solved(Denoiser(smooth, PARAMS | {"gain": np.nan})), ValueError, "`params` holds"),
    ],
)
def test_bad_input_is_explained(run, error, message):
    with pytest.raises(error, match=message):
        run()
