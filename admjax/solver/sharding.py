"""Let the compiler place a solve whose arguments are sharded over a mesh with explicit axes.

With such axes, which `jax.make_mesh` gives by default, every reshape and gather would have to name
the sharding of its result.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from admjax._pytree import is_concrete
from admjax.solver.batch import Batch, owned


def is_spread(tree: Any) -> bool:
    """Tell whether any array has been placed on a mesh, or is traced on one with explicit axes."""

    def spread(leaf: jax.Array) -> bool:
        if is_concrete(leaf) and not isinstance(leaf.sharding, NamedSharding):
            return leaf.sharding.num_devices > 1
        return is_concrete(leaf) or bool(jax.typeof(leaf).sharding.mesh.explicit_axes)

    return any(spread(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))


def automatically(function: Callable[[Batch], Any], batch: Batch, axis: int = 0) -> Any:
    """Call `function`. In each result, the batch's axes begin at `axis`, and are sharded as b's."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(batch))
    if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return function(batch)
    of_b = (jax.typeof(b.array).sharding.spec[: len(b.lead)] for b in owned(batch.task.problem.b))
    sharding = NamedSharding(mesh, PartitionSpec(*[None] * axis, *next(of_b, ())))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=sharding)(batch)
