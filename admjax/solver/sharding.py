"""Let the compiler place a solve whose arguments are sharded over a mesh with explicit axes.

With such axes, which `jax.make_mesh` gives by default, every reshape and gather would have to name
the sharding of its result.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from admjax._pytree import is_concrete
from admjax.problem.model import Problem


def is_spread(tree: Any) -> bool:
    """Tell whether any array has been placed on a mesh, or is traced on one with explicit axes."""

    def spread(leaf: jax.Array) -> bool:
        if is_concrete(leaf) and not isinstance(leaf.sharding, NamedSharding):
            return leaf.sharding.num_devices > 1
        return is_concrete(leaf) or bool(jax.typeof(leaf).sharding.mesh.explicit_axes)

    return any(spread(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))


def automatically(function: Callable[..., Any], problem: Problem, *others: Any, axis: int) -> Any:
    """Call `function`. In each result, b's batch axes end at `axis`, and keep their sharding."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves((problem, others)))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(problem, *others)
    batch = jax.typeof(problem.b).sharding.spec[: problem.b.ndim - len(problem.A.out_shape)]
    sharding = NamedSharding(mesh, PartitionSpec(*[None] * (axis - len(batch)), *batch))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=sharding)(problem, *others)
