"""A user's regularizer or fidelity is refused by name if it is not what a certificate assumes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import make

import admjax
from admjax.problem.probes import function_faults

CASE = make("lasso")


@dataclasses.dataclass(frozen=True)
class Shrinkage:
    """‖x‖₁ + `constant`, with a prox whose threshold is `factor` times the right one."""

    constant: float = 0.0
    factor: float = 1.0

    def value(self, x):
        return jnp.sum(jnp.abs(x)) + self.constant

    def prox(self, x, step):
        return x - jnp.clip(x, -self.factor * step, self.factor * step)


@jax.tree_util.register_dataclass
class Penalty(Shrinkage, admjax.Regularizer):
    pass


@jax.tree_util.register_dataclass
class Misfit(Shrinkage, admjax.Fidelity):
    pass


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    ("constant", "factor", "complaint"),
    [
        (0, 1, None),
        (0, 1.01, None),
        (0.5, 1, "value must be"),
        (0, 2, "prox does"),
        (0, 0.7, "prox does"),
    ],
)
def test_each_breach_is_found_in_any_units(size, constant, factor, complaint):
    functions = (kind(size * constant, float(factor)) for kind in (Penalty, Misfit))
    problem = admjax.Problem(np.float32(CASE.A), np.float32(size * CASE.b), *functions)
    found = jax.jit(function_faults)(problem, np.float32(size))
    found = [" ".join(message.split()[:3]) for message, present in found.items() if present]
    assert len(found) == (2 if complaint else 0)
    assert all(message.split(".")[1].startswith(complaint) for message in found)


@pytest.mark.slow
def test_a_solve_names_the_breach():
    with pytest.raises(ValueError, match=r"Misfit\.value must be zero at zero"):
        admjax.solve(CASE.A, CASE.b, admjax.L1(), Misfit(1.0))
