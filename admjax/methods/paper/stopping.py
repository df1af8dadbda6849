"""The paper's two stopping rules. They serve any method, and its own two bring their own forms."""

from typing import Any

from jax import Array

from admjax.methods.base import Method
from admjax.methods.paper.augmented import PaperMethod, optimality_residual, relative_change
from admjax.problem.model import Point, Problem, Start


def is_met(
    rule: str, tol: Array, method: Method, problem: Problem, before: Any, after: Any
) -> Array:
    """Tell whether a step meets the rule "change" or "residual"."""
    if isinstance(method, PaperMethod):
        changed = rule == "change"
        return (
            method.change(problem, before, after) < tol
            if changed
            else method.residual(problem, after) <= tol
        )
    if rule == "change":
        return relative_change(method.signal(problem, before), method.signal(problem, after)) < tol
    point = method.point(problem, after)
    return optimality_residual(problem, point, problem.regularizer.prox_dual(point.Aty, 1.0)) <= tol


def last_iterate(method: Method, problem: Problem, state: Any, point: Point) -> Start:
    """What these rules return: the method's own x, inside the constraints, and its own y."""
    y = method.dual(problem, state) if isinstance(method, PaperMethod) else point.y
    return Start(problem.admit(method.signal(problem, state)), y, point.v)
