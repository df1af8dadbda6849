"""The lasso loops that one would write by hand. Each is tuned, and is told when to stop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# Steps are written out in blocks of this many, and there is no test between them.
BLOCK = 8
MOST_BLOCKS = 512
PENALTIES = 0.01, 0.03, 0.1, 0.3
# ADMM is tried up to this many rows.
MOST_ROWS = 2048

exact = functools.partial(jnp.matmul, precision="highest")


def tuned(A: Array, b: Array, mu: float, optimum: Array) -> dict[str, Callable[[], Array]]:
    """Each loop, with the fewest steps that take every member within 1e-4 of its `optimum`.

    A must be Gaussian with columns of unit length, whose norm FISTA is told.
    """

    def fewest(loop: Callable[[int], Array]) -> int:
        def enough(blocks: int) -> bool:
            return bool(jnp.all(_cost(A, b, mu, loop(blocks)) <= (1 + 1e-4) * optimum))

        few, many = 0, 1
        while many <= MOST_BLOCKS and not enough(many):
            few, many = many, 2 * many
        while many <= MOST_BLOCKS and many - few > 1:
            middle = (few + many) // 2
            few, many = (few, middle) if enough(middle) else (middle, many)
        return many

    kinds = {
        "FISTA": [functools.partial(_fista, "highest", A, b, mu)],
        "FISTA in TF32": [functools.partial(_fista, "default", A, b, mu)],
    }
    if len(A) <= MOST_ROWS:
        kinds["ADMM"] = [functools.partial(_admm, A, b, mu, beta) for beta in PENALTIES]
    found = {}
    for name, loops in kinds.items():
        blocks, loop = min(((fewest(loop), loop) for loop in loops), key=lambda pair: pair[0])
        if blocks <= MOST_BLOCKS:
            found[f"{name}, {BLOCK * blocks} steps"] = functools.partial(loop, blocks)
    return found


@jax.jit
def _cost(A: Array, b: Array, mu: float, x: Array) -> Array:
    return jnp.sum(jnp.abs(x), -1) + jnp.sum((exact(x, A.T) - b) ** 2, -1) / (2 * mu)


def _shrink(x: Array, threshold: Any) -> Array:
    return x - jnp.clip(x, -threshold, threshold)


def _repeat(step: Callable[[Any], Any], state: Any, blocks: int) -> Any:
    def block(_: Array, state: Any) -> Any:
        for _ in range(BLOCK):
            state = step(state)
        return state

    return jax.lax.fori_loop(0, blocks, block, state)


@functools.partial(jax.jit, static_argnums=0)
def _fista(precision: str, A: Array, b: Array, mu: float, blocks: int) -> Array:
    """The momentum starts again whenever it points uphill."""
    product = functools.partial(jnp.matmul, precision=precision)
    length = 1 / (1.02 * (1 + (A.shape[1] / A.shape[0]) ** 0.5) ** 2)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, ahead, age = state
        x = _shrink(ahead + length * product(b - product(ahead, A.T), A), length * mu)
        age = jnp.where(jnp.sum((x - ahead) * (x - last), -1, keepdims=True) < 0, 0, age + 1)
        return x, x + age / (age + 3) * (x - last), age

    zero = jnp.zeros((*b.shape[:-1], A.shape[1]), b.dtype)
    return _repeat(step, (zero, zero, zero[..., :1]), blocks)[0]


@jax.jit
def _admm(A: Array, b: Array, mu: float, beta: float, blocks: int) -> Array:
    """Over-relaxed, with one Cholesky factorisation."""
    damped = exact(A, A.T) + mu / beta * jnp.eye(len(A), dtype=A.dtype)
    inverse = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(damped), A)

    def step(u: Array) -> Array:
        x = _shrink(u, beta)
        return u + 1.6 * (x - u + exact(b - exact(2 * x - u, A.T), inverse))

    return _shrink(_repeat(step, jnp.zeros((*b.shape[:-1], A.shape[1]), b.dtype), blocks), beta)
