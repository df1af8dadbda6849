"""The kind of device that code is being traced for, so that it can take the form that suits it.

A plan sets it for its stages, and anywhere else it is JAX's default device. Every form is right
on every device. A CPU gains from loops and branches, which keep its code small and skip work. An
accelerator has to wait for its host at each, which takes as long as several kernels.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

# `jax.jit` keeps a trace for each value of these.
_platform, _rough = jax.make_user_context(None), jax.make_user_context(False)


def default_platform() -> str:
    """That of the device on which JAX puts a new array."""
    device: Any = jax.config.jax_default_device
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def for_accelerator() -> bool:
    """Tell whether the code is meant for a GPU or a TPU."""
    return (_platform.value or default_platform()) != "cpu"


@contextlib.contextmanager
def tuned_for(platform: str) -> Iterator[None]:
    """Trace for this platform."""
    with _platform(platform), full_precision(not platform == default_platform() == "cpu"):
        yield


def full_precision(wanted: bool = True) -> Any:
    """A context in which a user's code multiplies in full precision, and not in a GPU's TF32.

    A CPU has it anyway, and asking for it can slow one down.
    """
    return jax.default_matmul_precision("highest") if wanted else contextlib.nullcontext()


def rough_products() -> Any:
    """A context in which the library's matrix products may use tensor cores.

    Those keep about three digits. That is enough for a move, since its error shrinks with it.
    """
    return _rough(True)


def may_be_rough() -> bool:
    """Tell whether the code is inside `rough_products`."""
    return _rough.value
