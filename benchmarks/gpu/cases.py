"""The problems, each at its full size or `small`, with what it is timed beside."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pywt.data
from jax import Array

import admjax
from admjax import operators as ops
from benchmarks.gpu import loops
from benchmarks.imaging import scan

Runs = dict[str, Callable[[], Any]]
Options = argparse.Namespace

METHOD = admjax.Accelerated(tuned_for="gpu")
# Bare products are timed in a program of this many pairs, and scaled to a solve's iterations.
PAIRS = 16


class Case(NamedTuple):
    """The ways to call admjax, and what to time `beside` them, given the first one's result."""

    name: str
    calls: Runs
    beside: Callable[[Any], Runs] | None = None
    #: The operators of an iteration, each with an operand.
    products: tuple[tuple[ops.Operator, Array], ...] = ()


@jax.jit
def pairs(A: ops.Operator, x: Array) -> Array:
    """`PAIRS` products each way, with nothing in between but a sum that keeps x finite."""
    return jax.lax.fori_loop(0, PAIRS, lambda _, x: x + 1e-6 * (A.H @ (A @ x)), x, unroll=8)


def _plain(solver: Callable[..., Any], *arguments: Any, **keywords: Any) -> Runs:
    return {"plain": functools.partial(solver, *arguments, method=METHOD, **keywords)}


def _sparse(shape: tuple[int, ...], density: float) -> Array:
    rng = np.random.default_rng(0)
    return jnp.asarray(rng.standard_normal(shape, np.float32) * (rng.random(shape) < density))


def _noisy(b: Array, level: float) -> Array:
    return jnp.asarray(b + level * np.random.default_rng(1).standard_normal(b.shape, np.float32))


def _gaussian(options: Options, m: int, n: int, batch: tuple[int, ...]) -> tuple[Array, Array]:
    """Columns of about unit length, and 1% of noise. x has a nonzero for every 5 or 10 rows."""
    density = 0.1 if n <= 2 * m else 0.02
    m, n, batch = (100, 200, batch and (8,)) if options.small else (m, n, batch)
    A = jnp.asarray(np.random.default_rng(2).standard_normal((m, n), np.float32) / m**0.5)
    b = np.asarray(loops.exact(_sparse((*batch, n), density), A.T))
    return A, _noisy(b, 0.01 * b.std())


def _photograph(side: int) -> Array:
    picture = pywt.data.camera()[:side, :side] if side >= 256 else pywt.data.camera()[::16, ::16]
    return jnp.asarray(np.float32(picture / 255))


def lasso(m: int, n: int, batch: tuple[int, ...], share: float, options: Options) -> Case:
    """mu is this `share` of the largest that matters, for a typical member."""
    A, b = _gaussian(options, m, n, batch)
    mu = share * float(np.median(np.abs(loops.exact(b, A)).max(-1)))
    jitted = jax.jit(functools.partial(admjax.lasso, method=METHOD))
    calls = _plain(admjax.lasso, A, b, mu) | {"jit": functools.partial(jitted, A, b, mu)}
    count = f"{len(b):,} lassos" if batch else "a lasso"
    name = f"{count}, {A.shape[0]}×{A.shape[1]}, mu {share:g}"
    return Case(name, calls, lambda solution: loops.tuned(A, b, mu, solution.objective))


def hadamard(count: int, options: Options) -> Case:
    n, count = (256, min(count, 8)) if options.small else (8192, count)
    A = ops.partial_wht(n, np.sort(np.random.default_rng(3).permutation(n)[: int(0.3 * n)]))
    x = _sparse((count, n) if count > 1 else (n,), 0.03)
    name = f"{count:,} basis pursuit{'s' * (count > 1)}, WHT rows, n = {n}"
    return Case(name, _plain(admjax.basis_pursuit, A, A @ x), products=((A, x),))


def pursuits(options: Options) -> Case:
    A, _ = _gaussian(options, 250, 500, ())
    b = loops.exact(_sparse((8 if options.small else 1024, A.shape[1]), 0.1), A.T)
    name = f"{len(b):,} basis pursuits, {A.shape[0]}×{A.shape[1]}"
    return Case(name, _plain(admjax.basis_pursuit, A, b))


def deblurring(options: Options) -> Case:
    x, taps = _photograph(32 if options.small else 512), np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    A = ops.Convolution(np.float32(np.outer(taps, taps) / taps.sum() ** 2), x.shape)
    problem = A, _noisy(A @ x, 0.01), admjax.TV(), admjax.Squares(0.002)
    calls = _plain(admjax.solve, *problem, tol=1e-3)
    return Case(f"TV deblurring, {len(x)}², to 1e-3", calls, products=((A, x),))


def tomography(options: Options) -> Case:
    x, views = (_photograph(32), 12) if options.small else (_photograph(256), 90)
    A = ops.Radon(x.shape, np.linspace(0, np.pi, views, endpoint=False, dtype=np.float32))
    b = np.asarray(A @ x)
    problem = A, _noisy(b, 0.01 * b.std()), admjax.TV(), admjax.Squares(2.0)
    calls = _plain(admjax.solve, *problem, tol=1e-3)
    return Case(f"TV tomography, {len(x)}², {views} views, to 1e-3", calls, products=((A, x),))


