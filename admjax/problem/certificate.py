"""How far a point is from optimal, as a sum of Fenchel–Young gaps.

For h(x) + g(Wx) + F(r), with r = b − Ax and z = A*y − W*v, the objective exceeds the optimum by
at most

    [h(x) + h*(z) − ⟨z, x⟩] + [g(Wx) + g*(v) − ⟨v, Wx⟩] + [F(r) + F*(y) − ⟨y, r⟩].

No term is negative, and each is small near the answer. This holds whatever method gave the point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, inner, norm, ratio, root
from admjax.problem import equilibrium
from admjax.problem.model import Point, Problem, Start
from admjax.problem.scaling import over, times

# Two products that round differently are compared, and this many times their difference allowed.
MARGIN = 1.25
# So many times the typical size of a sum over that sample is about three standard deviations.
SPREAD = 1.5
# What adding up the terms can lose, in roundings of the objective.
SUMS = 4
# The price of a violated constraint is estimated from y. This covers y's distance from the optimum.
PRICE_MARGIN = 3.0
# The same for the price of an equation in whitened rows, which is far from tight.
WHITENED_MARGIN = 1.25
# A v within this share of its ball comes from a point that is near the answer.
JUST_OUTSIDE = 0.02
# Removing a dual infeasibility costs about this share of its price, so an estimate charges no more.
REPAIRED = 0.1


class Evidence(NamedTuple):
    """The vectors that the gap is made of. `Wx` and `v` are None without a transform."""

    x: Array
    r: Array
    y: Array
    z: Array
    Wx: Array | None
    v: Array | None


class Certificate(NamedTuple):
    """The quality of a point. `penalty` is the regularizer's part of `objective`.

    `rounding` is the part of `gap` that only more precision can remove. y / `scale` is feasible.
    """

    objective: Array
    penalty: Array
    gap: Array
    infeasibility: Array
    rounding: Array
    scale: Array

    @property
    def error(self) -> Array:
        """What `tol` is compared with. At a gap of 1, it still falls with the infeasibility."""
        error = jnp.maximum(self.gap, self.infeasibility) * (1 + self.infeasibility)
        return jnp.where(jnp.isnan(error), jnp.inf, error)


def at_hand(problem: Problem, point: Point) -> Evidence:
    """Take a method's word for its products. That is good for an estimate, and no more."""
    x, r, W = point.x, problem.b - point.Ax, problem.transform
    if W is None or point.v is None:
        return Evidence(x, r, point.y, point.Aty, None, None)
    return Evidence(x, r, point.y, point.Aty - W.adjoint(point.v), W.apply(x), point.v)


def measure(problem: Problem, pair: Start) -> tuple[Evidence, Evidence]:
    """Return evidence from fresh products, and a sample of its rounding. It uses A four times.

    Three times the input rounds differently, so a second product shows how much this operator
    rounds at this point, whatever cancels inside it.
    """
    A, W, x, y, v = problem.A, problem.transform, pair.x, pair.y, pair.v
    assert y is not None

    def products(x: Array, y: Array, v: Array | None, relief: Any) -> tuple[Array, Array, Any]:
        if W is None or v is None:
            return A.apply(x), A.adjoint(y), None
        return A.apply(x), A.adjoint(y) - W.adjoint(v), W.apply(relief)

    # Tripling a pedestal would round it, though differences of x as it stands are exact.
    given = x, y, v, None if W is None else x - problem.ignores_constants() * jnp.mean(x)
    three = 3 + problem.zero(()).real  # As a constant, the compiler could cancel it.
    Ax, z, Wx = once = products(*given)
    thrice = products(*jax.tree.map(lambda a: three * a, given))
    dr, dz, dWx = jax.tree.map(lambda a, b: MARGIN / 3 * (b - 3 * a), once, thrice)
    # The user gets the signal, whose coefficients in a basis are x only to rounding.
    dx = 0 * x + (0 if problem.basis is None else epsilon(x) * norm(x) / x.size**0.5)
    dy, dv = jax.tree.map(jnp.zeros_like, (y, v))
    return Evidence(x, problem.b - Ax, y, z, Wx, v), Evidence(dx, dr, dy, dz, dWx, dv)


def certify(
    problem: Problem, at: Evidence, reach: Array, noise: Evidence | None = None
) -> Certificate:
    """Bound the error, widened by `noise`. `reach` is a typical size of x, for an x near zero."""
    size = norm(at.r)
    excess = jnp.maximum(size - problem.fidelity.radius(), 0)
    infeasibility = ratio(excess, norm(problem.b), excess)
    if not problem.regularizer.has_value:  # The residual stands in for the objective and the gap.
        error = equilibrium.residual(problem, at.x, at.r, at.y, at.z, reach)
        return Certificate(error, error, error, infeasibility, 0 * size, jnp.ones_like(size))

    values = _penalties(problem, at)
    penalty, misfit = sum(values[1:], values[0]), problem.fidelity.value(at.r)
    objective = penalty + misfit
    vanished, rounding = (misfit == 0) & (excess == 0), SUMS * epsilon(size) * objective

    if noise is None:
        repairable = problem.regularizer.dual_radius() is not None
        above, scale = _fenchel_young(problem, at, values, reach, REPAIRED if repairable else 1)
    else:

        def shifted(sign: Array) -> tuple[Array, Array]:
            moved = jax.tree.map(lambda a, error: a + sign * error, at, noise)
            return _fenchel_young(problem, moved._replace(x=at.x, Wx=at.Wx), values, reach)

        gaps, scales = jax.vmap(shifted)(jnp.array([0, 1, -1], size.dtype))
        above, scale = gaps[0], scales[0]
        rounding += jnp.max(gaps) - above
        if problem.basis is not None or problem.transform is not None:
            rounding += sum(_penalties(problem, noise))
        # A constraint's gap moves with ⟨y, rounding of r⟩, which in a sample may cancel by chance,
        # and with the rounding of ‖r‖.
        spread = SPREAD * norm(at.y * noise.r) + epsilon(size) * problem.fidelity.conjugate(at.y)
        rounding += jnp.where(jnp.isinf(problem.fidelity.radius()), 0, spread / scale)
        vanished |= size <= norm(noise.r)

    below = ratio(excess, size) * _price(problem, at)
    # No objective is negative. So the gap is at most 1, and an objective of zero is optimal.
    gap = jnp.minimum(ratio(jnp.maximum(above, below) + rounding, objective, 1.0), 1)
    gap = jnp.where(vanished & (penalty == 0), 0, gap)
    return Certificate(objective, penalty, gap, infeasibility, ratio(rounding, objective), scale)


