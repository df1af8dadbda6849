"""Arithmetic on real or complex arrays. It stays finite, in value and in derivative, at zero."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from admjax._precision import inexact_dtype, promoting
from admjax._tuning import for_accelerator, may_be_rough

# XLA's CPU backend hands a sum of this many entries to a library, and compiles nothing for it.
LONG_SUM = 4096

# A median is that of this many entries. Sorting a whole picture would cost as much as many steps.
SAMPLE = 1024

# Three margins for rounding, in multiples of `epsilon`. A sum or a product is right to the first.
# An iteration's residual can fall to about the second. Below the third, a move is only noise, since
# a block of FFTs or SVDs loses as much.
ROUNDINGS = 4
FLOOR = 10
NOISE = 100

# The precisions of a matrix product's two factors.
DEFAULT, HIGHEST = (lax.Precision.DEFAULT,) * 2, (lax.Precision.HIGHEST,) * 2

# For helpers that are used dozens of times in a program: each is traced once for a shape.
traced_once = functools.partial(jax.jit, inline=True)


def epsilon(x: Array) -> float:
    """The spacing of the numbers near 1, in the precision of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def in_full_precision(product: Callable[..., Array], *factors: Array) -> Array:
    """Call a product with the `precision` that TPUs and recent GPUs do not have by default.

    A CPU has it anyway. If it is asked for there, JAX 0.12.2 multiplies a matrix by a vector
    several times more slowly. The platform is the one that the code is lowered for.
    """
    default, highest = (functools.partial(product, precision=p) for p in (DEFAULT, HIGHEST))
    if jax.__version_info__ < (0, 12, 2) or for_accelerator():
        return highest(*factors)
    return lax.platform_dependent(*factors, cpu=default, default=highest)


@traced_once
def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, in full precision, except inside `rough_products`."""
    if may_be_rough():
        return jnp.matmul(a, b, precision=DEFAULT)
    return in_full_precision(jnp.matmul, a, b)


def real_product(a: Array, b: Array) -> Array:
    """Re(conj(a)·b), entry by entry."""
    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b):
        return a.real * b.real + a.imag * b.imag
    return a.real * b.real


def abs2(x: Array) -> Array:
    """Return |x|², with a gradient at zero too."""
    return real_product(x, x)


@traced_once
def inner(a: Array, b: Array) -> Array:
    """Re(a*b), over all entries."""
    # Before a long sum, XLA would write out each real and imaginary part with a kernel of its own.
    both = jnp.iscomplexobj(a) and jnp.iscomplexobj(b)
    return jnp.sum((a.conj() * b).real if both else real_product(a, b))


@traced_once
def root(square: Array) -> Array:
    """The square root, with slope 0 at 0."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def magnitude(x: Array) -> Array:
    """|x|, entry by entry."""
    return root(real_product(x, x)) if jnp.iscomplexobj(x) else jnp.abs(x)


def norm(x: Array) -> Array:
    """The 2-norm over all entries."""
    return root(inner(x, x))


def accurate_norm(x: Array) -> Array:
    """The 2-norm to one rounding. A plain sum of many equal terms rounds the same way in each."""
    terms = real_product(x, x)
    return root(jnp.add(*accurate_sum(terms, 2 * jnp.sum(terms))))


def accurate_sum(terms: Array, bound: Array) -> tuple[Array, Array]:
    """The sum in two parts, of which the first is exact. `bound` is twice Σ|terms|, or more."""
    # Rounded to the spacing of the bound, the terms add up exactly, and what is left is tiny.
    coarse = (terms + bound) - bound
    return jnp.sum(coarse), jnp.sum(terms - coarse)


def leading_digits(x: Array, size: Array) -> Array:
    """x, to a third of the digits of `size`. Sums of products of two such numbers are exact."""
    bound = restrict((1 + 1j) * size * epsilon(x) ** (-2 / 3), x)
    return (x + bound) - bound


def exact_products(a: Array, b: Array) -> Array:
    """Terms that add up to Σ a·b with no rounding of their own: products of half the digits."""

    def halves(x: Array) -> list[Array]:
        limits = jnp.finfo(x.dtype)
        cut = functools.partial(
            lax.reduce_precision, exponent_bits=limits.nexp, mantissa_bits=(limits.nmant - 1) // 2
        )
        return [high := by_parts(cut, lax.stop_gradient(x)), x - high]

    parts = [a] if not jnp.iscomplexobj(a) else [a - a.real, a.real]
    return jnp.concatenate([(p * q).ravel() for c in parts for p in halves(c) for q in halves(b)])


