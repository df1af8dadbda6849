"""The operators of imaging, against SciPy, PyWavelets and scikit-image."""

import jax
import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import skimage
from helpers import noise
from numpy.testing import assert_allclose

from admjax import operators as ops

rng = np.random.default_rng(0)


def assert_is(A, reference, is_complex=False):
    """Hold the product to a reference, and the adjoint to the product."""
    x, y = (noise(rng, shape, is_complex) for shape in (A.in_shape, A.out_shape))
    Ax, Aty = jax.jit(lambda A: (A @ x, A.H @ y))(A)
    assert_allclose(Ax, reference(x), atol=1e-10, strict=True)
    assert_allclose(np.vdot(y, Ax), np.vdot(Aty, x), rtol=1e-11)


@pytest.mark.parametrize(("shape", "axes"), [((2, 5, 6), (1, 2)), ((7, 3, 4), (-1, 0)), ((6,), 0)])
def test_transforms_over_some_axes(shape, axes):
    def centred(x):
        spectrum = scipy.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho")
        return np.fft.fftshift(spectrum, axes)

    assert_is(ops.DFT(shape, axes=axes, centered=True), centred, True)
    assert_is(ops.DFT(shape, axes=axes), lambda x: scipy.fft.fftn(x, axes=axes, norm="ortho"))
    assert_is(ops.DCT(shape, axes=axes), lambda x: scipy.fft.dctn(x, axes=axes, norm="ortho"), True)
    assert_is(
        ops.Differences(shape, axes=axes),
        lambda x: np.stack([np.diff(x, axis=a, append=x.take([-1], a)) for a in np.ravel(axes)]),
    )


def test_more_transforms_over_some_axes():
    def wavelet(x):
        bands = pywt.wavedecn(x, "db2", "periodization", 1, axes=(0, 1))
        return pywt.coeffs_to_array(bands, axes=(0, 1))[0]

    assert_is(ops.WHT((4, 3), axes=0), lambda x: scipy.linalg.hadamard(4) @ x / 2)
    assert_is(ops.Wavelet((8, 6, 3), "db2", 1, axes=(0, 1)), wavelet)
    assert_is(ops.DCT((2, 3, 4, 5)), lambda x: scipy.fft.dctn(x, norm="ortho"))


def test_a_centred_mask_is_a_circular_convolution():
    A = ops.Mask(rng.random((5, 6)) < 0.5) @ ops.DFT((5, 6), centered=True)
    spectrum, x = A.column_spectrum(), noise(rng, (5, 6))
    assert spectrum.fourier
    assert_allclose(np.fft.ifft2(spectrum.values * np.fft.fft2(x)), A.H @ (A @ x), atol=1e-12)


