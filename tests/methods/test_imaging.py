"""Pictures: total variation in all its forms, sums and bounds, and operators with no spectrum."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import skimage
from helpers import assert_slopes, compilations, in_32_bits, noise

import admjax
from admjax import operators as ops
from admjax.operators.preconditioner import fit_bound
from benchmarks.reference import minimise

SHAPE = (5, 4, 2)
rng = np.random.default_rng(0)
WEIGHTS = rng.uniform(0.2, 2, SHAPE[:2]) * (rng.random(SHAPE[:2]) < 0.9)
PICTURE = np.cumsum(noise(rng, SHAPE) * (rng.random(SHAPE) < 0.4), 0) / 2
BLUR = ops.Convolution(np.outer([1, 2, 1], [1, 2]) / 12, SHAPE, mode="same", axes=(0, 1))
DENSE = ops.as_operator(noise(rng, (30, 40)) / 5) @ ops.Identity(SHAPE)
UPPER = np.where(WEIGHTS[..., None] > 1, np.inf, 0.4)
W, U = ops.Wavelet(SHAPE, "haar", 1), ops.UndecimatedWavelet(SHAPE, levels=1, axes=(0, 1))
NO_COPY = admjax.Accelerated(factorize=False, finish=False)


def photograph(n):
    return skimage.data.camera().reshape(n, 512 // n, n, 512 // n).mean((1, 3)) / 255


def variation(x, axes=(0, 1, 2), coupled=False, isotropic=True, weights=1.0):
    eye = np.eye(40).reshape(*SHAPE, 40)
    steps = np.stack([np.diff(eye, axis=a, append=eye.take([-1], a)) for a in axes])
    shared = (0,) * isotropic + (3,) * coupled
    steps = np.moveaxis(steps, shared, range(len(shared)))
    each = np.broadcast_to(weights, steps.shape[len(shared) : -1]).ravel()
    return each @ cp.norm(cp.vstack([D @ x for D in steps.reshape(-1, each.size, 40)]), 2, axis=0)


def l1(K, x):
    return cp.norm1(np.asarray(K.matrix()) @ x)


# A, the regularizer, the model, and for CVXPY the penalty and the bounds.
MODELS = {
    "colour, weighted": (
        BLUR,
        admjax.TV(channel_axis=-1, weights=WEIGHTS),
        "lasso",
        lambda x: variation(x, (0, 1), coupled=True, weights=WEIGHTS),
    ),
    "colour, anisotropic, in a box": (
        ops.Identity(SHAPE),
        admjax.TV(False, channel_axis=2) + admjax.Box(-0.3, UPPER),
        "l1l1",
        lambda x: variation(x, (0, 1), coupled=True, isotropic=False),
        (-0.3, UPPER),
    ),
    "space, time and wavelets": (
        BLUR,
        0.5 * (admjax.TV(axes=(1, 2)) + admjax.TV(axes=0) * 3) + admjax.L1(basis=W),
        "bpdn",
        lambda x: 0.5 * variation(x, (1, 2)) + 1.5 * variation(x, (0,)) + l1(W, x),
    ),
    "fused and nonnegative": (
        DENSE,
        admjax.TV() + admjax.L1(nonneg=True) / 4 + admjax.L1(basis=U),
        "lasso",
        lambda x: variation(x) + cp.norm1(x) / 4 + l1(U, x),
        (0, np.inf),
    ),
    "sparse groups": (
        DENSE,
        sum([admjax.L1(), np.float32(2) * admjax.GroupL2(axis=2)]),
        "basis_pursuit",
        lambda x: cp.norm1(x) + 2 * cp.sum(cp.norm(cp.reshape(x, (20, 2), "C"), 2, axis=1)),
    ),
    "a box without zero": (
        DENSE,
        admjax.Box(0.1, 2) + 3 * admjax.L1() + admjax.Box(-1, UPPER),
        "lasso",
        lambda x: 3 * cp.norm1(x),
        (0.1, np.minimum(UPPER, 2)),
    ),
    "bounds alone": (BLUR, admjax.Box(0, UPPER), "lasso", lambda x: 0, (0, UPPER)),
}
FIDELITIES = {
    "lasso": (admjax.Squares, 0.02),
    "bpdn": (admjax.Ball, 0.3),
    "l1l1": (admjax.Absolute, 0.6),
    "basis_pursuit": (lambda _: admjax.Exact(), 0.0),
}


QUICK = "colour, anisotropic, in a box", "space, time and wavelets", "a box without zero"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in MODELS]
)
def test_every_model_agrees_with_clarabel(name):
    A, regularizer, model, penalty, *bounds = MODELS[name]
    (fidelity, parameter), b = FIDELITIES[model], np.asarray(A @ PICTURE)
    b = b + 0.05 * np.cos(np.arange(b.size) ** 2).reshape(b.shape)
    x, inside = cp.Variable(40), []
    lower, upper = (np.broadcast_to(a, SHAPE).ravel() for a in (bounds or [(-np.inf, np.inf)])[0])
    inside = (
        [x >= lower, x[upper < np.inf] <= np.minimum(upper, 9)[upper < np.inf]] if bounds else []
    )
    inside = inside[: 1 + np.isfinite(upper).any()]
    residual = b.ravel() - np.asarray(A.matrix()) @ x
    optimum = minimise(penalty(x), residual, model, parameter, inside)

    solution = admjax.solve(A, b, regularizer, fidelity(parameter), method=NO_COPY)
    assert solution.converged
    assert np.all((lower <= solution.x.ravel()) & (solution.x.ravel() <= upper))
    np.testing.assert_allclose(solution.objective, optimum, rtol=1.1e-6)
    x.value = np.asarray(solution.x).ravel()
    np.testing.assert_allclose(regularizer.value(solution.x), (penalty(x) + 0 * x[0]).value)
    for steps in 8, 24, 56:
        with pytest.warns(admjax.ConvergenceWarning):
            early = admjax.solve(
                A, b, regularizer, fidelity(parameter), method=NO_COPY, max_iter=steps, tol=0
            )
        assert abs(early.objective - optimum) <= (early.gap + 1e-8) * max(early.objective, optimum)


@pytest.mark.slow
def test_gradients_in_every_part_of_a_model():
    angles, shape = np.array([0.2, 1.1, 1.9, 2.6]), SHAPE[:2]

    def loss(p):
        regularizer = p["c"] * admjax.TV(weights=p["weights"]) + admjax.L1() / 10
        A, bounded = ops.Radon(shape, p["angles"]), regularizer + admjax.Box(p["lower"], np.inf)
        solution = admjax.solve(A, p["b"], bounded, admjax.Squares(0.3), method=NO_COPY, tol=1e-11)
        return jnp.sum(jnp.sin(3 * solution.x)) + solution.objective

    b = np.asarray(ops.Radon(shape, angles) @ PICTURE[..., 0])
    given = {"c": 0.5, "weights": WEIGHTS + 0.1, "angles": angles, "lower": -0.2, "b": b}
    assert_slopes(jax.jit(jax.value_and_grad(loss)), given, step=1e-5)


@pytest.mark.slow
def test_inner_steps_change_neither_the_answer_nor_its_gradient():
    matrix = np.asarray(DENSE.matrix())
    matrix = np.vstack([matrix, matrix[:6] ** 2])
    A, b = ops.as_operator(scipy.sparse.csc_array(matrix)) @ ops.Identity(SHAPE), matrix.sum(1)
    b += matrix @ PICTURE.ravel()
    assert A.costly

    def loss(p):
        fidelity = admjax.Squares(p["mu"])
        solution = admjax.solve(A, p["b"], admjax.TV(), fidelity, method=NO_COPY, tol=1e-11)
        return jnp.sum(jnp.sin(3 * solution.x)), solution.objective

    both, x = jax.jit(jax.value_and_grad(loss, has_aux=True)), cp.Variable(40)
    optimum = minimise(variation(x), b - matrix @ x, "lasso", 0.05, [])
    given = {"b": b, "mu": np.asarray(0.05)}
    np.testing.assert_allclose(both(given)[0][1], optimum, rtol=1e-7)
    assert_slopes(lambda p: ((found := both(p))[0][0], found[1]), given, step=1e-5)


@pytest.mark.slow
def test_bounds_that_leave_no_answer_or_any():
    A, b = ops.as_operator([[1.0, 1.0]]), np.array([[1.5], [2.5]])
    with pytest.warns(admjax.ConvergenceWarning):
        solution = admjax.solve(A, b, admjax.Box(0.5, 1), admjax.Exact())
    assert solution.status.tolist() == [admjax.Status.CONVERGED, admjax.Status.INFEASIBLE]
    np.testing.assert_allclose(solution.x[0].sum(), 1.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: admjax.Box(1, [2, 0]), ValueError, "`lower` is above `upper`"),
        (lambda: admjax.Box(np.nan, 1), ValueError, "NaN"),
        (lambda: admjax.Box([0, 0], [1, 1, 1]), ValueError, "must broadcast"),
        (lambda: admjax.Box(0, np.ones(3)), ValueError, "`upper` has shape"),
        (lambda: admjax.Box(0, 1) + admjax.Box(2, 3), ValueError, "`lower` is above `upper`"),
        (lambda: -1 * admjax.TV(), ValueError, "must be positive"),
        (lambda: np.ones(2) * admjax.TV(), TypeError, "one number"),
        (lambda: admjax.TV() + 1, TypeError, "unsupported operand"),
        (lambda: admjax.TV() + admjax.Denoiser(lambda p, x, s: x, {}), TypeError, "has no value"),
        (lambda: admjax.TV(axes=3), ValueError, "axis 3, which is out of range"),
        (lambda: admjax.TV(channel_axis=-4), ValueError, "`channel_axis` names axis -4"),
        (lambda: admjax.TV(axes=(0, 2), channel_axis=-1), ValueError, "Leave it out"),
        (lambda: admjax.TV(weights=np.ones(3)), ValueError, "the pixels have shape"),
    ],
)
def test_bad_input_is_explained(build, error, message):
    with pytest.raises(error, match=message):
        admjax.Problem(BLUR, PICTURE, build(), admjax.Exact())


def test_traced_parameters_are_checked_too():
    def wrong(c, lower):
        regularizer = c * admjax.TV() + admjax.Box(lower, 1)
        problem = admjax.Problem(BLUR, PICTURE, regularizer, admjax.Exact())
        return jnp.any(jnp.array(list(problem.operator_faults().values())))

    found = jax.jit(jax.vmap(wrong))(np.array([1.0, -1, 1]), np.array([0.0, 0, 2]))
    assert found.tolist() == [False, True, True]


@pytest.mark.parametrize("mode", ["same", "valid", "radon", "costly radon"])
def test_a_fitted_spectrum_bounds_the_operator(mode):
    shape, kernel = (12, 14), np.outer(np.hanning(7), np.hanning(7))
    radon = ops.Radon(shape, np.arange(9) / 3 if mode == "radon" else np.arange(15) / 5)
    A = radon if "radon" in mode else ops.Convolution(kernel, shape, mode=mode)
    T = ops.DCT(shape)
    values, M = jax.jit(lambda: (fit_bound(A, T, float)[0], (A @ T.H).matrix()))()
    assert (0.8 if A.costly else 0.9) < np.linalg.norm(M / np.sqrt(values.reshape(1, -1)), 2) <= 1
    assert np.median(values) < 0.2 * np.linalg.norm(M, 2) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regularizer", "ceiling"),
    [
        (admjax.TV(), 80),
        (admjax.TV() + admjax.Box(0, 1), 80),
        (admjax.L1(basis=ops.Wavelet((64, 64), "haar", 3)), 130),
    ],
)
def test_tomography_takes_few_steps(regularizer, ceiling):
    with in_32_bits():
        A = ops.Radon((64, 64), np.arange(30) * np.pi / 30)
        b = A @ skimage.transform.resize(skimage.data.shepp_logan_phantom(), (64, 64))
        b += 0.3 * noise(np.random.default_rng(0), b.shape)
        solution = admjax.solve(A, b, regularizer, admjax.Squares(1))
    assert solution.converged
    assert solution.iterations <= ceiling


def test_the_rounding_of_coarse_wavelets_does_not_hold_up_a_scan():
    rng, (rows, columns) = np.random.default_rng(0), np.mgrid[-1:1:64j, -1:1:64j]
    maps = np.exp([rows + 1j * columns, -rows, columns, -columns])
    sampled = (rng.random(rows.shape) < 0.25) | (np.hypot(rows, columns) < 0.2)
    with in_32_bits():
        A = ops.DFT(maps.shape, axes=(1, 2), centered=True)
        A = A @ ops.Coils(maps / np.linalg.norm(maps, axis=0))
        A = ops.Mask(np.broadcast_to(sampled, maps.shape)) @ A
        b = A @ skimage.transform.resize(skimage.data.camera(), rows.shape)
        b += 0.02 * noise(rng, b.shape)
        sparse = admjax.L1(basis=ops.Wavelet(rows.shape, "haar", 5))
        solution = admjax.solve(A, b, sparse, admjax.Squares(0.001), tol=2e-5)
    assert solution.converged
    assert solution.iterations <= 350


def test_deblurring_with_no_noise_but_that_of_8_bits():
    taps = np.exp(-(np.arange(-6, 7) ** 2) / 8)
    with in_32_bits():
        A = ops.Convolution(np.outer(taps, taps) / taps.sum() ** 2, (64, 64))
        b = np.round(255 * np.asarray(A @ photograph(64))).astype(np.uint8)
        solution, copy = (
            admjax.solve(A, data, admjax.TV(), admjax.Ball(64 / 12**0.5)) for data in (b, 1.0 * b)
        )
    assert solution.converged
    assert solution.iterations <= 500
    np.testing.assert_array_equal(solution.x, copy.x)


@pytest.mark.slow
def test_an_answer_that_is_flat():
    b = np.sin(np.arange(24.0) / 8)[:, None] + noise(np.random.default_rng(0), (24, 24))
    gains = ops.Diagonal(np.geomspace(1, 1e-2, b.size).reshape(b.shape))
    solution = admjax.solve(gains, b, admjax.TV(), admjax.Squares(8.0), method=NO_COPY)
    assert solution.converged
    assert 0 < solution.iterations <= 1000
    assert np.ptp(solution.x) < 1e-3


def test_denoising_to_a_flat_answer_in_32_bits():
    b = np.float32(photograph(32) + noise(np.random.default_rng(0), (32, 32)) / 10)
    solution = admjax.solve(ops.Identity(b.shape), b, admjax.TV(), admjax.Squares(100.0))
    assert solution.converged
    assert solution.iterations <= 100
    np.testing.assert_allclose(solution.x, b.mean(), atol=1e-3)


def test_gains_that_differ_a_thousandfold():
    x, gains = photograph(32), np.where(np.random.default_rng(0).random((32, 32)) < 0.5, 1, 1e-3)
    with in_32_bits():
        solution = admjax.solve(ops.Diagonal(gains), gains * x, admjax.TV(), admjax.Exact())
    assert solution.converged
    assert solution.iterations <= 200
    np.testing.assert_allclose(solution.objective, admjax.TV().value(x), rtol=1e-4)


def test_a_staircase_is_denoised_to_many_digits_in_few_steps():
    b = np.repeat([0.0, 3, -2, 1], 100) + 0.1 * noise(np.random.default_rng(0), 400)
    solution = admjax.solve(ops.Identity(400), b, admjax.TV(), admjax.Squares(0.5), tol=1e-12)
    assert solution.converged
    assert solution.iterations <= 300


@pytest.mark.slow
def test_a_large_picture_is_denoised_in_few_steps():
    b = photograph(256) + 0.1 * noise(np.random.default_rng(0), (256, 256))
    for mu, ceiling in (0.1, 80), (1.0, 200):
        solution = admjax.solve(ops.Identity(b.shape), b, admjax.TV(), admjax.Squares(mu), tol=1e-4)
        assert solution.converged
        assert solution.iterations <= ceiling


def test_batches_of_denoising_can_be_differentiated_in_reverse():
    def solve(b):
        return admjax.solve(ops.Identity(b.shape[1:]), b, admjax.TV(), admjax.Squares(0.1)).x.sum()

    b = np.zeros((2, 256, 256))  # Large enough that each member chooses whether to filter.
    assert jax.eval_shape(jax.grad(solve), b).shape == b.shape


@pytest.mark.slow
def test_a_batch_of_large_pictures_and_its_gradient():
    b = photograph(256)[:182, :182] + 0.1 * noise(np.random.default_rng(0), (2, 182, 182))

    def loss(mu, tol):
        solution = admjax.solve(
            ops.Identity(b.shape[1:]), b, admjax.TV(), admjax.Squares(mu), tol=tol
        )
        return jnp.sum((solution.x - b) ** 2), solution

    slope, solution = jax.grad(loss, has_aux=True)(0.05, 1e-5)
    assert solution.converged.all()
    difference = (loss(0.0505, 1e-6)[0] - loss(0.0495, 1e-6)[0]) / 0.001
    np.testing.assert_allclose(slope, difference, rtol=0.01)


@pytest.mark.slow
def test_denoising_compiles_the_repair_when_a_verdict_needs_it():
    """With so large a mu, the mean is verified first, and that comes with no v to balance y."""
    b = noise(np.random.default_rng(0), (9, 7))
    problem = ops.Identity(b.shape), b, admjax.TV()
    assert admjax.solve(*problem, admjax.Squares(0.1)).converged
    with compilations() as seen:
        flat = admjax.solve(*problem, admjax.Squares(1e4))
    assert seen
    assert flat.converged
    np.testing.assert_allclose(flat.x, b.mean(), atol=1e-8)