def median(x: Array, counted: Array) -> Array:
    """About the median of the entries that are `counted`, from a sample of them. Without any, 0."""
    if jnp.iscomplexobj(x):
        return by_parts(lambda part: median(part, counted), x)
    x = jnp.where(counted, x, jnp.inf).ravel()
    if x.size > SAMPLE:  # Steps of the golden ratio fall in with no period of the data.
        x = x[np.int32(np.arange(SAMPLE) * (1 + 5**0.5) / 2 % 1 * x.size)]
    middle = lax.sort(x, is_stable=False)[(jnp.sum(x < jnp.inf, dtype=np.int32) - 1) // 2]
    return jnp.where(jnp.isfinite(middle), middle, 0)


def norms(*arrays: Array) -> list[Array]:
    """The 2-norms of arrays of one shape. Short ones share a pass, and so a compiled kernel."""
    if arrays[0].size >= LONG_SUM:
        return [norm(a) for a in arrays]
    return [root(total) for total in _sums(*(real_product(a, a).ravel() for a in arrays))]


@jax.custom_jvp
def _sums(*terms: Array) -> tuple[Array, ...]:
    zeros = tuple(term.dtype.type(0) for term in terms)
    return tuple(lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,)))


@_sums.defjvp
def _(terms: tuple[Array, ...], moves: tuple[Array, ...]) -> tuple[Any, Any]:
    return _sums(*terms), tuple(jnp.sum(move) for move in moves)


@traced_once
def ratio(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """Divide, giving `otherwise` where the denominator is zero."""
    zero = jnp.equal(denominator, 0)
    return jnp.where(zero, otherwise, _divide(1.0 * numerator, jnp.where(zero, 1.0, denominator)))


@jax.custom_jvp
def _divide(numerator: Any, denominator: Array) -> Array:
    return numerator / denominator


@_divide.defjvp
@promoting
def _(terms: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX 0.10's own rule squares the denominator, which in 32-bit underflows below 1e-19."""
    quotient = _divide(*terms)
    return quotient, (moves[0] - quotient * moves[1]) / terms[1]


def nan_where(condition: Array, x: Array) -> Array:
    """NaN where `condition` holds, else x. Otherwise it makes none for `jax.debug_nans` to find."""
    return jnp.where(condition, jnp.sqrt(-condition.astype(x.real.dtype)), x)


@promoting
def shrink(x: Array, threshold: ArrayLike, size: Array | None = None) -> Array:
    """Shorten `x` by `threshold`, stopping at zero. `size` is its length: by default, |x|."""
    if size is None and not jnp.iscomplexobj(x):
        return jnp.where(jnp.abs(x) >= threshold, x - jnp.copysign(threshold, x), 0)
    size = magnitude(x) if size is None else size
    return x * jnp.where(size >= threshold, 1 - ratio(threshold, size), 0)


@promoting
def clip(x: Array, radius: ArrayLike, size: Array | None = None) -> Array:
    """Shorten `x` to at most `radius`: the part that `shrink` takes away."""
    if size is None and not jnp.iscomplexobj(x):
        return jnp.where(jnp.abs(x) >= radius, jnp.copysign(radius, x), x)
    size = magnitude(x) if size is None else size
    return x * jnp.where(size >= radius, ratio(radius, size), 1)


@promoting
def clip_factor(squares: Array, radius: ArrayLike) -> Array:
    """What `clip` multiplies by, from squared lengths. In this form XLA makes it one kernel."""
    squares = jnp.maximum(squares, jnp.square(radius) / 4)
    factor = _divide(1.0 * radius, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
    return jnp.where(factor > 1, 1, factor)


def restrict(x: Array, like: Array) -> Array:
    """Give `x` the dtype of `like`, dropping an imaginary part that `like` cannot hold."""
    return (x if jnp.iscomplexobj(like) else x.real).astype(like.dtype)


def to_real(x: Array) -> Array:
    """Flatten to a real vector with the same inner products."""
    flat = x.ravel()
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(x) else flat


def from_real(vector: Array, like: Array) -> Array:
    """Undo `to_real`, for an array shaped as `like`."""
    flat = lax.complex(*jnp.split(vector, 2)) if jnp.iscomplexobj(like) else vector
    return flat.reshape(like.shape)


def by_parts(real_map: Callable[[Array], Array], x: Array) -> Array:
    """Extend a linear map between real arrays to complex ones."""
    return lax.complex(real_map(x.real), real_map(x.imag)) if jnp.iscomplexobj(x) else real_map(x)


def noise(shape: tuple[int, ...], dtype: Any, seed: int = 0) -> Array:
    """Fixed pseudo-random numbers, uniform with mean 0 and variance 1.

    They are MurmurHash3's finaliser of a counter, which compiles much faster than `jax.random`.
    """
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return lax.complex(*noise((2, *shape), inexact_dtype(dtype), seed)) * 0.5**0.5
    bits = lax.iota(np.uint32, math.prod(shape)) + np.uint32((seed + 1) * 0x9E3779B9 % 2**32)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    uniform = (bits ^ (bits >> 16)).astype(dtype) * 2.0**-32
    return (12**0.5 * (uniform - 0.5)).reshape(shape)
