"""Check the input, and set up the run of one problem."""

import jax.numpy as jnp
from jax import Array

from admjax._numerics import norm, ratio
from admjax._pytree import replace, select
from admjax.certificate import equilibrium, free
from admjax.methods import base
from admjax.methods.base import Method
from admjax.problem.model import Problem, Start, not_finite, out_of_range
from admjax.solver import history, iterate
from admjax.solver.run import ITERATE, RUNNING, VERIFY, Findings, Run, Stopping
from admjax.solver.solution import Status

# Verifying adds rounding to the estimate, so the first goal is this share of `tol`.
FIRST_GOAL = 0.9


def faults(
    problem: Problem, method: Method, stopping: Stopping, start: Start | None, gain: Array
) -> dict[str, Array]:
    """Map each complaint about the input to whether it applies. The most basic come first."""
    found = problem.operator_faults(entries=False) | problem.data_faults()
    found |= out_of_range("`A`", gain)
    found |= out_of_range("x, which is about `b` over `A`,", ratio(norm(problem.b), gain))
    found["`tol` is negative or NaN. Pass a small positive number."] = ~(stopping.tol >= 0)
    found["`max_iter` is negative. Pass a count of iterations."] = stopping.max_iter < 0
    found |= ({} if start is None else not_finite("init", start)) | method.faults(problem)
    return found if problem.regularizer.has_value else found | equilibrium.faults(problem)


def pull_at_zero(problem: Problem) -> tuple[Array, Array, Array]:
    """Return the y that goes with x = 0, A*y, and how much larger than y that is."""
    y = jnp.nan_to_num(problem.fidelity.slope(problem.b))
    z = problem.A.adjoint(y)
    return y, z, gain_of(y, z)


def gain_of(y: Array, z: Array) -> Array:
    """How much larger z = A*y is than y."""
    return jnp.max(jnp.abs(z)) * ratio(1, jnp.max(jnp.abs(y)))


def begin(
    problem: Problem,
    method: Method,
    stopping: Stopping,
    start: Start | None,
    has_free: bool,
    gain: Array | None = None,
) -> Run:
    """Start the method. An earlier answer is verified first, or x = 0 if that looks optimal.

    Whoever has the `gain` of A already, and a point of their own to verify, saves a product.
    """
    b, W, count = problem.b, problem.transform, jnp.zeros((), jnp.int32)
    calls = count + problem.scaling.calls + problem.probe_calls() + 1
    calls += base.costs(method, problem, start is not None).init
    calls += 0 if problem.regularizer.has_value else 4
    if start is not None and problem.basis is not None:
        start = replace(start, x=problem.basis.apply(start.x))
    offset, rest = None, problem
    if has_free and stopping.rule == "gap":
        offset, fitting = free.fit_offset(problem)
        rest, calls = replace(problem, b=b - problem.A.apply(offset)), calls + fitting + 1
        start = None if start is None else replace(start, x=start.x - offset)

    y, z, own = pull_at_zero(rest)
    gain = own if gain is None else gain
    invalid = jnp.any(jnp.array(list(faults(problem, method, stopping, start, gain).values())))
    x, v = problem.zero(), None if W is None else problem.zero(W.out_shape)
    bounded = problem.box is not None
    x = problem.admit(x) if bounded else x
    best, size = Start(x, y, v), norm(rest.b)
    plausible = (gain == 0) | (size <= jnp.finfo(b.dtype).eps ** 0.5 * norm(b))
    warm = start is not None and start.y is not None and stopping.rule == "gap"
    # Only a repair tells whether W*v can balance z. It often can if z is small.
    pull = problem.regularizer.dual_norm(z) if W is None else jnp.max(jnp.abs(z))
    inside = not bounded if pull is None else pull <= 1 + stopping.tol**0.5
    if offset is not None and W is None and pull is not None:
        inside &= pull != 0  # Least squares alone has a small gap long before x is accurate.
    if not warm or (W is None and pull is not None):
        plausible |= inside & problem.fidelity.allows_all()
    # Zero may be a fixed point of a denoiser, yet not the one that the start leads to.
    plausible &= problem.regularizer.has_value
    if start is not None and warm:
        known = v if start.v is None else start.v
        best = select(plausible, best, Start(problem.admit(start.x), start.y, known))
        plausible |= True

    stage = jnp.where(invalid | plausible | (stopping.max_iter == 0), VERIFY, ITERATE)
    status = jnp.where(invalid, int(Status.INVALID_INPUT), RUNNING)
    times = count, calls, iterate.next_pause(count), iterate.patience(problem, method, stopping)
    objective, reach = problem.fidelity.value(rest.b), ratio(size, gain)
    objective = jnp.where(jnp.any(x != 0), jnp.inf, objective) if bounded else objective
    if not problem.regularizer.has_value:
        objective, reach = jnp.inf + objective, equilibrium.typical_size(problem)
    goal = FIRST_GOAL * stopping.tol
    figures = jnp.inf, objective, goal, jnp.inf, iterate.NEAR_FLOOR, reach
    signal = x if problem.basis is None else problem.zero(problem.basis.in_shape)
    c = None if problem.level is None else problem.zero(())
    return Run(
        method.init(rest, start),
        best,
        jnp.stack(figures, dtype=size.dtype),
        jnp.stack([stage, status, *times], dtype=jnp.int32),
        remainder=None if offset is None else rest.b,
        offset=offset,
        last_y=y,
        ray=y,
        findings=Findings(
            signal.real if problem.real else signal, y, v, jnp.zeros(3, size.dtype), c
        ),
        history=history.blank(size.dtype) if stopping.history else None,
    )
