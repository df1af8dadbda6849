"""Progress bars that compiled code drives through callbacks, one for each solve."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admjax._bar import open_bar
from admjax._control import across_members
from admjax.solver.run import Run

_names = itertools.count()
_open: dict[int, Any] = {}


def new_bar() -> Any:
    """Name a bar. The name is data, so solves that share compiled code still have one each."""
    return np.array(next(_names) % 2**31, np.int32)


def report(bar: Any, done: Any, total: Any, unit: str, run: Run, more: bool = True) -> None:
    """Show how much is done, if there is a bar. Without `more` to come, close it.

    Under `vmap` there is one report, with the largest of each figure.
    """
    if bar is None:
        return
    error = run.error if more else jnp.fmax(run.certified[..., 1], run.certified[..., 2])
    values = bar, done, total, jnp.max(error, initial=0)
    figures = (across_members(jnp.max, jnp.asarray(value)) for value in values)
    # JAX can order callbacks only in a program for one device.
    ordered = jax.device_count() == 1
    jax.debug.callback(functools.partial(_show, unit, more), *figures, ordered=ordered)


def close(bar: Any, run: Run) -> None:
    """Fill the bar of a finished run, and close it."""
    if bar is not None:
        done, unit = (run.stage.size, "problem") if run.stage.ndim else (run.iterations, "it")
        report(bar, done, done, unit, run, more=False)


def _show(unit: str, more: bool, name: Any, done: Any, total: Any, error: Any) -> None:
    if (bar := _open.get(name := int(name))) is None:
        bar = _open[name] = open_bar(total=int(total), unit=unit)
    bar.total = int(total)
    bar.set_postfix_str(f"gap {float(error):.1e}", refresh=False)
    bar.update(int(done) - bar.n)
    if not more:
        _open.pop(name, bar).close()
