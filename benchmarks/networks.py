"""The cost of a network's training step against one written by hand, and of a deep equilibrium.

Run it as `python -m benchmarks.networks`, or name the parts. Memory is what XLA sets aside for the
compiled program.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import admjax
from admjax import learned
from admjax import operators as ops
from benchmarks.timing import chosen, side_by_side, table

LAYERS, BATCH, SHAPE, MU, CG_STEPS, COILS = 10, 4, (64, 64), 0.01, 5, 4
rng = np.random.default_rng(0)
PICTURES = np.float32(rng.random((BATCH, *SHAPE)))
MASK = rng.random(SHAPE) < 0.3
KERNEL = np.float32(rng.random((5, 5)) / 12)
MAPS = np.complex64(rng.normal(size=(COILS, *SHAPE)) + 1j * rng.normal(size=(COILS, *SHAPE))) / 3
Map = Callable[[Array], Array]


def cnn(params: list[Array], x: Array, strength: Array) -> Array:
    """Three convolutions, and a skip."""
    h = x[None, ..., None]
    for i, kernel in enumerate(params):
        layout = "NHWC", "HWIO", "NHWC"
        h = jax.nn.relu(h) if i else h
        h = jax.lax.conv_general_dilated(h, kernel, (1, 1), "SAME", dimension_numbers=layout)
    return x - strength * h[0, ..., 0]


def priors() -> dict[str, admjax.Denoiser]:
    """A usual network, and the library's own, beside which any overhead shows more."""
    sizes = (1, 16), (16, 16), (16, 1)
    kernels = [np.float32(0.05 * rng.normal(size=(LAYERS, 3, 3, *size))) for size in sizes]
    return {
        "CNN": admjax.Denoiser(cnn, kernels, per_layer=True, real=True),
        "filters": learned.filter_denoiser(jax.random.key(0), LAYERS),
    }


def fft(x: Array) -> Array:
    return jnp.fft.fft2(x, norm="ortho")


def ifft(x: Array) -> Array:
    return jnp.fft.ifft2(x, norm="ortho")


def coils(x: Array) -> Array:
    return MASK * fft(MAPS * x)


def coils_adjoint(y: Array) -> Array:
    return jnp.sum(MAPS.conj() * ifft(MASK * y), 0)


def by_division(gains: np.ndarray, real: bool) -> tuple[Map, Callable[..., Any]]:
    """A*A, and the x-step, where A*A is diagonal in the DFT."""
    forward, back = (jnp.fft.rfft2, jnp.fft.irfft2) if real else (fft, ifft)

    def solve(Atb: Array, w: Array, ridge: Array, d: Array) -> Array:
        return back((forward(Atb) + ridge * forward(w)) / (gains + ridge)) - w

    return lambda x: back(gains * forward(x)), solve


