"""What every transform does with its input."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admjax._inputs import as_inexact


def as_signal(x: Any) -> Array:
    """Make `x` a real or complex array. Integers and booleans become the default float."""
    signal = as_inexact("x", x)
    short = isinstance(x, Array | np.ndarray) and x.dtype.type in (jnp.float16, jnp.bfloat16)
    return signal.astype(x.dtype.type) if short else signal


def on_parts(transform: Callable[[Array], Array], x: Array) -> Array:
    """Apply a real transform to `x`, or to its real and imaginary parts if it is complex.

    Half precision is kept, but the sums are taken in 32 bits.
    """
    if not jnp.iscomplexobj(x):
        return transform(as_inexact("x", x)).astype(x.dtype)
    real, imag = jax.vmap(transform)(jnp.stack([x.real, x.imag]))
    return lax.complex(real, imag)
