"""Total variation: a norm of the differences between neighbours."""

from jax import Array

from admjax._pytree import pytree, static
from admjax.operators import Differences
from admjax.problem.functions import Step
from admjax.problem.groups import GroupL2
from admjax.problem.l1 import L1
from admjax.problem.regularizer import Cone, Parts, Regularizer


@pytree
class TV(Regularizer):
    """The total variation of an N-D array, by forward differences with no wrap-around.

    Args:
        isotropic: Sum the 2-norm of the gradient at each point. Otherwise, its 1-norm.
        nonneg: Keep x real and at least 0.

    >>> steps = admjax.solve(ops.Identity(4), [0, 0, 4, 4], admjax.TV(), admjax.Squares(2.0))
    >>> steps.x.round(2).tolist()
    [1.0, 1.0, 3.0, 3.0]
    """

    isotropic: bool = static(default=True)
    nonneg: bool = static(default=False)

    @property
    def real(self) -> bool:  # type: ignore[override]
        return self.nonneg

    def parts(self, shape: tuple[int, ...]) -> Parts:
        norm = GroupL2(axis=0) if self.isotropic else L1()
        return Parts(Cone(self.nonneg), Differences(shape), norm)

    def value(self, x: Array) -> Array:
        return self.parts(x.shape).value(x)

    def prox(self, x: Array, step: Step) -> Array:
        return self.parts(x.shape).prox(x, step)
