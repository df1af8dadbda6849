"""Learned layers that fit their shrinkage to each signal: their format, law and accuracy."""

import io

import jax
import numpy as np
import pytest
from helpers import noise, sparse

from admjax import learned
from admjax import operators as ops

RANDOM = np.random.default_rng(5).normal(size=(64, 128))


def test_format_version_2_still_loads():
    saved = {
        "adaptive/log_variance": [0.1, -0.2],
        "adaptive/log_reflection": [-0.1],
        "adaptive/log_relaxation": [-0.1, 0.0],
        "adaptive/log_shares": [[0.0, -1.0]],
        "adaptive/log_means": [[-1.0, 0.0], [-2.0, 0.5]],
        "adaptive/log_widths": [[0.0, -0.5]],
        "log_weights": [[0.0, 0.1, -0.2]],
    }
    np.savez(file := io.BytesIO(), **saved)
    file.seek(0)
    with np.load(file) as params:
        xs = learned.apply(params, [[1.0, 0.0, 0.5], [0.0, 1.0, -0.4]], [3.0, -2.0])
    expected = [[1.071870133, -0.320461973, 0.595192268], [1.097629222, -0.593840372, 0.776639613]]
    np.testing.assert_allclose(xs, expected, atol=1e-8)
    assert set(learned.init(RANDOM, weights=True, adaptive=True)) == set(saved)

    def with_variance(factor):
        params = saved | {"adaptive/log_variance": np.log([factor, factor])}
        return learned.apply(params, [[1.0, 0.0, 0.5], [0.0, 1.0, -0.4]], [3.0, -2.0])

    np.testing.assert_allclose(with_variance(9.0), with_variance(1.2))


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_adaptive_shrinkage_is_the_posterior_mean(is_complex):
    parts = {"shares": [0.3, 0.7], "means": [0.6, 1.1], "widths": [0.8, 0.3]}
    layer = {f"adaptive/log_{name}": np.log(value) for name, value in parts.items()}
    shares, means, widths = map(np.array, parts.values())
    rng, count, half = np.random.default_rng(0), 400_000, 1 if is_complex else 0.5
    part, normal = rng.choice(2, count, p=shares), noise(rng, (2, count), is_complex)
    x = means[part] * np.sign(normal[0]) + widths[part] * normal[1] / (2 * half) ** 0.5
    x *= rng.random(count) < 0.2

    u, prior = np.array([0.5, -1.2, 2.0]) * (1j if is_complex else 1), learned.adaptive.Prior
    power = shares @ (means**2 + widths**2)
    found, spread, _ = jax.jit(learned.adaptive.posterior)(layer, prior(0.2, power), u, 0.25)
    chances = np.exp(-half * np.abs(u[:, None] - x) ** 2 / 0.25)
    chances /= chances.sum(1, keepdims=True)
    np.testing.assert_allclose(found, chances @ x, atol=0.01)
    assert spread == pytest.approx(np.mean(chances @ abs(x) ** 2 - abs(chances @ x) ** 2), rel=0.02)


def test_untrained_adaptive_layers_are_near_the_bayes_limit_at_any_density_noise_and_scale():
    rng, limits = (
        np.random.default_rng(3),
        {(0.05, 20): -27.8, (0.15, 20): -20.8, (0.15, 40): -43.1},
    )
    A = rng.normal(size=(250, 500)).astype(np.float32) / 250**0.5
    params, factorized = learned.init(A, adaptive=True), ops.factorize(A)
    for ((density, snr), limit), scale in zip(limits.items(), [1e-9, 1, 1e9], strict=True):
        x = scale * rng.normal(size=(300, 500)) * (rng.random((300, 500)) < density)
        b = x @ A.T
        b += 10 ** (-snr / 20) * b.std() * rng.normal(size=b.shape)
        xs = learned.apply(params, factorized, np.float32(b))
        assert xs.dtype == np.float32
        assert learned.nmse_db(xs[-1], x) < limit + 0.5
    np.testing.assert_array_equal(learned.apply(params, factorized, 0 * np.float32(b)), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "dtype", "real"),
    [
        (lambda rows: ops.partial_dft(128, rows[:64]), complex, False),
        (lambda rows: ops.partial_dft(128, rows[:40]), float, True),
        (
            lambda rows: ops.from_function(lambda x: RANDOM @ x, 128, float),
            float,
            False,
        ),
        (lambda rows: np.random.default_rng(0).normal(size=(200, 128)), float, False),
    ],
)
def test_adaptive_layers_suit_other_operators(make, dtype, real):
    A, x = (
        ops.as_operator(make(np.random.default_rng(0).permutation(128))),
        sparse((9, 128), 0, dtype),
    )
    xs = learned.apply(learned.init(A, adaptive=True), A, A @ x, real=real)
    assert xs.dtype == dtype
    assert np.median([learned.nmse_db(*pair) for pair in zip(xs[-1], x, strict=True)]) < -60


@pytest.mark.slow
def test_adaptive_layers_learn_the_law_of_the_nonzeros():
    rng = np.random.default_rng(3)
    A, x = (
        rng.normal(size=(50, 100)).astype(np.float32),
        np.sign(sparse((1200, 100), 0, np.float32)),
    )
    b = np.float32(x @ A.T + 0.3 * rng.normal(size=(1200, 50)))
    b[-1] = x[-1] = 0
    start = learned.init(A, 6, adaptive=True, tied=True)
    options = {"steps": 200, "key": jax.random.key(0), "progress": False}
    trained, _ = learned.fit(start, A, b[200:], x[200:], **options)
    before, after = (
        learned.nmse_db(learned.apply(p, A, b[:200]), x[:200]) for p in (start, trained)
    )
    assert after[-1] < before[-1] - 3
