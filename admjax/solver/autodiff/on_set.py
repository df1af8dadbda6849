"""Derivatives of a lasso or a `Ball` that was solved on an active set, with no factorisation.

x is a fixed point of a proximal gradient step, whose derivative is I − JK. J is that of the prox,
which is zero off the active set, and K = I − A*A in units of the columns' lengths. The inverse is
I + J M⁻¹ J K, for the symmetric M = J − JKJ. So the linear solve needs only the active columns.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import across_members
from admjax._derivatives import implicit
from admjax._least_squares import conjugate_residuals
from admjax._numerics import FLOOR, epsilon, nan_where, norm, ratio, restrict
from admjax.methods.active_set.working_sets import ColumnSet, by_column, shared_energies
from admjax.operators.differentiable import ByAdjoint
from admjax.problem.fidelities.squares import Squares
from admjax.problem.model import Problem, Start
from admjax.solver.autodiff.backward import MAX_STEPS, tolerance_for
from admjax.solver.run import Run

# M has the square of the columns' condition number, so its residual aims this far below `tol`.
AIM = 1e-2


class Lasso(NamedTuple):
    """The lasso at this `mu`, the lengths of its columns, and the solve's `tol`."""

    problem: Problem
    mu: Array
    lengths: Array
    tol: Array

    def residual(self, x: Array) -> Array:
        return self.problem.b - self.problem.A.apply(x)

    def ahead(self, x: Array) -> Array:
        """The gradient step."""
        # For a CPU, JAX's own transpose of this product is five times slower than `apply`.
        pull = ByAdjoint(self.problem.A).adjoint(self.residual(x))
        return x + restrict(pull, x) / self.lengths**2

    def prox(self, u: Array) -> Array:
        return self.problem.regularizer.prox(u, self.mu / self.lengths**2)

    def move(self, x: Array) -> Array:
        return self.prox(self.ahead(x)) - x

    def gram(self, v: Array) -> Array:
        A = self.problem.A
        return restrict(A.adjoint(A.apply(v / self.lengths)), v) / self.lengths


def applies(run: Run) -> Array:
    """Tell whether every member ended in the first stage, which tunes no penalty, at a mu > 0."""
    has_y = jnp.any(run.last_y != 0, range(run.status.ndim, run.last_y.ndim))
    return across_members(jnp.all, jnp.all(run.penalties == 0) & jnp.all(has_y))


def answer(problem: Problem, run: Run, tol: Array, sizes: tuple[int, ...]) -> Start:
    """Functions that have the derivatives of x and y. The sets have these `sizes`.

    A `Ball` is the lasso at a mu that moves so as to keep the residual on its edge.
    """
    held, x, F = jax.lax.stop_gradient(problem), run.whole.x, problem.fidelity
    assert run.best.y is not None
    lengths = jnp.sqrt(shared_energies(held))
    mu = F.mu if isinstance(F, Squares) else ratio(held.fidelity.radius(), norm(run.best.y), 1.0)
    lasso = Lasso(problem, mu, lengths, jax.lax.stop_gradient(jnp.fmax(tol, run.certified[1])))
    if not isinstance(F, Squares):
        size = functools.partial(_size_of_residual, sizes, jax.lax.stop_gradient(lasso), x)
        slope = jax.lax.stop_gradient(jax.jvp(size, (mu,), (jnp.ones_like(mu),))[1])
        move = functools.partial(_towards_radius, sizes)
        lasso = lasso._replace(mu=implicit(move, (lasso, x, slope), mu, _identity))
    x = _solved(sizes, lasso, x)
    return Start(x, lasso.residual(x) * ratio(1, lasso.mu))


def _solved(sizes: tuple[int, ...], lasso: Lasso, x: Array) -> Array:
    return implicit(Lasso.move, lasso, x, functools.partial(_solve, sizes))


def _size_of_residual(sizes: tuple[int, ...], lasso: Lasso, x: Array, mu: Array) -> Array:
    return norm(lasso.residual(_solved(sizes, lasso._replace(mu=mu), x)))


def _towards_radius(sizes: tuple[int, ...], given: tuple[Lasso, Array, Array], mu: Array) -> Array:
    """Newton's step towards the mu at which the lasso's residual reaches the edge of the ball."""
    lasso, x, slope = given
    return ratio(lasso.problem.fidelity.radius() - _size_of_residual(sizes, lasso, x, mu), slope)


def _identity(given: Any, mu: Array, r: Array, transposed: bool) -> Array:
    return r


def _solve(sizes: tuple[int, ...], lasso: Lasso, x: Array, r: Array, transposed: bool) -> Array:
    """Return the z with (I − JK) z = r, or with its transpose, or NaN."""
    lengths, u = lasso.lengths, lasso.ahead(x)
    if transposed:
        w = _on_least_set(sizes, lasso, u, r.conj() / lengths)
        return r + (lengths * (w - lasso.gram(w))).conj()
    v = r * lengths
    return r + _on_least_set(sizes, lasso, u, v - lasso.gram(v)) / lengths


def _on_least_set(sizes: tuple[int, ...], lasso: Lasso, u: Array, v: Array) -> Array:
    """Return J M⁻¹ J v, where J is taken at u. A batch shares its products with all of A."""

    @jax.custom_batching.custom_vmap
    def alone(lasso: Lasso, u: Array, v: Array) -> Array:
        h, columns = lasso.problem.regularizer, lasso.problem.A.column_set()
        assert columns is not None
        chosen = by_column((lasso.prox(u) != 0) | (h.dual_radius() == 0))
        load = jnp.sum(jnp.where(chosen, columns.loads, 0), dtype=np.float32)
        some = ColumnSet(columns, chosen, sizes)

        def on_set(size: int) -> Array:
            if size == sizes[-1]:
                return _on_all(lasso, u, v)
            A = some.restriction(size)

            def gram(w: Array) -> Array:
                image = A.adjoint(A.apply(some.of(w / lasso.lengths)[:size]))
                return some.spread(restrict(image, w), 0 * w) / lasso.lengths

            return _through_inverse(lasso, gram, u, v)

        choice = jnp.sum(load > np.array(sizes[:-1], np.float32), dtype=np.int32)
        return jax.lax.switch(choice, [functools.partial(on_set, size) for size in sizes])

    @alone.def_vmap
    def _(size: int, mapped: list[Any], *given: Any) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        return jax.vmap(_on_all, axes)(*given), True

    return (alone if len(sizes) > 1 else _on_all)(lasso, u, v)


def _on_all(lasso: Lasso, u: Array, v: Array) -> Array:
    return _through_inverse(lasso, lasso.gram, u, v)


def _through_inverse(lasso: Lasso, gram: Callable[[Array], Array], u: Array, v: Array) -> Array:
    _, J = jax.linearize(lasso.prox, u)  # The entries that it mixes share their length.

    def product(w: Array) -> Array:
        return J(w - (Jw := J(w)) + gram(Jw))

    floor = 2 * FLOOR * epsilon(v)
    fit = conjugate_residuals(product, J(v), jnp.maximum(AIM * lasso.tol, floor), MAX_STEPS, floor)
    return nan_where(~(fit.stationary | (fit.residual <= tolerance_for(lasso.tol))), J(fit.u))