@pytest.mark.parametrize(("shape", "levels"), [((23, 18), 4), ((13,), 4), ((5, 1, 7), 2)])
def test_wavelets_of_any_shape(shape, levels):
    def level(x, axis):
        """PyWavelets on the pairs, and any sample that is left over between its two bands."""
        paired, last = np.split(x, [x.shape[axis] // 2 * 2], axis)
        low, high = pywt.dwt(paired, "db2", "periodization", axis) if paired.size else [paired] * 2
        return np.concatenate([low, last, high], axis)

    def reference(x):
        corner = x = x.copy()
        for _ in range(levels):
            for axis in range(x.ndim):
                corner[...] = level(corner, axis)
            corner = corner[tuple(slice((n + 1) // 2) for n in corner.shape)]
        return x

    W = ops.Wavelet(shape, "db2", levels)
    assert_is(W, reference)
    x = noise(rng, shape)
    assert_allclose(np.linalg.norm(reference(x)), np.linalg.norm(x))


def test_the_default_depth_suits_each_axis():
    assert repr(ops.Wavelet((230, 180))) == "Wavelet(230×180, 'db4', levels=(5, 4))"
    assert ops.Wavelet((64, 16), "haar", (1, 3), axes=(1, 0)).depths == (3, 1)


@pytest.mark.parametrize(("name", "axes"), [("haar", None), ("db3", None), ("sym4", (1,))])
def test_undecimated_wavelets(name, axes):
    def reference(x):
        coarse, *levels = pywt.swtn(x, name, 2, axes=axes, trim_approx=True, norm=True)
        return np.stack([coarse, *(level[key] for level in levels for key in sorted(level))])

    assert_is(ops.UndecimatedWavelet((8, 12), name, axes=axes), reference, name == "db3")
    U, x = ops.UndecimatedWavelet((5, 3), name, 3, axes), noise(rng, (5, 3))
    assert_allclose(U.H @ (U @ x), x, atol=1e-12)


@pytest.mark.parametrize("size", [(3, 4), (2, 1), (8, 9)])
def test_the_modes_of_a_convolution(size):
    kernel, shape = noise(rng, size, size == (2, 1)), (6, 7)
    for mode in "same", "valid", "full":
        A = ops.Convolution(kernel, shape, mode=mode)
        assert_is(A, lambda x, mode=mode: scipy.signal.convolve(x, kernel, mode))
    if size < shape:
        A = ops.Convolution(kernel, shape, centered=True)
        assert_is(A, lambda x: scipy.ndimage.convolve(x, kernel, mode="wrap"))


def test_a_convolution_along_some_axes():
    kernel, shape = noise(rng, (3, 2)), (5, 3, 6)
    spread = kernel.T[:, None]
    A = ops.Convolution(kernel, shape, centered=True, axes=(2, 0))
    assert_is(A, lambda x: scipy.ndimage.convolve(x, spread, mode="wrap"))
    A = ops.Convolution(kernel, shape, mode="valid", axes=(2, 0))
    assert_is(A, lambda x: scipy.signal.convolve(x, spread, "valid"))


def test_coils():
    maps = noise(rng, (3, 4, 5), True)
    assert_is(ops.Coils(maps), lambda x: maps * x)


def test_radon_agrees_with_scikit_image():
    picture = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (65, 65))
    picture, degrees = scipy.ndimage.gaussian_filter(picture, 1), np.arange(-40, 330, 17.0)
    picture *= np.hypot(*np.indices((65, 65)) - 32) < 32
    found = ops.Radon((65, 65), np.radians(degrees), 65) @ picture
    expected = skimage.transform.radon(picture, degrees).T
    assert np.linalg.norm(found - expected) < 0.005 * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [(6, 9), (10, 4)])
def test_radon_covers_the_picture_and_has_an_exact_adjoint(shape):
    A = ops.Radon(shape, np.r_[0, np.pi / 4, np.pi / 2, rng.uniform(-7, 7, 8)])
    x, M = noise(rng, shape), np.asarray(A.matrix())
    margin = (A.out_shape[1] - shape[1]) // 2
    assert_allclose((A @ x)[0], np.pad(x.sum(0), margin), atol=1e-12)
    assert_allclose(M.sum(0), 11, rtol=0.1)
    assert_is(A, lambda x: (M @ x.ravel()).reshape(A.out_shape), True)


@pytest.mark.cpu
def test_a_large_radon_transform_and_its_gradient_take_little_memory():
    A, x = ops.Radon((512, 512), np.arange(360) * np.pi / 360), np.zeros((512, 512))
    slopes = jax.jit(jax.grad(lambda A, x: ((A.H @ (A @ x)) ** 2).sum(), (0, 1)))
    assert slopes.lower(A, x).compile().memory_analysis().temp_size_in_bytes < 60 * x.nbytes


def test_degrees_warn():
    with pytest.warns(UserWarning, match="looks like degrees"):
        ops.Radon((4, 4), np.arange(0, 180, 3))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ops.DFT((4, 4), axes=(1, 2)), "axis 2, which is out of range"),
        (lambda: ops.Wavelet((4, 4), axes=(0, -2)), "none repeated"),
        (lambda: ops.Differences((4, 4), axes=()), "at least one axis"),
        (lambda: ops.Convolution(np.ones((3, 3)), (8, 8, 3)), "pass `axes`"),
        (lambda: ops.Convolution(np.ones((3, 9)), (8, 8), mode="valid"), "no longer"),
        (lambda: ops.Convolution([1], 8, mode="wrap"), "`mode` is 'wrap'"),
        (lambda: ops.Coils(np.ones(4)), "`maps` has shape"),
        (lambda: ops.Mask(np.ones((4, 5), bool)) @ ops.Coils(np.ones((2, 4, 5))), "broadcast_to"),
        (lambda: ops.Radon((4, 4, 4), [0.0]), "two axes"),
        (lambda: ops.Radon((4, 4), []), "`angles` has shape"),
        (lambda: ops.Radon((4, 4), [0.0], 0), "`detectors` is 0"),
        (lambda: ops.UndecimatedWavelet(8, "bior2.2"), "not orthogonal"),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_an_integer_picture_gives_what_its_float_copy_gives():
    x = rng.integers(0, 256, (6, 6), np.uint8)
    blur = ops.Convolution(np.array([[1, 2], [3, 4]], np.uint8), x.shape, mode="full")
    for A in ops.Radon(x.shape, [0, 1]), ops.UndecimatedWavelet(x.shape), ops.Coils([x]), blur:
        assert_allclose(A @ x, A @ x.astype(float), strict=True)
