"""What the paper's two methods share: the ℓ1/ℓ1 model as a larger basis pursuit.

With Â = (A, νI)/√(1 + ν²), b̂ = νb/√(1 + ν²) and x̂ = (νx, r), it is min ‖x̂‖₁ with Âx̂ = b̂.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from admjax._inputs import Shape, as_real
from admjax._numerics import inner, magnitude, norm, ratio, shrink
from admjax._pytree import pytree, replace
from admjax.certificate.gap import conjugate_at
from admjax.methods.base import Method
from admjax.operators import Operator
from admjax.problem.fidelities.absolute import Absolute
from admjax.problem.fidelities.exact import Exact
from admjax.problem.functions import Step
from admjax.problem.model import Point, Problem, Start
from admjax.problem.regularizer import Regularizer


@pytree
class Augmented(Operator):
    """Â, with no matrix formed."""

    A: Operator
    nu: Array

    @property
    def in_shape(self) -> Shape:
        return (sum(self.A.shape),)

    @property
    def out_shape(self) -> Shape:
        return self.A.out_shape

    @property
    def orthonormal_rows(self) -> bool:
        return self.A.orthonormal_rows

    @property
    def length(self) -> Array:
        """√(1 + ν²)."""
        return jnp.sqrt(1 + self.nu**2)

    @property
    def unit(self) -> Array:
        """The factor on x. At ν = 0 any will do: r has no effect, and this is basis pursuit."""
        return jnp.where(self.nu > 0, self.nu, 1)

    def split(self, joined: Array) -> tuple[Array, Array]:
        """Return the parts in the shapes of x and of b."""
        n = self.A.shape[1]
        return joined[:n].reshape(self.A.in_shape), joined[n:].reshape(self.A.out_shape)

    def apply(self, x: Array) -> Array:
        signal, r = self.split(x)
        return (self.A.apply(signal) + self.nu * r) / self.length

    def adjoint(self, y: Array) -> Array:
        return _join(self.A.adjoint(y), self.nu * y) / self.length


@pytree
class Joined(Regularizer):
    """ν·R(x) + ‖r‖₁, as a function of x̂."""

    regularizer: Regularizer
    A: Augmented

    def value(self, x: Array) -> Array:
        signal, r = self.A.split(x)
        return self.A.unit * self.regularizer.value(signal / self.A.unit) + jnp.sum(magnitude(r))

    def prox(self, x: Array, step: Step) -> Array:
        (signal, r), unit = self.A.split(x), self.A.unit
        return _join(unit * self.regularizer.prox(signal / unit, step / unit), shrink(r, step))


def _join(signal: Array, r: Array) -> Array:
    return jnp.concatenate([signal.ravel(), r.ravel()])


def _augmented(problem: Problem) -> Augmented | None:
    fidelity = problem.fidelity
    return Augmented(problem.A, fidelity.nu) if isinstance(fidelity, Absolute) else None


def augment(problem: Problem) -> Problem:
    """Return the problem that the paper iterates on. Only ℓ1/ℓ1 changes."""
    if problem.analyses:
        raise ValueError(
            "PADM and DADM need a regularizer with a simple prox, which rules out TV, a basis that "
            "is not unitary, and `nonneg` with a basis. Use method=admjax.Accelerated()."
        )
    if (A := _augmented(problem)) is None:
        return problem
    b, regularizer = problem.b * (A.unit / A.length), Joined(problem.regularizer, A)
    return replace(problem, A=A, b=b, regularizer=regularizer, fidelity=Exact())


def starting_pair(problem: Problem, start: Start | None) -> tuple[Array, Array]:
    """The first x and y of the augmented problem: zero, unless a start is given."""
    x = problem.zero() if start is None else start.x
    y = jnp.zeros_like(problem.b) if start is None or start.y is None else start.y
    if (A := _augmented(problem)) is None:
        return x, y
    r = jnp.zeros_like(y) if start is None else problem.b - problem.A.apply(x)
    return _join(A.unit * x, jnp.where(A.nu > 0, r, 0)), A.length * y


def largest_eigenvalue(problem: Problem) -> Array:
    """λmax for the augmented problem, from the norm that has been found for A."""
    assert problem.scaling.norm is not None
    square, A = problem.scaling.norm**2, _augmented(problem)
    return square if A is None else (square + A.nu**2) / A.length**2


def restore(problem: Problem, point: Point) -> Point:
    """Take a point of the augmented problem back to `problem`."""
    if (A := _augmented(problem)) is None:
        return point
    signal, r = A.split(point.x)
    Ax = (A.length * point.Ax - A.nu * r) / A.unit
    return Point(signal / A.unit, Ax, point.y / A.length, A.split(point.Aty)[0])


def relative_change(before: Array, after: Array) -> Array:
    """‖after − before‖ / ‖before‖. An x that has yet to leave zero has not settled."""
    return ratio(norm(after - before), norm(before), jnp.inf)


def optimality_residual(problem: Problem, point: Point, z: Array) -> Array:
    """The paper's measure: the largest of the primal residual, the dual residual and the gap."""
    b, fidelity, y = problem.b, problem.fidelity, point.y
    r = fidelity.implied_residual(y, b - point.Ax)
    primal = problem.regularizer.value(point.x) + fidelity.value(r)
    dual = inner(b, y) - conjugate_at(fidelity, r, y)
    residuals = [
        ratio(norm(point.Ax + r - b), norm(b)),
        norm(point.Aty - z) / b.size**0.5,
        ratio(jnp.abs(dual - primal), primal, jnp.inf),
    ]
    return jnp.max(jnp.stack(residuals))


class PaperMethod(Method):
    """A method whose state holds the paper's x and y, for the augmented problem."""

    def signal(self, problem: Problem, state: Any) -> Array:
        A = _augmented(problem)
        return state.x if A is None else A.split(state.x)[0] / A.unit

    def dual(self, problem: Problem, state: Any) -> Array:
        A = _augmented(problem)
        return state.y if A is None else state.y / A.length

    def change(self, problem: Problem, before: Any, after: Any) -> Array:
        """The paper's RelChg."""
        return relative_change(before.x, after.x)

    def residual(self, problem: Problem, state: Any) -> Array:
        """The paper's Res."""
        raise NotImplementedError

    def start_calls(self, problem: Problem) -> int:
        """The uses of A that `starting_pair` takes, given a start."""
        return int(_augmented(problem) is not None)


def optional(name: str, value: Any) -> Any:
    """Read a parameter for which None stands for the paper's rule."""
    return None if value is None else as_real(name, value)


def not_positive(name: str, value: Array | None) -> dict[str, Array]:
    """The complaint about a parameter that must be a number > 0."""
    message = f"`{name}` must be positive and finite. Leave it out for the paper's value."
    return {} if value is None else {message: ~jnp.all((value > 0) & jnp.isfinite(value))}
