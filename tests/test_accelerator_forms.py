"""The forms that an accelerator takes give what a CPU's do, with no loop and no branch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import noise, relative_error

import admjax
from admjax import operators as ops
from admjax import transforms
from admjax._tuning import tuned_for
from admjax.operators.imaging import radon

EPSILONS = [(np.float32, 2.0**-23), (np.float64, 2.0**-52)]


def on(platform, f, *arguments):
    with tuned_for(platform):
        traced = jax.jit(f).trace(*arguments)
    if platform == "gpu":
        assert not {"while[", "cond[", "scan[", "svd[", "eigh["} & set(str(traced.jaxpr).split())
    return traced.lower().compile()(*arguments)


@pytest.mark.parametrize(
    "A",
    [
        ops.WHT((2, 512), axes=1),
        ops.WHT((256, 1, 4)),
        ops.Wavelet((13, 22, 2), "db3", 3, axes=(0, 1)),
        ops.Radon((9, 14), np.linspace(0, 3, 7)),
    ],
    ids=repr,
)
def test_operators(A):
    rng = np.random.default_rng(0)
    given = noise(rng, (2, *A.in_shape), True), noise(rng, A.out_shape)
    cpu, gpu = (on(p, lambda x, y: (A @ x, A.H @ y), *given) for p in ("cpu", "gpu"))
    assert max(map(relative_error, gpu, cpu)) < 1e-14


def test_a_large_radon_transform_is_summed_in_pieces(monkeypatch):
    def slopes(A, x):
        return jax.grad(lambda A, x: jnp.sum((A.H @ (A @ x)) ** 2), (0, 1))(A, x)

    monkeypatch.setattr(radon, "FUSED_ENTRIES", 500)
    given = ops.Radon((11, 10), np.linspace(0.1, 3, 9)), noise(np.random.default_rng(0), (11, 10))
    with tuned_for("gpu"):
        assert "scan[" in str(jax.make_jaxpr(slopes)(*given))
        found = jax.jit(slopes)(*given)
    right = on("cpu", slopes, *given)
    assert max(map(relative_error, *map(jax.tree.leaves, (found, right)))) < 1e-12


@pytest.mark.parametrize(("dtype", "eps"), EPSILONS)
def test_the_root_of_a_ball_over_any_spread_of_curvatures(dtype, eps):
    rng = np.random.default_rng(0)
    decades = rng.uniform(0, -2 * np.log10(4 * eps), (4000, 1))
    curvature = 10 ** (-decades * rng.random((4000, 12)))
    r = noise(rng, curvature.shape) * curvature ** rng.uniform(-0.25, 1, decades.shape)
    delta = np.linalg.norm(r, axis=1) * 10 ** (-6 * rng.random(4000) ** 3)

    def left(delta, r, curvature):
        y, t = admjax.Ball(delta).solve_dual(r, curvature, jnp.zeros_like(delta))
        return jnp.where(t > 0, jnp.linalg.norm(y / t), delta)

    found = on("gpu", jax.vmap(left), *map(dtype, (delta, r, curvature)))
    np.testing.assert_allclose(found, delta, rtol=30 * eps)


@pytest.mark.parametrize(("dtype", "eps"), EPSILONS)
@pytest.mark.parametrize(("shape", "is_complex"), [((40, 40), False), ((50, 12), True)])
def test_the_nuclear_norm(shape, is_complex, dtype, eps):
    def everything(x, threshold):
        norm = admjax.Nuclear()
        return norm.prox(x, threshold), norm.value(x), norm.dual_norm(x)

    rng, k = np.random.default_rng(0), min(shape)
    U, _, Vh = np.linalg.svd(noise(rng, shape, is_complex), full_matrices=False)
    spectra = np.geomspace(1, 1e-12, k), np.ones(k), 1.0 * (np.arange(k) < 2), np.zeros(k)
    values = np.repeat([*spectra, 1e-25 * spectra[0]], 5, 0)
    top = values[:, 0]
    thresholds = top * np.tile([1e-9, 1e-3, 0.5, 1 - 1e-5, 1e9], 5)
    given = (U * values[:, None]) @ Vh, thresholds
    given = [a.astype(np.result_type(dtype, 1j) if a.dtype == complex else dtype) for a in given]
    shrunk, total, largest = on("gpu", jax.vmap(everything), *given)

    right = (U * np.maximum(values - thresholds[:, None], 0)[:, None]) @ Vh
    assert np.all(np.linalg.norm(shrunk - right, 2, (1, 2)) <= 40 * eps * top)
    assert not shrunk[4::5].any()
    np.testing.assert_allclose(total, values.sum(1), rtol=20 * eps)
    np.testing.assert_allclose(largest, top, rtol=20 * eps)


def test_the_semidefinite_prox():
    x = noise(np.random.default_rng(0), (12, 12), True)
    cpu, gpu = (on(p, admjax.Nuclear(psd=True).prox, x, 0.7) for p in ("cpu", "gpu"))
    assert relative_error(gpu, cpu) < 1e-14
    assert scipy.linalg.ishermitian(np.asarray(gpu), atol=1e-15)


@pytest.mark.parametrize("shape", [(64,), (6, 10)])
def test_the_transpose_of_a_dct_is_its_inverse_to_the_last_bit(shape):
    """JAX's own transpose would give a real inverse FFT an input that cuFFT does not define."""
    w = jnp.asarray(noise(np.random.default_rng(0), shape))
    for f, inverse in (transforms.dct, transforms.idct), (transforms.idct, transforms.dct):
        np.testing.assert_array_equal(jax.vjp(f, w)[1](w)[0], inverse(w))
        np.testing.assert_array_equal(jax.linear_transpose(f, w)(w)[0], inverse(w))
