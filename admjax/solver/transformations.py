"""A solve as a JAX function: what `jit`, `vmap`, `grad` and sharded arguments do to it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from admjax._control import uniform
from admjax._derivatives import moving, unmoved
from admjax._precision import promoting
from admjax._programs import SOLVE, is_eager, is_plain, jit
from admjax._pytree import is_concrete, replace
from admjax.methods.accelerated.method import Accelerated
from admjax.solver import driver
from admjax.solver.autodiff import implicit
from admjax.solver.batch import Batch
from admjax.solver.padding import padded, trimmed
from admjax.solver.plan import Device, Plan, device_of, make_plan, padded_shape
from admjax.solver.run import Run
from admjax.solver.sharding import automatically, is_spread
from admjax.solver.solution import Solution


def solve(batch: Batch) -> Solution:
    """Solve every member of the batch."""
    leaves = jax.tree.leaves(batch)
    device = device_of(leaves, batch.task.method)
    if is_spread(leaves):
        return _solve_spread(device, batch)
    if is_concrete(leaves):  # With nothing traced, there is no derivative to define.
        if (shape := padded_shape(batch.task)) is None or not is_eager():
            return _run(device, batch)[0]
        solution = _run(device, padded(batch, shape, device.is_cpu))[0]
        return trimmed(solution, batch.task.problem.A.shape, device.is_cpu)
    # A tracer of `vmap` may still hold a NumPy array, which `custom_jvp` refuses in JAX 0.12.
    batch = jax.tree.map(lambda a: a if is_concrete(a) else jnp.copy(a), batch)
    return _differentiable(device, uniform(batch))[0]


@functools.partial(jit, kernels=SOLVE, static_argnums=0)
def _solve_spread(device: Device, batch: Batch) -> Solution:
    return automatically(lambda batch: _differentiable(device, batch)[0], batch)


def _run(device: Device, batch: Batch) -> tuple[Solution, Run]:
    plan = make_plan(batch, device)
    run = (driver.solve if is_plain(batch) else _compiled)(plan, batch)
    return run.solution(on_host=device.is_cpu), run


@functools.partial(jit, kernels=SOLVE, static_argnums=0)
def _compiled(plan: Plan, batch: Batch) -> Run:
    """`driver.solve` as one program. The axis of a `jax.vmap` joins the batch, which is planned."""
    if batch.task.bar is not None:  # JAX 0.7 would drop the bar's callbacks, as having no effect.
        return driver.solve(plan, batch)
    mappable = jax.custom_batching.custom_vmap(lambda batch: driver.solve(plan, batch))

    @mappable.def_vmap
    def _(size: int, mapped: list[Batch], batch: Batch) -> tuple[Run, Any]:
        larger = batch.under_vmap(size, mapped[0])
        run = _compiled(make_plan(larger, plan.device), larger)
        return run, jax.tree.map(lambda _: True, run)

    return mappable(batch)


_differentiable = jax.custom_jvp(_run, nondiff_argnums=(0,))


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
@promoting
def _(device: Device, primals: tuple[Batch], tangents: tuple[Batch]) -> tuple[Any, Any]:
    (batch,), change = primals, moving(tangents[0].task.problem)
    if all(tangent is None for tangent in change):
        return (found := _differentiable(device, batch)), unmoved(found)
    plan, scaling, solved = make_plan(batch, device), None, batch
    if isinstance(batch.task.method, Accelerated) and plan.before is None and not batch.axes()[0]:
        # The solve and its derivative share one factorisation.
        scaling = implicit.scaling_for(plan, batch.example)
        solved = batch.replacing(scaling=scaling)
    found = _differentiable(device, solved)  # So that higher derivatives follow too.
    moves = implicit.tangents(plan, batch, change, found, scaling)
    still, fixed = unmoved(found)
    return found, (replace(still, **moves), fixed)
