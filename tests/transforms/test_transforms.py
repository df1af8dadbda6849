"""The transforms against SciPy and PyWavelets, and under JAX's transformations."""

import warnings
from functools import partial

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg

from admjax.transforms import dct, dwt, idct, idwt, wht
from admjax.transforms.filter_banks import _lowpass
from admjax.transforms.wavelet import wavelet_levels

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def random(shape, dtype=np.float64, seed=0):
    real, imag = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imag if np.issubdtype(dtype, np.complexfloating) else real).astype(dtype)


def assert_close(actual, expected, atol=None):
    """Compare shapes, dtypes and values, by default to a few roundings."""
    atol = atol or 50 * np.finfo(expected.dtype).eps
    np.testing.assert_allclose(np.asarray(actual), expected, rtol=0, atol=atol, strict=True)


def dense_wht(x, axis=-1):
    n = x.shape[axis]
    return (np.moveaxis(x, axis, -1) @ scipy.linalg.hadamard(n) / n**0.5).astype(x.dtype)


def pywt_dwt(x, name, levels, axes=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level value")  # The filter wraps around, on purpose.
        bands = pywt.wavedecn(x, name, "periodization", levels, axes)
    return pywt.coeffs_to_array(bands, axes=axes)[0]


DB2 = {"name": "db2", "levels": 2}
FAMILIES = pytest.mark.parametrize(
    ("forward", "inverse", "reference"),
    [
        pytest.param(wht, wht, dense_wht, id="wht"),
        pytest.param(dct, idct, partial(scipy.fft.dct, norm="ortho"), id="dct"),
        pytest.param(partial(dwt, **DB2), partial(idwt, **DB2), partial(pywt_dwt, **DB2), id="dwt"),
    ],
)
TRANSFORMS = pytest.mark.parametrize("transform", [wht, dct, idct, dwt, idwt])


@pytest.fixture(autouse=True)
def _strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@FAMILIES
@pytest.mark.parametrize("dtype", DTYPES)
def test_matches_reference_and_keeps_dtype(forward, inverse, reference, dtype):
    x = random((32,), dtype)
    assert_close(forward(x), reference(x))
    assert_close(inverse(reference(x)), x)


@FAMILIES
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_kept_and_rounded_once(forward, inverse, reference, dtype):
    x = random((32,), np.float32).astype(dtype)
    assert forward(x).dtype == inverse(x).dtype == dtype
    expected, eps = reference(np.asarray(x, float)), float(jnp.finfo(dtype).eps)
    np.testing.assert_allclose(np.asarray(forward(x), float), expected, rtol=eps, atol=1e-6)


@FAMILIES
def test_integer_lists_become_floats(forward, inverse, reference):
    x = np.arange(32) % 3
    assert_close(forward(x.tolist()), reference(x.astype(float)))
    assert_close(inverse(x.tolist()), np.asarray(inverse(x.astype(float))))


@FAMILIES
def test_vmap_inside_jit(forward, inverse, reference):
    x = random((32, 3))
    y = np.stack([reference(column) for column in x.T])
    assert_close(jax.jit(jax.vmap(forward, in_axes=1))(x), y)
    assert_close(jax.jit(jax.vmap(inverse, out_axes=1))(y), x)


@FAMILIES
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_transpose_is_the_inverse(forward, inverse, reference, dtype):
    x = random((32,), dtype)
    y = reference(x)
    assert_close(jax.linear_transpose(forward, x)(y)[0], x)
    assert_close(jax.linear_transpose(inverse, y)(x)[0], y)


@FAMILIES
def test_gradient_of_the_energy(forward, inverse, reference):
    x = random((32,))
    assert_close(jax.grad(lambda x: jnp.sum(forward(x) ** 2) / 2)(x), x)


@TRANSFORMS
def test_long_input_lowers_to_a_small_program_for_every_platform(transform):
    x = jax.ShapeDtypeStruct((2**22,), jnp.float32)
    exported = jax.export.export(jax.jit(transform), platforms=["cpu", "cuda", "tpu"])(x)
    assert len(exported.mlir_module_serialized) < x.size / 10
    assert "stablehlo.sine" not in exported.mlir_module()
    assert "stablehlo.exponential" not in exported.mlir_module()


@pytest.mark.parametrize("n", [1, 2, 16, 128, 2048])
def test_wht_lengths(n):
    x = random((n,))
    assert_close(wht(x), dense_wht(x))


def test_wht_of_a_long_spike_is_a_row_of_signs():
    n, row = 2**17, 0b1_0110_1001_1100_0101
    signs = (-1.0) ** np.bitwise_count(np.arange(n) & row)
    assert_close(wht(np.arange(n) == row), signs / n**0.5)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_wht_axes(axis):
    x = random((4, 32, 8), np.complex128)
    assert_close(wht(x, axis), np.moveaxis(dense_wht(x, axis), -1, axis))


@pytest.mark.parametrize("n", [1, 2, 3, 6, 97, 2**14, 40_001])
def test_dct_lengths(n):
    x = random((n,))
    assert_close(dct(x), scipy.fft.dct(x, norm="ortho"))
    assert_close(idct(x), scipy.fft.idct(x, norm="ortho"))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_dct_through_the_half_length_fft(dtype):
    x = random((1026,), dtype)
    y = scipy.fft.dct(x, norm="ortho")
    assert_close(dct(x), y)
    assert_close(idct(y), x)
    assert_close(jax.linear_transpose(dct, x)(y)[0], x)
    assert_close(jax.linear_transpose(idct, y)(x)[0], y)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_dct_axes(axis):
    x = random((5, 6, 7), np.complex128)
    assert_close(dct(x, axis), scipy.fft.dct(x, axis=axis, norm="ortho"))
    assert_close(idct(x, axis), scipy.fft.idct(x, axis=axis, norm="ortho"))


@pytest.mark.parametrize(
    ("shape", "name", "levels", "axes"),
    [
        ((16,), "haar", 4, None),
        ((16,), "db4", 0, None),
        ((4,), "db7", 2, None),
        ((24,), "coif1", 3, None),
        ((12, 20), "sym4", 2, None),
        ((256, 72), "db3", 1, None),
        ((4, 6, 8), "db2", 1, None),
        ((8, 3, 4), "db2", 2, (0, 2)),
        ((3, 8), "db2", 1, (1,)),
    ],
)
def test_wavelets_match_pywavelets(shape, name, levels, axes):
    x = random(shape)
    y = dwt(x, name, levels, axes)
    # PyWavelets' symlets are less accurate than ours.
    assert_close(y, pywt_dwt(x, name, levels, axes), atol=1e-10 if "sym" in name else None)
    assert_close(idwt(y, name, levels, axes), x)


def test_each_axis_has_its_own_depth():
    x = random((16, 8))
    right = pywt_dwt(x, "haar", 1)
    right[:8, :4] = pywt_dwt(right[:8, :4], "haar", 2, (0,))
    assert_close(dwt(x, "haar", (1, 3), axes=(1, 0)), right)
    assert_close(idwt(right, "haar", (3, 1)), x)


def test_wavelet_defaults_and_a_negative_axis():
    x = random((3, 32))
    assert_close(dwt(x, axes=-1), pywt_dwt(x, "db4", 2, (1,)))


@pytest.mark.parametrize("family", ["haar", "db", "sym", "coif"])
def test_every_filter_is_orthonormal_to_rounding(family):
    for name in pywt.wavelist(family):
        h = np.array(_lowpass(name))
        assert_close(np.correlate(h, h, "full")[h.size - 1 :: 2], np.eye(h.size // 2)[0], 1e-15)
        assert_close(h, np.array(pywt.Wavelet(name).rec_lo), atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "name", "expected"),
    [
        ((512, 512), "db4", (6, 6)),
        ((512,), "haar", (9,)),
        ((512, 100), "db4", (6, 3)),
        ((4, 4), "db8", (1, 1)),
        ((230, 180), "db4", (5, 4)),
        ((64, 1, 64), "haar", (6, 6, 6)),
        ((512, 512, 4), "db4", (6, 6, 6)),
    ],
)
def test_default_levels(shape, name, expected):
    assert wavelet_levels(shape, name, None) == expected


@pytest.mark.parametrize(
    ("transform", "shape", "options", "message"),
    [
        (wht, (12,), {}, "power of two, not 12. Pad with zeros to 16"),
        (wht, (0,), {}, "power of two"),
        (wht, (8,), {"axis": 1}, "out of bounds"),
        (dct, (), {}, "out of bounds"),
        (idct, (3, 0), {}, "is empty"),
        (dwt, (8,), {"name": "db99"}, "no discrete wavelet named 'db99'. Use 'haar'"),
        (dwt, (8,), {"name": "morl"}, "no discrete wavelet"),
        (dwt, (8,), {"name": "bior2.2"}, "not orthogonal. Use 'haar'"),
        (idwt, (8,), {"name": "rbio1.3"}, "not orthogonal"),
        (dwt, (8,), {"name": "dmey"}, "not orthogonal"),
        (dwt, (8, 12), {"levels": 5}, "nothing left to halve after 4"),
        (dwt, (8, 8), {"levels": (1, 2, 3)}, "one count for each axis"),
        (dwt, (8,), {"levels": -1}, "from 0 up"),
        (dwt, (8, 8), {"axes": (0, -2)}, "repeated axis"),
        (dwt, (), {}, "nothing to transform"),
    ],
)
def test_bad_input_is_explained(transform, shape, options, message):
    with pytest.raises(ValueError, match=message):
        transform(np.zeros(shape), **options)
