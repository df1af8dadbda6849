"""Run the network that a dict of parameters stands for."""

import functools
from typing import Any

import jax
from jax import Array

from admjax._precision import promoting
from admjax._programs import SOLVE, jit
from admjax.learned import adaptive, inverse, parameters, thresholded
from admjax.learned._checks import raise_faults
from admjax.learned.parameters import Params
from admjax.learned.thresholded import Shrinkage
from admjax.operators.differentiable import by_adjoints
from admjax.problem.fidelities.exact import Exact
from admjax.problem.model import Problem
from admjax.problem.regularizers.l1 import L1

Layers = thresholded.Network | adaptive.Network


@promoting
def apply(
    params: Params, A: Any, b: Any, *, shrinkage: Shrinkage | None = None, real: bool = False
) -> Array:
    """Run the network on b, and return every layer's x, of shape `(num_layers, *batch, *in_shape)`.

    Scaling b by a positive number scales the result by the same. A dense A is factorised in each
    call, unless it comes from `operators.factorize`. NaN in an argument raises a ValueError or,
    under `jit` and `vmap`, gives NaN.

    Args:
        params: From `init` or `fit`.
        A: A matrix or an operator.
        b: The measurements. Leading axes beyond the output shape of A are a batch.
        shrinkage: `shrinkage(own, u, threshold)` returns x, in place of the firm shrinkage. `own`
            is this layer's `shrinkage_params`, and u is one signal, scaled to a size of about 1.
        real: Whether x is real, though A or b is complex.

    >>> A = np.random.default_rng(0).normal(size=(32, 64))
    >>> x = 3 * np.eye(64)[7]
    >>> xs = admjax.learned.apply(admjax.learned.init(A), A, A @ x)
    >>> print(xs.shape, xs[-1, 7].round(2))
    (16, 64) 3.0
    """
    problem = Problem(A, b, L1(real=real), Exact())
    xs, faults = _apply(read(params, problem, shrinkage), problem, shrinkage)
    raise_faults(faults)
    return xs


@functools.partial(jit, kernels=SOLVE, static_argnums=2)
def _apply(
    params: Params, problem: Problem, shrinkage: Shrinkage | None
) -> tuple[Array, dict[str, Array]]:
    held = jax.lax.stop_gradient(problem)
    layers = build(problem, shrinkage, parameters.is_adaptive(params))
    return run(layers, params, problem.b), held.operator_faults() | held.data_faults()


def read(params: Any, problem: Problem, shrinkage: Shrinkage | None) -> Params:
    """Check that the parameters suit this problem and shrinkage, and give them its precision."""
    if shrinkage is not None and not callable(shrinkage):
        raise TypeError("`shrinkage` must be a function of (own parameters, u, threshold).")
    in_shape, dtype = problem.A.in_shape, problem.b.real.dtype
    return parameters.read(params, in_shape, dtype, own_shrinkage=shrinkage is not None)


@functools.partial(jit, kernels=SOLVE, static_argnums=(1, 2))
def build(problem: Problem, shrinkage: Shrinkage | None, is_adaptive: bool) -> Layers:
    """Prepare the layers for this problem's A."""
    A, dtype = by_adjoints(problem.A.prepared()), problem.b.dtype
    if is_adaptive:
        return adaptive.Network(inverse.factorized(A, dtype), problem.real)
    return thresholded.Network(inverse.prepare(A, dtype), shrinkage, problem.real)


def run(layers: Layers, params: Params, b: Array) -> Array:
    """Return every layer's x, for one b or a batch."""
    one = functools.partial(layers.run, parameters.per_layer(params))
    for _ in range(b.ndim - len(layers.inverse.rotation.in_shape)):
        one = jax.vmap(one, out_axes=1)
    return one(b)
