"""Progress bars that compiled code drives through callbacks, one for each solve."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._bar import open_bar

_names = itertools.count()
_open: dict[int, Any] = {}


def new_bar() -> Any:
    """Name a bar. The name is data, so solves that share compiled code still have one each."""
    return np.array([next(_names) % 2**31, 0, 1], np.int32)


def parts(bar: Any, count: int) -> Any:
    """The same bar, for each of `count` solves that fill it in turn."""
    if bar is None:
        return None
    return jnp.stack(jnp.broadcast_arrays(bar[0], jnp.arange(count), count), 1, dtype=np.int32)


def report(bar: Any, done: Any, total: Any, unit: str, error: Array, more: Any = True) -> None:
    """Show how much is done, and the error so far. Without `more` to come, close the bar.

    Under `vmap` there is one report, with the largest of each figure.
    """
    figures = (_largest(jnp.asarray(value)) for value in (bar, done, total, error, more))
    # JAX can order callbacks only in a program for one device.
    ordered = jax.device_count() == 1
    jax.debug.callback(functools.partial(_show, unit), *figures, ordered=ordered)


def _show(unit: str, label: Any, done: Any, total: Any, error: Any, more: Any) -> None:
    name, number, count = np.asarray(label).tolist()
    if count > 1:
        done, total = (not more, 1) if unit == "it" else (int(done), int(total))
        unit, more = "problem", more or number + 1 < count
        done, total = number * total + done, count * total
    if (bar := _open.get(name)) is None:
        bar = _open[name] = open_bar(total=int(total), unit=unit)
    bar.total = int(total)
    bar.set_postfix_str(f"gap {float(error):.1e}", refresh=False)
    bar.update(int(done) - bar.n)
    if not more:
        _open.pop(name, bar).close()


# The callback stays outside this function, since JAX 0.7 would drop it as having no effect.
@jax.custom_batching.custom_vmap
def _largest(value: Array) -> Array:
    return value


@_largest.def_vmap
def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _largest(jnp.max(value, 0) if batched[0] else value), False
