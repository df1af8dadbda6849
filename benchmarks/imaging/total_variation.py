"""Isotropic TV on the 512×512 photographs that come with scikit-image."""

import numpy as np
import pylops
import pyproximal
import scipy.fft
import skimage.data
from pyproximal.optimization.primaldual import PrimalDual
from skimage.restoration import denoise_tv_chambolle

import admjax
from admjax import operators as ops
from benchmarks.race import Goal, Race


def denoising(dtype: str, colour: bool = False, noise: float = 0.1, mu: float = 0.1) -> Race:
    """Against Chambolle's projection method, which has no step to tune.

    It denoises each colour by itself, so that is the model here too.
    """
    b = add_noise(
        (skimage.data.astronaut() if colour else skimage.data.camera()) / 255, noise, dtype
    )
    options = {"weight": mu, "eps": 0, "channel_axis": -1 if colour else None}
    counts = [(1e-3, 150, 29), (1e-4, 800, 44)] if colour else [(1e-3, 235, 35), (1e-4, 1400, 52)]
    return Race(
        (ops.Identity(b.shape), b, admjax.TV(axes=(0, 1)), admjax.Squares(mu)),
        "scikit-image",
        lambda _, count: denoise_tv_chambolle(b, max_num_iter=count, **options),
        [Goal(accuracy, np.nan, *guesses) for accuracy, *guesses in counts],
        lambda x: variation(x) + np.sum((x - b) ** 2) / (2 * mu),
    )


def deblurring(dtype: str, width: float = 2.0, noise: float = 0.01, mu: float = 1e-3) -> Race:
    """A circular Gaussian blur, against Chambolle and Pock's method.

    PyProximal has no prox for a 2-D blur, so it is given an exact one. That is faster than stacking
    the blur with the gradient, which is all that its own classes allow without an inner solver.
    """
    image = skimage.data.camera() / 255
    shape = image.shape
    bells = [np.exp(-((np.fft.fftfreq(n, 1 / n) / width) ** 2) / 2) for n in shape]
    kernel = (np.outer(*bells) / np.outer(*bells).sum()).astype(dtype)
    response = scipy.fft.rfft2(kernel).real

    def peer(tau: float, count: int) -> np.ndarray:
        gradient = pylops.Gradient(shape, kind="forward", dtype=dtype)
        misfit = _BlurredSquares(response, b, mu, tau)
        x = PrimalDual(
            misfit, pyproximal.L21(2), gradient, b.ravel(), tau, 1 / (8 * tau), niter=count
        )
        return x.reshape(shape)

    b = add_noise(_blur(response, image), noise, dtype)
    return Race(
        (ops.Convolution(kernel, shape), b, admjax.TV(), admjax.Squares(mu)),
        "PyProximal",
        peer,
        [Goal(1e-3, 0.009, 68, 29), Goal(1e-4, 0.0065, 190, 92)],
        lambda x: variation(x) + np.sum((_blur(response, x) - b) ** 2) / (2 * mu),
    )


class _BlurredSquares(pyproximal.ProxOperator):
    """‖blur(x) − b‖²/(2 mu), with what its prox needs at the fixed step `tau` worked out once."""

    def __init__(self, response: np.ndarray, b: np.ndarray, mu: float, tau: float) -> None:
        super().__init__()
        self.response, self.b, self.mu = response, b, mu
        self.pull = tau / mu * response * scipy.fft.rfft2(b)
        self.damping = 1 / (1 + tau / mu * response**2)

    def __call__(self, x: np.ndarray) -> float:
        return np.sum((_blur(self.response, x.reshape(self.b.shape)) - self.b) ** 2) / (2 * self.mu)

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        spectrum = scipy.fft.rfft2(x.reshape(self.b.shape))
        return scipy.fft.irfft2((spectrum + self.pull) * self.damping).ravel()


def _blur(response: np.ndarray, x: np.ndarray) -> np.ndarray:
    return scipy.fft.irfft2(response * scipy.fft.rfft2(x))


def add_noise(image: np.ndarray, level: float, dtype: str) -> np.ndarray:
    """The same noise in every race."""
    return (image + level * np.random.default_rng(0).normal(size=image.shape)).astype(dtype)


def variation(x: np.ndarray) -> float:
    """Isotropic TV along the first two axes."""
    down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    return np.sqrt(down**2 + across**2).sum()
