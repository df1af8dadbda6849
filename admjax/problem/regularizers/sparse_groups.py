"""The sparse group lasso, whose two norms have one prox between them."""

from jax import Array

from admjax._pytree import pytree
from admjax.operators.linear_map import merge_faults
from admjax.problem.functions import Step
from admjax.problem.regularizer import Regularizer


@pytree
class SparseGroups(Regularizer):
    """The sum of multiples of an `L1` and a `GroupL2`, with the exact zeros of both."""

    entries: Regularizer
    groups: Regularizer

    def value(self, x: Array) -> Array:
        return self.entries.value(x) + self.groups.value(x)

    def prox(self, x: Array, step: Step) -> Array:
        """Shrinking a group changes no sign, and so no subgradient of the ℓ1 norm."""
        return self.groups.prox(self.entries.prox(x, step), step)

    def share_steps(self, values: Array) -> Array | None:
        return self.groups.share_steps(values)

    def faults(self) -> dict[str, Array]:
        return merge_faults([self.entries.faults(), self.groups.faults()])
