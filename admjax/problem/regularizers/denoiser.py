"""A regularizer that is known only by its prox, such as a neural network."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import as_inexact
from admjax._precision import promoting
from admjax._pytree import Settings, assign, pytree, replace, split, static
from admjax._tuning import full_precision
from admjax.problem.functions import Step
from admjax.problem.model import not_finite
from admjax.problem.regularizer import Regularizer


@pytree
class Denoiser(Regularizer):
    """`f(params, x, strength)` in place of a prox, for `ADMM`.

    With `unroll` it makes a network. With `solve` it is plug-and-play, and under `grad` a deep
    equilibrium. Its leaves are the arrays of `params`, so optax can update it.

    Args:
        f: Takes one signal, and returns one of the same shape and dtype. `strength` is 1/rho.
        params: Any pytree, such as a dict, Flax variables or an Equinox module.
        per_layer: Each array in `params` has a leading axis over the steps of `unroll`.
        real: Keep x real. Otherwise f is handed a complex x where the problem is complex.

    >>> prior = admjax.Denoiser(lambda p, x, strength: x / (1 + p * strength), 1.0)
    >>> sol = admjax.solve([[1.0, 2.0]], [6.0], prior, admjax.Squares(1.0), method=admjax.ADMM())
    >>> print(sol.converged, sol.x.round(2))
    True [1. 2.]
    """

    arrays: Any
    settings: Settings = static()
    function: Settings = static()
    per_layer: bool = static()
    real: bool = static()

    has_value = False

    def __init__(
        self, f: Callable[..., Array], params: Any, per_layer: bool = False, *, real: bool = False
    ) -> None:
        if not callable(f):
            raise TypeError(f"`f` must be a function of (params, x, strength), but is {f!r}.")
        arrays, settings = split(params)
        flags = {"per_layer": bool(per_layer), "real": bool(real)}
        assign(self, arrays=arrays, settings=settings, function=Settings({0: f}), **flags)

    @property
    def f(self) -> Callable[..., Array]:
        """The function, as it was given."""
        return self.function.join(None)

    @property
    def params(self) -> Any:
        """The parameters, in the structure in which they were given."""
        return self.settings.join(self.arrays)

    def value(self, x: Array) -> Array:
        raise TypeError("A Denoiser has a prox and no value. Use it with method=admjax.ADMM().")

    @promoting
    def prox(self, x: Array, step: Step) -> Array:
        if self.per_layer:
            raise ValueError(
                "A Denoiser with `per_layer` differs from step to step, so it has no single prox "
                "and no fixed point. Use admjax.unroll, or give all steps the same parameters."
            )
        x = as_inexact("x", x).real if self.real else as_inexact("x", x)
        return _checked(self.f(self.params, x, jnp.asarray(step, x.real.dtype)), x)

    def unrolled_layers(self, num_steps: int) -> Regularizer | None:
        if not self.per_layer:
            return None
        for path, leaf in jax.tree.leaves_with_path(self.arrays):
            if jnp.shape(leaf)[:1] not in ((), (num_steps,)):
                raise ValueError(
                    f"params{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}. With "
                    f"`per_layer`, each array needs a leading axis over the {num_steps} steps."
                )
        each = jax.tree.map(lambda a: jnp.broadcast_to(a, (num_steps, *a.shape[1:])), self.arrays)
        return replace(self, arrays=each, per_layer=False)

    def with_closure(self, x: Array) -> "Denoiser":
        """The same for inputs like x, with any traced arrays that f closes over as leaves too.

        A derivative rule sees only leaves.
        """

        def prox(arrays: Any, x: Array, strength: Array) -> Array:
            return replace(self, arrays=arrays).prox(x, strength)

        with full_precision():
            f, hidden = jax.closure_convert(prox, self.arrays, x, np.ones((), x.real.dtype))
        if not hidden:
            return self
        return Denoiser(lambda p, x, s: f(p[0], x, s, *p[1]), (self.arrays, hidden), real=self.real)

    def faults(self) -> dict[str, Array]:
        return not_finite("params", self.arrays)

    def __repr__(self) -> str:
        name = getattr(self.f, "__name__", type(self.f).__name__)
        shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), self.arrays)
        return f"Denoiser({name}, {shapes}, per_layer={self.per_layer}, real={self.real})"


def _checked(result: Any, x: Array) -> Array:
    """Return what f gave for x, or say what is wrong with it."""
    if not isinstance(result, Array | np.ndarray | np.generic):
        raise TypeError(
            f"The denoiser must return one array, but returned a {type(result).__name__}."
        )
    if result.shape != x.shape:
        raise ValueError(
            f"The denoiser was given shape {x.shape}, but returned shape {result.shape}. It takes "
            "one signal: remove any batch or channel axis that it adds, and pad its convolutions."
        )
    if (dtype := jnp.result_type(result)) != x.dtype:
        lost = jnp.iscomplexobj(x) and not jnp.iscomplexobj(result)
        raise TypeError(
            f"The denoiser was given dtype {x.dtype}, but returned dtype {dtype}. "
            + ("For a real x, pass real=True." if lost else "End it with .astype(x.dtype).")
        )
    return jnp.asarray(result, x.dtype)
