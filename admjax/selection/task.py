"""The arguments that these functions share, read once for all their solves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from admjax._precision import in_precision
from admjax.models import take_l1, with_defaults
from admjax.operators import Operator
from admjax.problem.fidelity import Fidelity
from admjax.problem.model import Problem
from admjax.problem.regularizers.l1 import L1
from admjax.solver.call import batch_shape, call, read_problem, read_sample_weight
from admjax.solver.solution import Solution


class Task(NamedTuple):
    """The user's A and `L1`, the problem that they make, and every keyword of `solve`."""

    A: Operator
    l1: L1
    problem: Problem
    options: dict[str, Any]

    @property
    def batch(self) -> tuple[int, ...]:
        """The leading axes of b, the fidelity and the sample weights."""
        return batch_shape(self.problem, self.options["sample_weight"])

    @property
    def norm(self) -> Any:
        """The `L1` of the coefficients."""
        return self.problem.analyses[0][1] if self.problem.analyses else self.problem.regularizer

    @property
    def weights(self) -> Array:
        """The weight of each coefficient."""
        shape = self.A.in_shape if self.l1.basis is None else self.l1.basis.out_shape
        return jnp.broadcast_to(jnp.asarray(self.norm.dual_radius(), self.real), shape)

    @property
    def real(self) -> Any:
        """The real dtype of the solves."""
        return jnp.finfo(self.problem.b.dtype).dtype

    def coefficients(self, x: Array) -> Array:
        """W @ x, for any batch."""
        W = self.problem.transform or self.problem.basis
        return x if W is None else W @ x

    def solve(self, weights: Array | None = None, **changes: Any) -> Solution:
        """Solve with other `weights`, which may be a batch, or other keywords."""
        return call(self.problem, **self.options | changes, weights=weights)


def read(A: Any, b: Any, fidelity: Fidelity, keywords: dict[str, Any], **by_row: Any) -> Task:
    """Check the shapes and the keywords. Any `folds` join the options, in the order of the rows."""
    l1 = take_l1(keywords)
    A, problem, options = read_problem(A, b, l1, fidelity, with_defaults(keywords) | by_row)
    options["sample_weight"] = read_sample_weight(problem, options["sample_weight"])
    return Task(in_precision(A, jnp.finfo(problem.b.dtype).dtype), l1, problem, options)
