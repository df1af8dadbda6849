"""Learned ADM: the layers against a plain NumPy version, the stored format, and training."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import sparse

import admjax
from admjax import learned
from admjax import operators as ops

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)


def fit(*args, **options):
    return learned.fit(*args, **{"key": KEY, "progress": False, **options})


def reference(params, matrix, b, linearized=False):
    """The layers as the manual states them, with no factorisation and no rescaling."""
    gram, Atb = matrix @ matrix.conj().T, matrix.conj().T @ b
    unit = np.vdot(Atb, Atb).real / np.vdot(b, b).real
    u = x = np.zeros(matrix.shape[1])
    xs, share = [], 0
    for k in range(len(params["log_step"])):
        p = {name.removeprefix("log_"): np.exp(v[k]).ravel() for name, v in params.items()}
        w = x + p["reflection"] * share * (x - u)
        r = b - matrix @ w
        if linearized:
            y = r / linearized
        else:
            y = (1 + p["penalty"]) * np.linalg.solve(gram + p["penalty"] * unit * np.eye(len(b)), r)
        d = p["step"] * (matrix.conj().T @ y)
        u = u + p["relaxation"] * (w + d - u)
        t = p["threshold"] * p.get("weights", 1) * np.sqrt(np.mean(abs(d) ** 2))
        x = np.sign(u) * np.clip((1 + p["firmness"]) * (abs(u) - t), 0, abs(u))
        share = np.mean(abs(x) / np.maximum(abs(u), t))
        xs.append(x)
    return np.array(xs)


def perturbed(params):
    rng = np.random.default_rng(1)
    return {name: np.asarray(v) + 0.1 * rng.normal(size=v.shape) for name, v in params.items()}


MATRIX = RNG.normal(size=(16, 32)) / 4
FACTORIZED = ops.factorize(MATRIX)
X = sparse((64, 32))
B = X @ MATRIX.T
START = learned.init(MATRIX, 4)
OPERATORS = {
    "complex": MATRIX + 1j * RNG.normal(size=MATRIX.shape),
    "fourier image": ops.Mask(RNG.random((6, 8)) < 0.6) @ ops.DFT((6, 8)),
    "real convolution": ops.Convolution(np.array([1.0, 0.5, 0.2]), 32),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_layers_match_the_equations(name):
    A = ops.as_operator(OPERATORS[name])
    matrix = np.asarray(jax.jit(lambda A: A.matrix())(A))
    b = sparse((2, 3, A.shape[1]), dtype=matrix.dtype) @ matrix.T
    params = perturbed(learned.init(A, 3, weights=True))
    xs = learned.apply(params, A, b)
    assert (xs.shape, xs.dtype) == ((3, 2, 3, *A.in_shape), matrix.dtype)
    got = np.asarray(xs)[:, 1, 2].reshape(3, -1)
    np.testing.assert_allclose(got, reference(params, matrix, b[1, 2]), atol=1e-9)


def test_an_operator_with_no_spectrum_is_linearized():
    A = ops.from_function(lambda x: MATRIX @ x, 32, float)
    params = perturbed(learned.init(A, 3))
    # The step uses a bound on the norm, which is 1.5% above it.
    expected = reference(params, MATRIX, B[1], (1.015 * np.linalg.norm(MATRIX, 2)) ** 2)
    np.testing.assert_allclose(learned.apply(params, A, B[1]), expected, atol=1e-8)


def test_real_signals_from_complex_measurements():
    A, x = ops.partial_dft(32, np.array([1, 2, 4, 7, 8, 11, 13, 14])), 2 * np.eye(32)[5]
    xs = learned.apply(learned.init(A), A, A @ x, real=True)
    assert xs.dtype == float
    np.testing.assert_allclose(xs[-1], x, atol=1e-2)


def test_format_version_1_still_loads():
    saved = {
        "log_reflection": [-1.0, -1.5],
        "log_penalty": [-3.0, -1.0],
        "log_step": [0.7, 0.5],
        "log_relaxation": [-0.1],
        "log_threshold": [-1.0, -0.3],
        "log_firmness": [-0.7, 0.0],
        "log_weights": [[0.0, 0.1, -0.2]],
    }
    file = io.BytesIO()
    np.savez(file, **saved)
    file.seek(0)
    with np.load(file) as params:
        xs = learned.apply(params, [[1.0, 0.0, 0.5], [0.0, 1.0, -0.4]], [3.0, -2.0])
    expected = [[3.973874854, -1.536518479, 2.855079229], [0.0, 0.0, 0.335943696]]
    np.testing.assert_allclose(xs, expected, atol=1e-8)

    shapes = {name: v.shape for name, v in learned.init(MATRIX, 5, tied=True, weights=True).items()}
    assert shapes == dict.fromkeys(saved, (1,)) | {"log_weights": (1, 32), "tied_layers": (5,)}


def test_tied_layers_equal_repeated_ones():
    tied = perturbed(learned.init(MATRIX, 4, tied=True))
    repeated = {name: np.broadcast_to(value, 4) for name, value in tied.items()}
    xs = learned.apply(tied, FACTORIZED, B[1])
    np.testing.assert_allclose(xs, reference(repeated, MATRIX, B[1]), atol=1e-9)


def test_scale_equivariance_and_vmap():
    params = learned.init(MATRIX, 4)
    xs = learned.apply(params, FACTORIZED, B)
    scales = np.geomspace(1e-9, 1e9, len(B))[:, None]
    mapped = jax.vmap(learned.apply, (None, None, 0), 1)(params, FACTORIZED, scales * B)
    np.testing.assert_allclose(np.asarray(mapped) / scales, xs, atol=1e-10)


def test_gradients_match_differences_are_finite_at_zero_and_pass_nan_on():
    matrix = OPERATORS["complex"]
    point = perturbed(learned.init(matrix, 2)), matrix, matrix @ X[1]
    f = jax.jit(jax.value_and_grad(lambda p: jnp.sum(jnp.abs(learned.apply(*p) - 0.3) ** 2)))
    rng = np.random.default_rng(2)
    direction = jax.tree.map(lambda v: rng.normal(size=v.shape) * v, point)
    ahead, behind = (
        f(jax.tree.map(lambda v, d, h=h: v + h * d, point, direction))[0] for h in (1e-6, -1e-6)
    )
    products = jax.tree.map(lambda g, d: np.sum(np.asarray(g) * d).real, f(point)[1], direction)
    assert sum(jax.tree.leaves(products)) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)

    value, gradients = f((*point[:2], 0 * point[2]))
    assert value == pytest.approx(2 * 32 * 0.3**2)
    assert all(np.isfinite(g).all() for g in jax.tree.leaves(gradients))

    # Under jit nothing can be raised, so NaN must not be shrunk to zero.
    assert np.isnan(f((point[0] | {"log_threshold": np.array([0, np.nan])}, *point[1:]))[0])


@pytest.mark.slow
@pytest.mark.parametrize(("level", "target"), [(0.0, -100), (0.01, -43)])
def test_defaults_reach_the_targets_on_the_standard_benchmark(level, target):
    rng = np.random.default_rng(3)
    A = rng.normal(size=(250, 500)).astype(np.float32)
    A /= np.linalg.norm(A, axis=0)
    x = sparse((3000, 500), dtype=np.float32)
    b = x @ A.T
    b += level * b.std() * rng.standard_normal(b.shape, np.float32)
    A = ops.factorize(A)
    params, losses = fit(learned.init(A), A, b[1000:], x[1000:], steps=300)
    xs = learned.apply(params, A, b[:1000])
    assert xs.dtype == losses.dtype == np.float32
    assert learned.nmse_db(xs[-1], x[:1000]) < target


def fit_small(*data, **options):
    """Every call has the shapes and the steps of the example in `fit`, so one step serves all."""
    return fit(START, MATRIX, *data, steps=40, **options)


def test_a_key_repeats_a_run_and_a_second_run_does_not_compile():
    params, losses = fit_small(B, X, layerwise=True)
    with jax.no_tracing(True):
        again, same = fit_small(B, X, layerwise=True)
    _, other = fit_small(B, X, layerwise=True, key=jax.random.key(1))
    np.testing.assert_array_equal(losses, same)
    np.testing.assert_array_equal(params["log_step"], again["log_step"])
    assert not np.array_equal(losses, other)


def test_layer_weights_and_stages_choose_the_loss():
    start = learned.init(MATRIX, 4)
    squares = (np.asarray(learned.apply(start, FACTORIZED, B)) - X)[:, :32] ** 2
    errors = 10 * np.log10(squares.sum(axis=(1, 2)) / np.sum(X[:32] ** 2))
    params, losses = fit_small(B[:32], X[:32], layer_weights=[1, 3, 0, 0])
    assert losses[0] == pytest.approx((errors[0] + 3 * errors[1]) / 4)
    moved = np.asarray(params["log_threshold"]) != np.asarray(start["log_threshold"])
    assert moved.tolist() == [True, True, False, False]

    losses = np.asarray(fit_small(B[:32], X[:32], layerwise=True)[1])
    assert losses[0] == pytest.approx(errors[0])
    assert losses[5] < losses[4] - 1  # The second layer takes over.


def test_a_sampler_gets_a_new_key_each_step_and_the_bar_counts_them(capsys):
    seen = []

    def sample(key):
        seen.append(tuple(jax.random.key_data(key).tolist()))
        x = sparse((32, 32), seed=seen[-1])
        return x @ MATRIX.T, x

    fit_small(sample)
    assert len(seen) == len(set(seen)) == 40
    assert capsys.readouterr().err == ""
    fit_small(sample, progress=True)
    assert seen[:40] == seen[40:]
    assert "40/40" in capsys.readouterr().err


def test_own_shrinkage_loss_and_optimizer_train_on_complex_data_with_one_trace():
    def gate(own, u, threshold):
        return u * jax.nn.sigmoid(own["gate"]["slope"] * (abs(u) - threshold) + own["bias"])

    def loss(estimate, x):
        traces.append(1)
        return jnp.mean(abs(estimate - x) ** 2)

    A, x, traces = ops.partial_dft(32, np.arange(3, 19)), sparse((32, 32), dtype=complex), []
    own = {"gate": {"slope": 2.0}, "bias": 0.0}
    start = learned.init(A, 3, tied=True, weights=True, shrinkage_params=own)
    # Polyak's step needs the value of the loss as well as its gradient.
    options = {"shrinkage": gate, "loss": loss, "optimizer": optax.polyak_sgd(1.0)}
    params, losses = fit(start, A, A @ x, x, 30, layerwise=True, **options)
    assert len(traces) == 1
    assert losses[-1] < losses[15]  # The loss is the same from there on.
    unchanged = {name for name in start if abs(params[name] - start[name]).max() < 1e-12}
    assert unchanged == {"tied_layers", "log_penalty"}  # Orthonormal rows cancel the penalty.
    assert params["shrinkage/gate/slope"].shape == params["shrinkage/bias"].shape == (1,)
    with pytest.raises(ValueError, match="shrinkage="):
        learned.apply(params, A, A @ x)


def test_tuned_dadm_beats_the_papers_rule():
    A = ops.partial_wht(32, np.random.default_rng(4).permutation(32)[:16])
    b, model = A @ X[:32], (admjax.L1(), admjax.Exact())
    method, _ = learned.tune_dadm(A, b, X[:32], 60, key=KEY, progress=False)
    assert method.beta > 0
    assert 0 < method.gamma < (1 + 5**0.5) / 2
    tuned, paper = (
        np.mean(learned.nmse_db(admjax.unroll(A, b, *model, m, 50), X[:32]))
        for m in (method, admjax.DADM(beta=np.mean(abs(np.asarray(b)))))
    )
    assert tuned < paper
    assert admjax.basis_pursuit(A, b[1], method=method).converged


def test_a_reckless_optimizer_cannot_take_dadm_out_of_range():
    objective = learned.tuning.Objective(FACTORIZED, admjax.L1(), admjax.Exact(), 1.0, 5)
    for value in (np.float32(-1e9), np.float32(1e9)):
        method = objective.method({"log_beta": value, "logit_gamma": value})
        assert 0 < method.beta < np.inf
        assert 0 < method.gamma < (1 + 5**0.5) / 2


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"steps": 0}, ValueError, "`steps` is 0"),
        ({"batch_size": 2.5}, TypeError, "`batch_size` must be a Python integer"),
        ({"key": 0}, TypeError, "JAX random key"),
        ({"x_train": None}, TypeError, "or else a function"),
        ({"x_train": X[:5]}, ValueError, "leading axis of length N"),
        ({"x_train": X * 1j}, TypeError, "`x_train` is complex"),
        ({"x_train": X * np.nan}, ValueError, "`x_train` holds NaN"),
        ({"b_train": B.T}, ValueError, "batch goes on the leading axes"),
        ({"b_train": lambda key: B, "x_train": None}, TypeError, "return a pair"),
        ({"layer_weights": [1, 2]}, ValueError, "each of 4 layers"),
        ({"layer_weights": [0, 0, 0, 0]}, ValueError, "not all zero"),
        ({"optimizer": optax.adam}, TypeError, "must come from optax"),
        ({"loss": jnp.subtract}, ValueError, "one real number"),
        ({"shrinkage": lambda own, u, t: u[:3]}, ValueError, "shape of u"),
        ({"params": ({}, [])}, TypeError, "returns the pair"),
        (
            {"params": learned.init(MATRIX, adaptive=True), "shrinkage": max},
            ValueError,
            "none of your",
        ),
        ({"params": {}}, ValueError, "lacks"),
        ({"params": {"log_beta": [0.0]}}, ValueError, "unknown entries"),
        ({"params": learned.init(MATRIX.T, 4, weights=True)}, ValueError, r"need \(4, 32\)"),
        ({"params": START | {"log_step": [np.nan]}}, ValueError, "holds NaN"),
        ({"params": dict.fromkeys(START, 0.0)}, ValueError, r"has shape \(\)"),
        ({"params": START | {"log_step": np.full(4, 1e3)}}, FloatingPointError, "step 1"),
    ],
)
def test_bad_input_is_explained(changes, error, message):
    good = {"params": START, "A": MATRIX, "b_train": B, "x_train": X, "steps": 40}
    with pytest.raises(error, match=message):
        fit(**good | changes)


def test_apply_refuses_nan():
    with pytest.raises(ValueError, match="`b` holds NaN"):
        learned.apply(START, FACTORIZED, B * np.nan)


def test_misplaced_calls_are_explained():
    with pytest.raises(TypeError, match="cannot go under jit"):
        jax.jit(lambda params: fit(params, MATRIX, B, X, 40))(START)
    with pytest.raises(TypeError, match="a name for each"):
        learned.init(MATRIX, shrinkage_params={"layer": (np.ones((2, 2)), np.ones(2))})
