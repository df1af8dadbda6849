"""The paper's two stopping rules. They serve any method, and one may bring its own forms."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._numerics import norm, ratio
from admjax.methods.base import optimality_residual, signal
from admjax.problem.model import Point, Problem, Start


def relative_change(before: Array, after: Array) -> Array:
    """‖after − before‖ / ‖before‖. An x that has yet to leave zero has not settled."""
    return ratio(norm(after - before), norm(before), jnp.inf)


def change(method: Any, problem: Problem, before: Any, after: Any) -> Array:
    """The paper's RelChg."""
    return relative_change(signal(method, problem, before), signal(method, problem, after))


def residual(method: Any, problem: Problem, state: Any) -> Array:
    """The paper's Res."""
    point = method.point(problem, state)
    return optimality_residual(problem, point, problem.regularizer.prox_dual(point.Aty, 1.0))


def is_met(rule: str, tol: Array, method: Any, problem: Problem, before: Any, after: Any) -> Array:
    """Tell whether a step meets the rule "change" or "residual"."""
    if rule == "change":
        return getattr(type(method), rule, change)(method, problem, before, after) < tol
    return getattr(type(method), rule, residual)(method, problem, after) <= tol


def last_iterate(method: Any, problem: Problem, state: Any, point: Point) -> Start:
    """What these rules return: the method's own x, inside the constraints, and its own y."""
    y = method.dual(problem, state) if hasattr(method, "dual") else None
    x = problem.admit(signal(method, problem, state))
    return Start(x, point.y if y is None else y, point.v)
