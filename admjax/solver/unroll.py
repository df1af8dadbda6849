"""A fixed number of steps under `lax.scan`, differentiable through every one."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import uniform
from admjax._precision import in_precision, promoting
from admjax._pytree import replace
from admjax.methods.base import BLOCK, Method, move, signal
from admjax.operators.differentiable import by_adjoints
from admjax.problem.fidelities import Fidelity
from admjax.problem.model import Problem
from admjax.problem.regularizer import Regularizer
from admjax.solver import driver
from admjax.solver.batch import batch_shape, each
from admjax.solver.sharding import automatically


@promoting
def unroll(
    A: Any,
    b: Any,
    regularizer: Regularizer,
    fidelity: Fidelity,
    method: Method,
    num_steps: int,
    *,
    checkpoint: bool = False,
) -> Array:
    """Take `num_steps` steps of `method`, as `solve` would, and return every iterate.

    The result has shape `(num_steps, *batch, *A.in_shape)`, and is differentiable in the data and
    in the method's parameters. Each of those may be one value or one a step, and is not held to
    the range in which the method converges. Nothing is certified, and there is no Newton finish.

    With `checkpoint`, the reverse pass keeps one state a block of steps, and recomputes the rest.

    >>> method = admjax.DADM(beta=jnp.linspace(4.0, 1.0, 60))
    >>> xs = admjax.unroll([[0.6, 0.8]], [4.0], admjax.L1(), admjax.Exact(), method, 60)
    >>> print(xs.shape, abs(xs[-1]).round(2))
    (60, 2) [0. 5.]
    """
    problem, num_steps = Problem(A, b, regularizer, fidelity), operator.index(num_steps)
    if num_steps < 1:
        raise ValueError(f"`num_steps` is {num_steps}. Ask for at least one step.")
    method = in_precision(method, problem.b.real.dtype)
    for path, leaf in jax.tree.leaves_with_path(method):
        if jnp.shape(leaf) not in ((), (num_steps,)):
            raise ValueError(
                f"method{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}. "
                f"Pass one value, or one for each of the {num_steps} steps."
            )
    return _unroll(problem, method, num_steps, bool(checkpoint))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _unroll(problem: Problem, method: Method, num_steps: int, checkpoint: bool) -> Array:
    scan = functools.partial(_scan, num_steps=num_steps, checkpoint=checkpoint)
    return automatically(scan, problem, method, axis=1 + len(batch_shape(problem)))


def _scan(problem: Problem, method: Method, num_steps: int, checkpoint: bool) -> Array:
    def in_blocks(parameter: Array) -> Array:
        each = jnp.broadcast_to(parameter, num_steps)
        return jnp.pad(each, (0, -num_steps % BLOCK), mode="edge").reshape(-1, BLOCK)

    schedule = jax.tree.map(in_blocks, method)
    first = jax.tree.map(lambda parameter: parameter[0, 0], schedule)
    shared = driver.prepare(by_adjoints(problem), first)
    shared = replace(shared, scaling=shared.scaling.for_unrolling())

    def iterates(one: Problem, _: None) -> Array:
        def step(before: Any, method: Method) -> tuple[Any, Any]:
            after = uniform(method.step(one, before))
            return after, (one.signal(signal(method, one, after)), move(method, before, after))

        def block(state: Any, methods: Method) -> tuple[Any, Array]:
            state, (xs, moves) = jax.lax.scan(step, state, methods, length=BLOCK)
            return uniform(first.adapt(one, state, moves)), xs

        body = jax.checkpoint(block, prevent_cse=False) if checkpoint else block
        _, xs = jax.lax.scan(
            body, uniform(first.init(one)), schedule, length=-(-num_steps // BLOCK)
        )
        return xs.reshape(-1, *xs.shape[2:])[:num_steps]

    xs, batch = each(iterates, shared, None, axis=1), batch_shape(problem)
    return xs.reshape(num_steps, *batch, *xs.shape[1 + bool(batch) :])
