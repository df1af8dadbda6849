"""Denoisers from Flax, from Equinox and of learned filters, and the loop that trains them."""

import io
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.ndimage
from flax import linen
from helpers import compilations, in_32_bits, noise

import admjax
from admjax import learned
from admjax import operators as ops

KEY, SHAPE = jax.random.key(0), (12, 10)
rng = np.random.default_rng(0)
PICTURES = np.float32(scipy.ndimage.gaussian_filter(noise(rng, (8, *SHAPE)), (0, 2, 2)) > 0)
A = ops.Mask(rng.random(SHAPE) < 0.5)


def minimize(*arguments, **options):
    return learned.minimize(*arguments, **{"key": KEY, "progress": False, **options})


def flax_linen():
    model = linen.Sequential([linen.Conv(4, (3, 3)), linen.tanh, linen.Conv(1, (3, 3))])
    variables = jax.jit(model.init)(KEY, PICTURES[0, ..., None])
    return lambda p, x, s: 0.7 * x + 0.1 * s * model.apply(p, x[..., None])[..., 0], variables


def flax_nnx():
    """It holds a random key and a count, which are arrays that cannot be trained."""
    # NNX imports private names of JAX, so a new JAX can break it. CI also runs this on the oldest.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    rngs = nnx.Rngs(0)
    dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
    model = nnx.Sequential(nnx.Conv(1, 1, (3, 3), rngs=rngs), dropout)
    return lambda model, x, s: 0.7 * x + 0.1 * s * model(x[..., None])[..., 0], model


def equinox(key=KEY):
    """Its leaves include a function, a float and a bool."""
    model = eqx.nn.Sequential([
        eqx.nn.Conv2d(1, 4, 3, padding=1, key=key),
        eqx.nn.Lambda(jnp.tanh),
        eqx.nn.Dropout(0.5, inference=True),
        eqx.nn.Conv2d(4, 1, 3, padding=1, key=key),
    ])  # fmt: skip
    return lambda model, x, s: 0.7 * x + 0.1 * s * model(x[None])[0], model


def error_of(last):
    return lambda network, x: learned.nmse_db(last(A, A @ x, *network), x)


def unrolled(A, b, prior, method):
    return admjax.unroll(A, b, prior, admjax.Squares(0.01), method, 3)[-1]


def solved(A, b, prior, method):
    return admjax.solve(A, b, prior, admjax.Squares(0.01), method=method, max_iter=200).x


@pytest.mark.parametrize(
    ("make", "last"), [(flax_linen, unrolled), (equinox, unrolled), (flax_nnx, solved)]
)
def test_a_model_trains_inside_the_iteration(make, last):
    with in_32_bits():
        f, model = make()
        start = admjax.Denoiser(f, model), admjax.ADMM()
        (prior, method), losses = minimize(error_of(last), start, PICTURES, 40)
        assert losses[-1] < losses[0] - 2
        assert method.rho != 1
        assert jax.tree.structure(prior.params) == jax.tree.structure(model)
        np.testing.assert_array_equal(
            prior.prox(PICTURES[0], 0.5), f(prior.params, PICTURES[0], 0.5)
        )


def test_an_equinox_model_for_each_layer_keeps_its_settings_and_compiles_once():
    with in_32_bits():
        f, _ = equinox()
        stacked = eqx.filter_vmap(lambda key: equinox(key)[1])(jax.random.split(KEY, 3))
        prior, b = admjax.Denoiser(f, stacked, per_layer=True), A @ PICTURES[0]
        assert len(jax.tree.leaves(prior)) == 4
        assert prior.params.layers[2].p == 0.5

        model = A, b, prior, admjax.Exact(), admjax.ADMM(), 3
        first = jax.tree.map(lambda a: a[0] if eqx.is_array(a) else a, stacked)
        np.testing.assert_allclose(admjax.unroll(*model)[0], f(first, A.H @ b, 1.0), atol=1e-6)
        with compilations() as seen:
            admjax.unroll(A, b, admjax.Denoiser(f, stacked, per_layer=True), *model[3:])
        assert not seen


def test_a_filter_layer_is_the_equation_in_the_manual():
    prior = learned.filter_denoiser(KEY, None, size=3)
    p = {name: np.asarray(a) + 0.1 * noise(rng, a.shape) for name, a in prior.params.items()}
    v, strength = 50 + 20 * noise(rng, SHAPE), 0.7
    K, padded = p["filters"] / 3, np.pad(v / v.std(), 2, "symmetric")
    K -= K.mean((1, 2), keepdims=True)
    c = np.stack([scipy.ndimage.correlate(padded, k) for k in K], -1)
    s = (1 + c**2 @ p["pooling"].T ** 2 / (strength * np.exp(p["log_thresholds"])) ** 2) ** -0.5
    phi = c * s * (p["curves"][0] + p["curves"][1] * s)
    back = sum(scipy.ndimage.convolve(phi[..., i], k) for i, k in enumerate(K))[2:-2, 2:-2]
    prox = jax.jit(admjax.Denoiser(prior.f, p).prox)
    np.testing.assert_allclose(prox(v, strength), v - v.std() * back / 9)
    np.testing.assert_array_equal(prox(v, 0.0), v)
    np.testing.assert_array_equal(prox(np.ones(SHAPE), strength), 1)


