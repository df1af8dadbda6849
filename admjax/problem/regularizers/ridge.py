"""The squared 2-norm."""

from jax import Array

from admjax._inputs import as_inexact
from admjax._numerics import inner
from admjax._precision import promoting
from admjax._pytree import pytree
from admjax.problem.functions import Step
from admjax.problem.regularizer import Regularizer


@pytree
class Ridge(Regularizer):
    """‖x‖₂²/2. The elastic net is `L1() + c * Ridge()`.

    >>> net = admjax.L1() + 0.5 * admjax.Ridge()
    >>> admjax.solve([[1.0, 2.0]], [9.0], net, admjax.Exact()).x.round(2).tolist()
    [1.0, 4.0]
    """

    separable = True

    def value(self, x: Array) -> Array:
        return inner(x := as_inexact("x", x), x) / 2

    @promoting
    def prox(self, x: Array, step: Step) -> Array:
        return as_inexact("x", x) / (1 + step)
