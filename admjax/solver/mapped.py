"""A solve under `jit`, which `jax.vmap` turns into a batch on leading axes wherever it can.

Left to itself, `vmap` would step every member until the slowest ends.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._pytree import replace
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start
from admjax.problem.scaling import Scaling
from admjax.solver import driver, route
from admjax.solver.batch import Members, batch_shape, members, unflatten
from admjax.solver.run import Solved, Stopping

Results = tuple[Solved, Scaling]


@functools.partial(jax.jit, static_argnums=4)
def solve(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None, path: bool
) -> Results:
    """`route.solve`, as one program."""
    if stopping.progress:  # JAX 0.7 would drop the bar's callbacks, as having no effect.
        return route.solve(problem, method, stopping, start, path)
    one, shapes = functools.partial(route.solve, path=path), []

    @jax.custom_batching.custom_vmap
    def mappable(*arguments: Any) -> Results:
        found = one(*arguments)
        shapes.append(jax.tree.map(jax.typeof, found))
        return found

    @mappable.def_vmap
    def _(size: int, mapped: Any, *arguments: Any) -> tuple[Results, Any]:
        own, *others, _ = mapped
        shared = Members(fidelity=own.fidelity if path else None).problem(own), others
        if any(jax.tree.leaves(shared)):
            # A shortcut chooses among sizes, and `vmap` would try them all.
            found = (_in_turn(one, mapped) if quick else jax.vmap(one, _axes(mapped)))(*arguments)
            return found, jax.tree.map(lambda _: True, found)
        solved, scaling = _as_batch(size, mapped, path, shapes[0], *arguments)
        flags = jax.tree.map(lambda _: True, solved), jax.tree.map(lambda _: False, scaling)
        return (solved, scaling), flags

    quick = route.shortcut(problem, method, stopping, start, path) is not None
    return mappable(problem, method, stopping, start)


def _axes(mapped: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))


def _as_batch(
    size: int,
    mapped: Any,
    path: bool,
    alone: Results,
    problem: Problem,
    method: Method,
    stopping: Stopping,
    start: Start | None,
) -> Results:
    """Solve on leading axes, and give the results the fields that a member has `alone`."""

    def spread(problem: Problem, start: Start | None) -> Members:
        everyone, batch = members(problem, start), batch_shape(problem)
        return unflatten(everyone, batch) if batch else jax.tree.map(lambda a: a[0], everyone)

    axes = _axes(mapped)
    everyone = jax.vmap(spread, (axes[0], axes[3]), int(path), axis_size=size)(problem, start)
    if path:  # Its values share their b, and have an axis of their own.
        mus = jax.tree.map(lambda a: a[:, None], problem.fidelity)
        b, level = jax.tree.map(lambda a: a[0], (everyone.b, everyone.level))
        everyone = everyone._replace(b=b, fidelity=mus, level=level)
    elif not mapped[0].b:
        everyone = everyone._replace(b=problem.b, level=problem.level)
    problem = everyone.problem(problem)
    solved, scaling = solve(problem, method, stopping, everyone.start, path)
    solved = jax.tree.map(lambda a: jnp.moveaxis(a, int(path), 0), solved)
    if (scaling.norm is None) == (alone[1].norm is None):
        return solved, scaling
    if scaling.norm is not None:
        return route.unscaled(solved), Scaling()
    # Only the batch took a shortcut. Zeros stand for no offset and no penalty, and the compiler
    # drops the scaling unless a derivative needs it.
    blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), alone[0])
    solution = replace(solved.solution, penalty=blank.solution.penalty)
    scaling = driver.prepare(problem, method).scaling
    return replace(blank, solution=solution, best=solved.best), scaling


def _in_turn(function: Any, flags: Any) -> Any:
    """`jax.vmap`, over the leaves that `flags` marks, for one member after another."""

    def mapped(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        own = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(flags)) if flag}

        def one(own: dict[int, Array]) -> Any:
            theirs = [own.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(*jax.tree.unflatten(structure, theirs))

        return jax.lax.map(one, own)

    return mapped