def _penalties(problem: Problem, at: Evidence) -> list[Array]:
    terms = (problem.regularizer, at.x), (problem.analysis, at.Wx)
    return [f.value(a) for f, a in terms if f is not None and a is not None]


def _fenchel_young(
    problem: Problem, at: Evidence, values: list[Array], reach: Array, share: float = 1
) -> tuple[Array, Array]:
    """Return the sum of the gaps, and the divisor of y and v that makes it finite."""
    h, g, F = problem.regularizer, problem.analysis, problem.fidelity
    dual_norm, columns = h.dual_norm(at.z), problem.scaling.columns
    scale = jnp.maximum(F.dual_norm(at.y), 1 if dual_norm is None else jnp.maximum(dual_norm, 1))
    total = jnp.zeros_like(scale)
    if g is not None and at.v is not None and at.Wx is not None:
        # Dividing charges every entry of v for its worst. If that is only just outside the ball,
        # clipping charges each for itself: its excess times W(x* − x), for which Wx stands in.
        worst, inside = g.dual_norm(at.v / scale), g.prox_dual(at.v / scale, 1.0)
        price = norm(at.v / scale - inside) * norm(at.Wx)
        if worst is not None:
            clips = (worst <= 1 + JUST_OUTSIDE) & (price < (worst - 1) * values[1])
            more = jnp.where(clips, 1, jnp.maximum(worst, 1))
            inside, scale = jnp.where(clips, inside, at.v / (scale * more)), scale * more
            price = jnp.where(clips, price, 0)
        total = jnp.abs(g.fenchel_gap(at.Wx, inside)) + price
    total, z = total + F.fenchel_gap(at.r, at.y * (1 / scale)), at.z * (1 / scale)

    radius = h.dual_radius()
    if isinstance(radius, float) and radius > 0:
        return total + jnp.abs(h.fenchel_gap(at.x, z)), scale
    # What no divisor brings inside costs its product with x* − x, for which x's size stands in.
    size = jnp.maximum(norm(over(at.x, columns)), reach)
    if dual_norm is None:  # h* is known only at the subgradients that a prox gives.
        step = ratio(size, norm(z), 1.0)
        near = h.prox(at.x + step * z, step)
        inside = z - (near - at.x) / step
        total += jnp.abs(values[0] - h.value(near) - inner(inside, at.x - near))
    else:
        inside = h.prox_dual(z, 1.0)
        total += jnp.abs(h.fenchel_gap(at.x, inside))
    return total + share * size * norm(times(z - inside, columns)), scale


def _price(problem: Problem, at: Evidence) -> Array:
    """Bound Re(y*·r): how far violating a constraint by r can take x below the optimum."""
    scaling = problem.scaling
    scaled = times(at.r, scaling.rows)
    price = norm(over(at.y, scaling.rows)) * norm(scaled)
    spectrum, whitened = scaling.spectrum, price
    if spectrum is None or (spectrum.values.ndim and not problem.fidelity.constrains):
        return PRICE_MARGIN * price
    if spectrum.values.ndim:
        # As ‖A*y‖·‖A⁺r‖, it holds even while y is still growing along a small singular value.
        Aty = at.z if (W := problem.transform) is None or at.v is None else at.z + W.adjoint(at.v)
        distance = norm(spectrum.rotation.apply(scaled) * ratio(1, root(spectrum.values)))
        whitened = norm(times(Aty, scaling.columns)) * distance
    equation = problem.fidelity.radius() == 0
    return jnp.where(equation, WHITENED_MARGIN * whitened, PRICE_MARGIN * price)


def optimality_residual(problem: Problem, point: Point, z: Array) -> Array:
    """The paper's measure: the largest of the primal residual, the dual residual and the gap."""
    b, fidelity, y = problem.b, problem.fidelity, point.y
    r = fidelity.implied_residual(y, b - point.Ax)
    primal = problem.regularizer.value(point.x) + fidelity.value(r)
    dual = inner(b, y) - fidelity.conjugate(y)
    residuals = [
        ratio(norm(point.Ax + r - b), norm(b)),
        norm(point.Aty - z) / b.size**0.5,
        ratio(jnp.abs(dual - primal), primal, jnp.inf),
    ]
    return jnp.max(jnp.stack(residuals))
