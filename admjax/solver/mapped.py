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
from admjax.solver import route, shortcut
from admjax.solver.batch import Members, batch_shape, members, unflatten
from admjax.solver.run import Solved, Stopping


@functools.partial(jax.jit, static_argnums=4)
def solve(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None, path: bool
) -> tuple[Solved, Scaling]:
    """`route.solve`, as one program."""
    plain = functools.partial(route.solve, path=path)
    if stopping.progress:  # JAX 0.7 would drop the bar's callbacks, as having no effect.
        return plain(problem, method, stopping, start)
    mappable = jax.custom_batching.custom_vmap(lambda *arguments: plain(*arguments))
    on_sets = shortcut.applies(problem, method, stopping, path)
    mappable.def_vmap(functools.partial(_batched, path, on_sets))
    return mappable(problem, method, stopping, start)


def _batched(path: bool, on_sets: bool, size: int, mapped: Any, *arguments: Any) -> tuple[Any, Any]:
    """Return the results of a `vmap`, and which have its axis. `mapped` says which arguments do."""
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
    shared = replace(mapped[0], b=None, fidelity=mapped[0].fidelity if path else None), *mapped[1:3]
    if any(jax.tree.leaves(shared)):
        # Each member may want a working set of another size, and `vmap` would try them all.
        one = functools.partial(route.solve, path=path)
        found = (_in_turn(one, mapped) if on_sets else jax.vmap(one, axes))(*arguments)
        return found, jax.tree.map(lambda _: True, found)

    problem, method, stopping, start = arguments

    def spread(problem: Problem, start: Start | None) -> Members:
        everyone, batch = members(problem, start), batch_shape(problem)
        return unflatten(everyone, batch) if batch else jax.tree.map(lambda a: a[0], everyone)

    everyone = jax.vmap(spread, (axes[0], axes[3]), int(path), axis_size=size)(problem, start)
    if path:  # Its values share their b, and have an axis of their own.
        mus = jax.tree.map(lambda a: a[..., None], problem.fidelity)
        everyone = everyone._replace(b=everyone.b[0], fidelity=mus)
    solved, scaling = solve(everyone.problem(problem), method, stopping, everyone.start, path)
    if on_sets:  # A large batch may have gone without them, but the results must look alike.
        solved, scaling = route.unscaled(solved), Scaling()
    solved = jax.tree.map(lambda a: jnp.moveaxis(a, int(path), 0), solved)
    flags = jax.tree.map(lambda _: True, solved), jax.tree.map(lambda _: False, scaling)
    return (solved, scaling), flags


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
