"""Problems on which people learn a parameter, each with a loss against the truth."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import skimage

import admjax
from admjax import operators as ops
from benchmarks import hadamard
from benchmarks.speed.lasso import problems as dense_problems


class Task(NamedTuple):
    """A problem in 64 bits, and the x that its answer should be near."""

    A: Any
    b: np.ndarray
    regularizer: admjax.Regularizer
    fidelity: Callable[[Any], Any]
    parameter: Any
    truth: np.ndarray


def loss(fidelity: Any, b: Any, parameter: Any, fixed: Any, **options: Any) -> jax.Array:
    """The squared error of the answer. `fixed` is A, the regularizer and the truth."""
    A, regularizer, truth = fixed
    error = admjax.solve(A, b, regularizer, fidelity(parameter), **options).x - truth
    return jnp.sum(error.real**2 + error.imag**2)


def gaussian(fidelity: Any, count: int) -> Task:
    """250×500, with a tenth of x nonzero, at 40 dB."""
    (A, clean, noisy), rng = dense_problems(250, 500, count), np.random.default_rng(0)
    rng.standard_normal(A.shape)
    x = rng.standard_normal((count, 500)) * (rng.random((count, 500)) < 0.1)
    parameter = 0.03 if fidelity is admjax.Squares else np.linalg.norm(noisy - clean, axis=1).mean()
    return Task(A, noisy.squeeze(), admjax.L1(), fidelity, parameter, x.squeeze())


def walsh(fidelity: Any) -> Task:
    """The paper's problem, with n = 8192."""
    p = hadamard.problem(0.2, 0.1, 1e-3, 0)
    parameter = 3e-3 if fidelity is admjax.Squares else np.linalg.norm(p.noise)
    return Task(
        ops.partial_wht(p.x.size, p.rows, p.perm), p.b, admjax.L1(), fidelity, parameter, p.x
    )


def picture(kind: str, n: int) -> Task:
    """A photograph with noise, blurred, or seen through 30% of its Fourier coefficients."""
    x, rng = skimage.transform.resize(skimage.data.camera(), (n, n)), np.random.default_rng(0)
    noise, regularizer = rng.standard_normal((n, n)), admjax.TV()
    if kind == "TV denoising":
        return Task(ops.Identity((n, n)), x + 0.1 * noise, regularizer, admjax.Squares, 0.05, x)
    if kind == "TV deblurring":
        taps = np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
        A = ops.Convolution(np.outer(taps, taps) / taps.sum() ** 2, (n, n))
        return Task(A, np.asarray(A @ x) + 0.01 * noise, regularizer, admjax.Squares, 3e-3, x)
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(n)] * 2))
    score = radius * rng.random((n, n)) ** 0.5
    A = ops.Mask(score <= np.quantile(score, 0.3)) @ ops.DFT((n, n))
    b = np.asarray(A @ x) + 0.02 * ([1, 1j] @ rng.standard_normal((2, *A.out_shape)))
    if kind == "wavelet MRI":
        regularizer = admjax.L1(basis=ops.Wavelet((n, n), "db4", 4))
    return Task(A, b, regularizer, admjax.Squares, 0.03, x)


def large() -> Task:
    """1000×5000, with 100 nonzeros, at a hundredth of the largest mu."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1000, 5000)) / 1000**0.5
    x = rng.standard_normal(5000) * (rng.permutation(5000) < 100)
    b = A @ x + 0.003 * rng.standard_normal(1000)
    return Task(A, b, admjax.L1(), admjax.Squares, 0.01 * np.abs(b @ A).max(), x)


def groups() -> Task:
    """250×1000, with 12 of 200 groups nonzero."""
    rng, labels = np.random.default_rng(0), np.arange(1000) // 5
    A = rng.standard_normal((250, 1000)) / 250**0.5
    x = rng.standard_normal(1000) * (rng.permutation(200) < 12)[labels]
    b = A @ x + 0.02 * rng.standard_normal(250)
    return Task(A, b, admjax.GroupL2(labels), admjax.Squares, 0.1, x)


def completion() -> Task:
    """40% of a 100×100 matrix of rank 4, with noise."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((100, 4)) @ rng.standard_normal((4, 100))
    seen = rng.random((100, 100)) < 0.4
    b = x[seen] + 0.2 * rng.standard_normal(seen.sum())
    return Task(ops.Mask(seen), b, admjax.Nuclear(), admjax.Squares, 2.0, x)


TASKS: dict[str, Callable[[], Task]] = {}
for name, fidelity in ("lasso", admjax.Squares), ("BPδ", admjax.Ball):
    TASKS[f"{name}, 250×500"] = functools.partial(gaussian, fidelity, 1)
    TASKS[f"{name}, batch of 64"] = functools.partial(gaussian, fidelity, 64)
    TASKS[f"{name}, n = 8192"] = functools.partial(walsh, fidelity)
for name in "TV denoising", "TV deblurring", "TV MRI", "wavelet MRI":
    for side in 96, 256:
        TASKS[f"{name}, {side}²"] = functools.partial(picture, name, side)
TASKS |= {"lasso, 1000×5000": large, "groups, 250×1000": groups}
TASKS["matrix completion, 100²"] = completion
