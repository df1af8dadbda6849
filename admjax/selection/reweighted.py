"""Reweighted ℓ1, which charges large entries less, and so comes nearer to counting them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import uniform
from admjax._inputs import as_real
from admjax._numerics import magnitude, ratio
from admjax._precision import cast, promoting
from admjax._programs import is_plain
from admjax._pytree import is_concrete, replace
from admjax.problem.fidelity import Fidelity
from admjax.problem.model import Start
from admjax.problem.regularizers.weights import charged, where_held
from admjax.selection.task import Task, read
from admjax.solver.solution import Solution
from admjax.solver.start import filled, read_start, updated

# ε, as a share of a typical nonzero. Recovery near the phase transition was best about here.
SHARE = 0.3
# The weights stop changing within ten rounds or so.
MAX_ROUNDS = 1000


@promoting
def reweighted_l1(
    A: Any, b: Any, fidelity: Fidelity, rounds: int = 4, *, epsilon: Any = None, **keywords: Any
) -> Solution:
    """Minimise ‖x‖₁ + fidelity(Ax − b), then again `rounds` times with the weights ε/(|xᵢ| + ε).

    This is the method of Candès, Wakin and Boyd. An entry that was zero keeps the weight 1, so the
    fidelity's parameter keeps its meaning. Each solve starts from the one before, and the last is
    returned. It takes the keywords of `basis_pursuit`, and any `weights` multiply its own.

    Args:
        epsilon: ε, in the units of x. By default it follows the size of a typical nonzero, and
            sizes are taken times the `weights`, so that the units of a column make no difference.

    >>> A, b = [[2.0, 1.0, 1.0], [1.0, 1.0, 2.0]], [3.0, 3.0]
    >>> print(admjax.reweighted_l1(A, b, admjax.Squares(0.1)).x.round(1))
    [1. 0. 1.]
    """
    task = read(A, b, fidelity, keywords)
    if not isinstance(rounds, int | np.integer) or not 0 <= rounds <= MAX_ROUNDS:
        raise ValueError(f"`rounds` is {rounds!r}. Pass a Python integer from 0 to {MAX_ROUNDS}.")
    if epsilon is not None:
        epsilon = cast(as_real("epsilon", epsilon), task.real)
        if epsilon.ndim or (is_concrete(epsilon) and not 0 < epsilon < jnp.inf):
            raise ValueError(f"`epsilon` is {epsilon}. Pass one positive number, or leave it out.")

    def round_(start: Start, _: None) -> tuple[Start, Solution]:
        solution = task.solve(_weights(task, start.x, epsilon), init=jax.lax.stop_gradient(start))
        # An invalid member must not pass its NaN on.
        return uniform(jax.tree.map(jnp.nan_to_num, updated(start, solution))), solution

    given = read_start(task.problem, task.options["init"], task.batch)
    start = filled(task.problem, given, task.A.in_shape, task.batch)
    start = start if task.options["intercept"] else replace(start, intercept=None)
    start = uniform((start, task.problem))[0]
    if not is_plain((task.problem, start, task.options, epsilon)):
        return jax.tree.map(lambda a: a[-1], jax.lax.scan(round_, start, length=rounds + 1)[1])
    for _ in range(rounds + 1):
        start, solution = round_(start, None)
    return solution


def _weights(task: Task, x: Array, epsilon: Array | None) -> Array:
    """At x = 0 they are the user's own."""
    sizes, own = jnp.broadcast_arrays(magnitude(task.coefficients(x)), task.weights)
    if epsilon is None:
        axes, sizes = range(-task.weights.ndim, 0), charged(own) * sizes
        sums = (jnp.sum(a, axes, keepdims=True) for a in (sizes**2, sizes))
        epsilon = SHARE * ratio(*sums)
    return where_held(own, own, charged(own) * ratio(epsilon, sizes + epsilon, 1.0))