def mri(options: Options) -> Case:
    """Without a scan, eight smooth coils see a photograph through a third of k-space."""
    if options.data is None:
        x = np.asarray(_photograph(32 if options.small else 256))
        rng, (row, column) = np.random.default_rng(4), np.indices(x.shape) / len(x) - 0.5
        places = np.exp(2j * np.pi / 8 * np.arange(8))[:, None, None]
        images = x / (row + 1j * column - places)
        centre = np.maximum(abs(row), abs(column)) * len(x) <= scan.CALIBRATION / 2
        kspace = np.asarray(ops.DFT(images.shape, axes=(1, 2), centered=True) @ images)
        kspace, maps = scan.calibrated(kspace * (centre | (rng.random(x.shape) < 1 / 3)), "float32")
    else:
        kspace, maps = scan.load(options.data, "float32")
    (A, b), W = scan.sense(kspace, maps), ops.Wavelet(maps.shape[1:], scan.WAVELET, scan.LEVELS)
    name = f"wavelet MRI, {'simulated' if options.data is None else 'a scan'}, {maps.shape}"
    calls = _plain(admjax.lasso, A, b := jnp.asarray(b), scan.WAVELET_MU, basis=W)
    return Case(name, calls, products=((A, x := A.H @ b), (W, x)))


def robust_pca(options: Options) -> Case:
    rng, (n, rank) = np.random.default_rng(0), (30, 2) if options.small else (500, 10)
    b = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, n)) + 50 * (rng.random((n, n)) < 0.05)
    problem = ops.Identity(b.shape), jnp.float32(b), admjax.Nuclear(), admjax.Absolute(n**0.5)
    return Case(f"robust PCA, {n}²", _plain(admjax.solve, *problem))


def path(options: Options) -> Case:
    A, b = _gaussian(options, 1000, 5000, ())
    mus = np.abs(loops.exact(b, A)).max() * np.geomspace(1, 1e-3, 50, dtype=np.float32)
    return Case(f"a path of 50, {A.shape[0]}×{A.shape[1]}", _plain(admjax.lasso_path, A, b, mus))


def cross_validation(options: Options) -> Case:
    A, b = _gaussian(options, 1000, 5000, ())
    calls = _plain(admjax.lasso_cv, A, b, intercept=True)
    return Case(f"`lasso_cv`, {A.shape[0]}×{A.shape[1]}", calls)


CASES: dict[str, Callable[[Options], Case]] = {
    "one": functools.partial(lasso, 250, 500, (), 1e-2),
    "batch": functools.partial(lasso, 250, 500, (256,), 1e-2),
    "many-easy": functools.partial(lasso, 250, 500, (16384,), 1e-1),
    "many-hard": functools.partial(lasso, 250, 500, (16384,), 1e-3),
    "large": functools.partial(lasso, 1000, 5000, (), 1e-2),
    "huge": functools.partial(lasso, 8000, 40000, (), 1e-2),
    "hadamard": functools.partial(hadamard, 1),
    "hadamards": functools.partial(hadamard, 1024),
    "pursuits": pursuits,
    "deblurring": deblurring,
    "mri": mri,
    "tomography": tomography,
    "robust-pca": robust_pca,
    "path": path,
    "cv": cross_validation,
}


def for_counting() -> Iterator[tuple[str, Callable[[Array], admjax.Solution], Array]]:
    """Small solves whose trips are counted: a name, a function of b, and b."""
    A, b = _gaussian(Options(small=True), 100, 200, (8,))
    x = jnp.kron(jnp.abs(_sparse((4, 4), 1)), jnp.ones((8, 8), A.dtype))
    lasso = functools.partial(admjax.lasso, A, mu=0.01, method=METHOD)
    blur = ops.Convolution(np.ones((3, 3), np.float32) / 9, x.shape)
    smooth = {"regularizer": admjax.TV(), "fidelity": admjax.Squares(0.01), "tol": 1e-3}
    yield "a lasso", lasso, b[0]
    yield "8 lassos", lasso, b
    yield "`bpdn`", functools.partial(admjax.bpdn, A, delta=0.1, method=METHOD), b[0]
    yield "TV", functools.partial(admjax.solve, blur, **smooth, method=METHOD), blur @ x
    clean, low = loops.exact(_sparse((200,), 0.1), A.T), _sparse((12, 2), 1) @ _sparse((2, 12), 1)
    yield "basis pursuit", functools.partial(admjax.basis_pursuit, A, method=METHOD), clean
    seen = ops.Mask(np.random.default_rng(5).random(low.shape) < 0.7)
    complete = {"regularizer": admjax.Nuclear(), "fidelity": admjax.Squares(0.01)}
    yield "completion", functools.partial(admjax.solve, seen, **complete, method=METHOD), seen @ low