@pytest.mark.slow
def test_a_filter_network_trains_in_raw_units_and_keeps_a_picture_nonnegative():
    with in_32_bits():
        start = learned.filter_denoiser(KEY, 3, size=3, nonneg=True), admjax.ADMM()
        network, losses = minimize(error_of(unrolled), start, 1e-9 * PICTURES, 60)
        assert losses[-1] < losses[0] - 3
        b = np.asarray(A @ PICTURES[0])
        x, large = (np.asarray(unrolled(A, scale * b, *network)) for scale in (1, 4096))
        np.testing.assert_allclose(large / 4096, x, atol=1e-5)
        assert x.min() == 0


@pytest.mark.slow
def test_tied_filters_have_a_fixed_point():
    with in_32_bits():
        b = A @ PICTURES[0]
        solution = admjax.solve(A, b, learned.filter_denoiser(KEY, None), admjax.Squares(0.01))
        assert solution.converged
        errors = [learned.nmse_db(x, PICTURES[0]) for x in (solution.x, A.H @ b)]
        assert errors[0] < errors[1] - 5


def distance(params, batch):
    return jnp.mean(jnp.abs(params["w"] * batch["x"] - batch["y"]) ** 2)


INPUTS = noise(rng, 40, True)
DATA = {"x": INPUTS, "y": (1 + 2j) * INPUTS}


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(optax.cosine_decay_schedule(0.2, 150)),
        optax.MultiSteps(optax.polyak_sgd(0.5), 2),
        optax.lookahead(optax.sgd(0.1), 3, 0.5),
        optax.lbfgs(),
        optax.inject_hyperparams(optax.sgd)(0.1),
        optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
    ],
)
def test_every_kind_of_optimizer_fits_a_complex_parameter(optimizer):
    start = {"w": 0j, "name": "kept", "count": np.arange(3)}
    params, losses = minimize(distance, start, DATA, 150, optimizer=optimizer, batch_size=8)
    assert params["w"] == pytest.approx(1 + 2j, abs=1e-2)
    assert (params["name"], params["count"].tolist(), losses.shape) == ("kept", [0, 1, 2], (150,))


def test_batches_come_from_a_function_or_an_iterator_and_a_bad_one_may_be_skipped():
    keys, sgd = [], optax.sgd(0.2)
    params, _ = minimize(distance, {"w": 0j}, lambda k: keys.append(k) or DATA, 30, optimizer=sgd)
    assert len({tuple(jax.random.key_data(key).tolist()) for key in keys}) == 30
    assert params["w"] == pytest.approx(1 + 2j, abs=1e-3)

    spoilt = itertools.cycle([DATA, DATA | {"x": INPUTS * np.nan}])
    with pytest.raises(FloatingPointError, match="step 2"):
        minimize(distance, {"w": 0j}, spoilt, 60, optimizer=sgd)
    skipping, _ = minimize(distance, {"w": 0j}, spoilt, 60, optimizer=optax.apply_if_finite(sgd, 3))
    assert skipping["w"] == pytest.approx(params["w"])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"loss": None}, TypeError, "must be a function"),
        ({"loss": lambda p, batch: p["w"] * batch["x"].real}, ValueError, "one real number"),
        ({"loss": lambda p, batch: (p["w"].real, {})}, ValueError, "one real number"),
        ({"params": {"w": 1}}, ValueError, "nothing to train"),
        ({"data": DATA | {"x": INPUTS[1:]}}, ValueError, "leading axis over the same"),
        ({"data": None}, ValueError, "leading axis over the same"),
        ({"data": iter([DATA])}, ValueError, "ended after 1 batches"),
    ],
)
def test_bad_training_input_is_explained(changes, error, message):
    with pytest.raises(error, match=message):
        minimize(**{"loss": distance, "params": {"w": 0j}, "data": DATA, "steps": 3} | changes)


def test_bad_filters_are_explained():
    with pytest.raises(TypeError, match="JAX random key"):
        learned.filter_denoiser(10)
    with pytest.raises(ValueError, match="takes a 2-D picture"):
        learned.filter_denoiser(KEY, None).prox(np.ones(5), 1.0)


def test_the_filters_of_format_version_2_still_load():
    saved = {
        "filters": np.sin(np.arange(12.0) ** 2).reshape(3, 2, 2),
        "log_thresholds": [-1.0, 0.0, 0.5],
        "pooling": 0.2 + np.eye(3) + np.tri(3) / 10,
        "curves": [[0.1, -0.2, 0.0], [1.0, 0.8, 1.2]],
    }
    np.savez(file := io.BytesIO(), **saved)
    file.seek(0)
    fresh = learned.filter_denoiser(KEY, None, size=2)
    prior = admjax.Denoiser(fresh.f, dict(np.load(file)), real=True)
    expected = [[0.957680207, 0.496431404, -0.622023393], [-0.878568647, -0.917810337, 0.932612672]]
    found = prior.prox(np.cos(np.arange(6.0) ** 2).reshape(2, 3), 0.7)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert set(fresh.params) == set(saved)
