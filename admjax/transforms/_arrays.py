"""What every transform does with its input."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admjax._inputs import as_inexact

# The names of compiled transforms begin so. Their tables are no parameters of a user's operator.
NAME_PREFIX = "admjax."


def as_signal(x: Any) -> Array:
    """Make `x` a real or complex array. Integers and booleans become the default float."""
    signal = as_inexact("x", x)
    short = isinstance(x, Array | np.ndarray) and x.dtype.type in (jnp.float16, jnp.bfloat16)
    return signal.astype(x.dtype.type) if short else signal


def compiled(*static: str) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """`jax.jit`, with these arguments static, under a name that marks it as the library's."""

    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        function.__name__ = NAME_PREFIX + function.__name__.lstrip("_")
        return jax.jit(function, static_argnames=static)

    return decorate


def on_parts(transform: Callable[[Array], Array], x: Array) -> Array:
    """Apply a real transform to `x`, or to its real and imaginary parts if it is complex.

    Half precision is kept, but the sums are taken in 32 bits.
    """
    if not jnp.iscomplexobj(x):
        return transform(as_inexact("x", x)).astype(x.dtype)
    real, imag = jax.vmap(transform)(jnp.stack([x.real, x.imag]))
    return lax.complex(real, imag)
