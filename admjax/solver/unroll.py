"""A fixed number of steps under `lax.scan`, differentiable through every one."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import uniform
from admjax._inputs import check_size
from admjax._precision import in_precision, promoting
from admjax._programs import SOLVE, jit
from admjax._pytree import replace
from admjax.methods.base import Method, move
from admjax.operators.differentiable import by_adjoints
from admjax.problem.fidelity import Fidelity
from admjax.problem.regularizer import Regularizer
from admjax.solver import driver
from admjax.solver.batch import Batch, Task
from admjax.solver.call import read_batch, read_problem
from admjax.solver.plan import Plan, device_of, make_plan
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
    init: Any = None,
    checkpoint: bool = False,
) -> Array:
    """Take `num_steps` steps of `method`, as `solve` would, and return every iterate.

    The result has shape `(num_steps, *batch, *A.in_shape)`, and is differentiable in the data, a
    `Denoiser` and the method's parameters. Each of the last may be one value or one a step, and is
    not held to the range in which the method converges. Nothing is certified, so there is no
    Newton step, and no gap to steer the penalty of a transform.

    `init` is a first x, or a `Solution`. With `checkpoint`, the reverse pass keeps one state in
    eight, or one a step with a `Denoiser`, and recomputes the rest.

    >>> method = admjax.DADM(beta=jnp.linspace(4.0, 1.0, 60))
    >>> xs = admjax.unroll([[0.6, 0.8]], [4.0], admjax.L1(), admjax.Exact(), method, 60)
    >>> print(xs.shape, abs(xs[-1]).round(2))
    (60, 2) [0. 5.]
    """
    _, problem, options = read_problem(A, b, regularizer, fidelity, {"init": init})
    num_steps = operator.index(num_steps)
    if num_steps < 1:
        raise ValueError(f"`num_steps` is {num_steps}. Ask for at least one step.")
    method = in_precision(method, problem.b.real.dtype)
    for path, leaf in jax.tree.leaves_with_path(method):
        if jnp.shape(leaf) not in ((), (num_steps,)):
            raise ValueError(
                f"method{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}. "
                f"Pass one value, or one for each of the {num_steps} steps."
            )
    batch = read_batch(Task(problem, method, None), options["init"])
    check_size(
        f"`num_steps` = {num_steps}", num_steps * math.prod(batch.shape) * problem.A.shape[1]
    )
    return _unroll(make_plan(batch, device_of(batch, method)), num_steps, bool(checkpoint), batch)


@functools.partial(jit, kernels=SOLVE, static_argnums=(0, 1, 2))
def _unroll(plan: Plan, num_steps: int, checkpoint: bool, batch: Batch) -> Array:
    return automatically(functools.partial(_scan, plan, num_steps, checkpoint), batch, axis=1)


def _scan(plan: Plan, num_steps: int, checkpoint: bool, batch: Batch) -> Array:
    problem, method = batch.task.problem, batch.task.method
    methods = jax.tree.map(lambda parameter: jnp.broadcast_to(parameter, num_steps), method)
    schedule = methods, problem.regularizer.unrolled_layers(num_steps)
    first = jax.tree.map(lambda parameter: parameter[0], methods)
    flat = replace(
        batch, task=replace(batch.task, problem=by_adjoints(problem), method=first)
    ).flat()
    flat = driver.prepared(plan, driver.in_canonical_form(plan, flat))
    flat = flat.replacing(scaling=flat.task.problem.scaling.for_unrolling())
    # A denoiser's own work outweighs a state, so there every step is worth a checkpoint.
    adapts = type(method).adapt is not Method.adapt
    size = plan.block if adapts or (checkpoint and problem.regularizer.has_value) else 1

    def iterates(task: Task) -> Array:
        one, start = task.problem, task.start

        def step(before: Any, layer: tuple[Method, Regularizer | None]) -> tuple[Any, Any]:
            method, regularizer = layer
            now = one if regularizer is None else replace(one, regularizer=regularizer)
            after = uniform(method.step(now, before))
            return after, (now.signal(method.signal(now, after)), move(method, before, after))

        def block(state: Any, layers: Any) -> tuple[Any, Array]:
            state, (xs, moves) = jax.lax.scan(step, state, layers, length=size)
            return uniform(first.adapt(one, state, moves)), xs

        state = uniform(first.init(one) if start is None else first.init(one, start))
        save = functools.partial(jax.checkpoint, prevent_cse=False) if checkpoint else lambda f: f
        if size == 1 or num_steps <= size:
            return jax.lax.scan(save(step), state, schedule, length=num_steps)[1][0]

        count, left = divmod(num_steps, size)
        blocks = jax.tree.map(
            lambda a: a[: count * size].reshape(count, size, *a.shape[1:]), schedule
        )
        state, xs = jax.lax.scan(save(block), state, blocks, length=count)
        xs = jax.lax.collapse(xs, 0, 2)
        if not left:
            return xs
        rest = jax.tree.map(lambda a: a[-left:], schedule)
        return jnp.concatenate([xs, jax.lax.scan(step, state, rest, length=left)[1][0]])

    return jnp.moveaxis(batch.unflatten(flat.map(iterates)), len(batch.shape), 0)