def by_conjugate_gradients() -> tuple[Map, Callable[..., Any]]:
    """The same for coils."""

    def gram(x: Array) -> Array:
        return coils_adjoint(coils(x))

    def solve(Atb: Array, w: Array, ridge: Array, d: Array) -> Array:
        def step(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            d, s, p = carry
            image, energy = gram(p) + ridge * p, jnp.vdot(s, s).real
            alpha = energy / jnp.vdot(p, image).real
            s -= alpha * image
            return (d + alpha * p, s, s + jnp.vdot(s, s).real / energy * p), None

        s = Atb - gram(w + d) - ridge * d
        return jax.lax.scan(step, (d, s, s), length=CG_STEPS)[0][0]

    return gram, solve


def by_hand(f: Any, gram: Map, solve: Any, params: Any, rho: Array, x: Array) -> Array:
    """The network's last estimate of one picture."""
    Atb = gram(x)
    z = Atb * (jnp.vdot(Atb, Atb).real / jnp.vdot(Atb, gram(Atb)).real)

    def layer(state: tuple[Array, ...], own: Any) -> tuple[tuple[Array, ...], None]:
        z, u, d = state
        d = solve(Atb, z - u, MU * rho, d)
        v = z + d
        z = f(own, v.real, 1 / rho).astype(v.dtype)
        return (z, v - z, d), None

    return jax.lax.scan(layer, (z, jnp.zeros_like(z), jnp.zeros_like(z)), params)[0][0].real


def training_step(network: Callable[..., Array], params: Any) -> tuple[Callable[[], Any], int]:
    """A compiled step of Adam, and its memory."""
    adam = optax.adam(1e-3)

    def step(params: Any, state: Any, x: Array) -> Any:
        loss, grad = jax.value_and_grad(lambda p: jnp.mean((network(*p, x) - x) ** 2))(params)
        updates, state = adam.update(grad, state)
        return loss, optax.apply_updates(params, updates), state

    arguments = params, adam.init(params), jnp.asarray(PICTURES)
    compiled = jax.jit(step).lower(*arguments).compile()
    return lambda: compiled(*arguments), compiled.memory_analysis().temp_size_in_bytes


def compare(A: ops.Operator, steps: Any, prior: admjax.Denoiser) -> tuple[float, ...]:
    """The milliseconds and megabytes of the step by hand, and admjax's ratios to them."""

    def ours(prior: admjax.Denoiser, rho: Array, x: Array) -> Array:
        method = admjax.ADMM(rho, cg_steps=CG_STEPS)
        return admjax.unroll(A, A @ x, prior, admjax.Squares(MU), method, LAYERS)[-1]

    def theirs(params: Any, rho: Array, x: Array) -> Array:
        return jax.vmap(lambda x: by_hand(prior.f, *steps, params, rho, x))(x)

    run, memory = training_step(ours, (prior, jnp.float32(1)))
    peer, peers_memory = training_step(theirs, (prior.params, jnp.float32(1)))
    np.testing.assert_allclose(run()[0], peer()[0], rtol=1e-3)
    seconds, peers_seconds = side_by_side(run, peer, rounds=15)
    return 1e3 * peers_seconds, peers_memory / 2**20, seconds / peers_seconds, memory / peers_memory


def step() -> None:
    """Ten layers on a batch of pictures, for an exact x-step of each kind and an iterative one."""
    blur = np.abs(np.fft.rfft2(KERNEL, SHAPE)).astype(np.float32) ** 2
    scan = ops.from_function(coils, SHAPE, np.complex64, coils_adjoint)
    problems = {
        "masked DFT": (ops.Mask(MASK) @ ops.DFT(SHAPE), by_division(np.float32(MASK), False)),
        "blur": (ops.Convolution(KERNEL, SHAPE), by_division(blur, True)),
        "coils, by CG": (scan, by_conjugate_gradients()),
    }
    rows = (
        (name, kind, *compare(*problem, prior))
        for name, problem in problems.items()
        for kind, prior in priors().items()
    )
    table(("A", "denoiser", "by hand, ms", "by hand, MB", "time", "memory"), rows)


def equilibrium() -> None:
    """The memory of a gradient through so many iterations: solved, and unrolled."""
    A = ops.Mask(MASK) @ ops.DFT(SHAPE)
    prior = admjax.Denoiser(cnn, [kernels[0] for kernels in priors()["CNN"].params], real=True)
    model, method = (A, A @ PICTURES[0]), admjax.ADMM()

    def megabytes(last: Callable[[admjax.Denoiser], Array]) -> float:
        slope = jax.jit(jax.grad(lambda prior: jnp.sum(last(prior) ** 2)))
        return slope.lower(prior).compile().memory_analysis().temp_size_in_bytes / 2**20

    def row(count: int) -> tuple[int, float, float, float]:
        fidelity = admjax.Squares(MU)

        def unrolled(checkpoint: bool, prior: admjax.Denoiser) -> Array:
            return admjax.unroll(*model, prior, fidelity, method, count, checkpoint=checkpoint)[-1]

        solved = megabytes(lambda p: admjax.solve(*model, p, fidelity, tol=0, max_iter=count).x)
        return count, solved, *(megabytes(functools.partial(unrolled, c)) for c in (False, True))

    header = "iterations", "solve, MB", "unroll, MB", "with checkpoints, MB"
    table(header, map(row, (10, 100, 1000)))


if __name__ == "__main__":
    parts = {"step": step, "equilibrium": equilibrium}
    for part in chosen(__doc__, parts):
        parts[part]()
