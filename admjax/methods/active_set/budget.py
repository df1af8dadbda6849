"""When Newton's method is worth trying, in which form, and for how long."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from admjax.methods.active_set.newton import on_dual
from admjax.problem.model import Problem
from admjax.problem.scaling import SMALL_ENTRIES, copy_calls

# The most unknowns in the linear system, and entries in the dense copies: 128 MiB in 64-bit.
MAX_UNKNOWNS = 2048
MAX_ENTRIES = 2**24
# A matrix-free operator is only ever copied if it is small. This allows for W and complex parts.
MAX_MATRIX_FREE_ENTRIES = 8 * SMALL_ENTRIES
# ADM runs for about as long as this many Newton steps would take, within this range of iterations.
TYPICAL_STEPS = 30
PATIENCE_RANGE = (96, 3000)
# The finish may then do this many times the work that ADM has done, in at most this many steps.
BUDGET = 8
MAX_STEPS = 400
# Without a copy, a step takes about this many of conjugate gradients, which each cost an iteration.
TYPICAL_PRODUCTS = 32
# Its budget begins at this. On longer vectors than these it gained no more than ADM would have.
FIRST_BUDGET = 2
MAX_UNCOPIED = 2**13


class Plan(NamedTuple):
    """Whether the finish works on a dense copy, and the time of its step in iterations of ADM."""

    copies: bool
    cost: float

    @property
    def patience(self) -> int:
        """The iterations after which it is first worth trying."""
        wait = min(max(TYPICAL_STEPS * self.cost, PATIENCE_RANGE[0]), PATIENCE_RANGE[1])
        return int(max(wait, TYPICAL_STEPS * self.cost / BUDGET))

    def affordable(self, iterations: Array) -> Array:
        """Tell whether the budget after this many iterations is enough for a typical finish."""
        return iterations >= TYPICAL_STEPS * self.cost / BUDGET

    def within_budget(self, before: Array, steps: Array, calls: Array, gain: Array) -> Array:
        """Tell whether a finish may go on, after these steps and uses of A.

        ADM took `before` iterations. Products are less sure to pay than a copy is, so they must
        earn the full budget by their `gain`: the factor by which they have cut the error.
        """
        work, share = steps * self.cost, jnp.asarray(BUDGET)
        if not self.copies:
            work, share = calls / 2, jnp.minimum(FIRST_BUDGET * gain, BUDGET)
        return (steps < MAX_STEPS) & (work / share < before)


def plan(problem: Problem, method: Any) -> Plan | None:
    """A copy if the method allows one. Else products, where ADM's own step is not exact."""
    if not hasattr(method, "finish"):
        return None
    if method.finish and (cost := _cost(problem)) is not None:
        return Plan(True, cost)
    linearised = problem.scaling.norm is not None and problem.scaling.spectrum is None
    suits = problem.transform is None and min(problem.A.shape) <= MAX_UNCOPIED
    return Plan(False, TYPICAL_PRODUCTS) if linearised and suits else None


def _cost(problem: Problem) -> float | None:
    """That of a step on a copy, or None if the copy would be too large."""
    (m, n), W = problem.A.shape, problem.transform
    parts = 2 if jnp.iscomplexobj(problem.b) else 1
    unknowns = parts * (m if on_dual(problem) else n)
    length = parts * (m + n + (0 if W is None else W.shape[0]))
    if copy_calls(problem.A) and (
        m * n > SMALL_ENTRIES or unknowns * length > MAX_MATRIX_FREE_ENTRIES
    ):
        return None
    if unknowns > MAX_UNKNOWNS or unknowns * length > MAX_ENTRIES:
        return None
    # Both in flops at the speed of a matrix product, as measured on a CPU.
    newton = unknowns * length * (2 * unknowns + 100) + unknowns**3 + 1e6
    spectrum = problem.scaling.spectrum
    dense = problem.A.stored or (spectrum is not None and spectrum.rotation.stored)
    adm = 16 * parts**2 * m * n * dense + 300 * length
    return newton / (adm + 1e5)
