"""How far a point is from optimal, as a sum of Fenchel–Young gaps.

For h(x) + g(Wx) + F(r), with r = b − Ax and z = A*y − W*v, the objective exceeds the optimum by
at most

    [h(x) + h*(z) − ⟨z, x⟩] + [g(Wx) + g*(v) − ⟨v, Wx⟩] + [F(r) + F*(y) − ⟨y, r⟩].

No term is negative, and each is small near the answer. This holds whatever method gave the point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import ROUNDINGS, epsilon, inner, norm, ratio, root
from admjax._tuning import for_accelerator, full_precision
from admjax.certificate import equilibrium, fenchel
from admjax.certificate.free import radii
from admjax.certificate.residuals import Residuals, norm_of_b
from admjax.problem.fidelity import Fidelity, allows_all, may_trim, trimmed
from admjax.problem.functions import project
from admjax.problem.model import Problem
from admjax.problem.regularizers.weights import charged
from admjax.problem.scaling import over, times

# This many times the typical size of a sum over sampled rounding is three standard deviations.
SPREAD = 1.5
# The price of a violated constraint is estimated from y. This covers y's distance from the optimum.
PRICE_MARGIN = 3.0
# In whitened rows, the price of an equation is far from tight already, and needs only this margin.
# With the larger one, rounding alone would leave many 32-bit solves uncertified.
WHITENED_MARGIN = 1.25


class Certificate(NamedTuple):
    """The quality of a point. `penalty` is the regularizer's part of `objective`.

    `trimmed` is the objective once the outliers have been drawn in, and `gap` holds for that too.
    Only more precision can remove two parts of `gap`: a sample of the `rounding` of the products,
    and the cost of `storing` x. y / `scale` is feasible. `sides` are the primal and the dual part
    of the gap of each term g(Wx).
    """

    objective: Array
    trimmed: Array
    penalty: Array
    gap: Array
    infeasibility: Array
    rounding: Array
    scale: Array
    sides: Array | None = None
    storing: Array | float = 0.0

    @property
    def error(self) -> Array:
        """What `tol` is compared with. At a gap of 1, it still falls with the infeasibility."""
        error = jnp.maximum(self.gap, self.infeasibility) * (1 + self.infeasibility)
        return jnp.where(jnp.isnan(error), jnp.inf, error)

    def figures(self, problem: Problem) -> Array:
        """The objective, the gap and the infeasibility, as the user gets them."""
        figures = jnp.stack([self.objective, self.gap, self.infeasibility])
        if problem.regularizer.has_value:
            return figures
        return jnp.full_like(figures, jnp.nan).at[2].set(jnp.max(figures[1:]))


class Rounding(NamedTuple):
    """A sample of that in the residuals, and what it does to the answer that the user gets.

    `stored` has the residuals of that answer, if it is not the point itself, and `slip` bounds the
    error of any intercept that they leave out.
    """

    noise: Residuals
    stored: Residuals | None = None
    slip: Array | None = None


def certify(
    problem: Problem, at: Residuals, reach: Array, outlying: Array, rounded: Rounding | None = None
) -> Certificate:
    """Bound the error, allowing for what is `rounded`. Without that, it is only an estimate.

    `reach` is a typical size of x, for an x near zero. Residuals beyond `outlying` may be nearly
    all of the cost, though x has no say in them. So the gap is taken with those drawn in.
    """
    F, (noise, stored, slip) = problem.fidelity, rounded or (None, None, None)
    if not may_trim(F) or not problem.regularizer.has_value:
        return _certify(problem, at, reach, noise, stored, slip)
    near = at._replace(r=trimmed(F, at.r, outlying))
    if noise is not None:  # An outlier's rounding is cut off with it.
        noise = noise._replace(r=jnp.where(near.r == at.r, noise.r, 0))
    drawn_in = None if stored is None else stored._replace(r=trimmed(F, stored.r, outlying))
    found = _certify(problem, near, reach, noise, drawn_in, slip)

    total = found.penalty + F.value((at if stored is None else stored).r)
    beyond = total - found.trimmed - inner(at.y, at.r - near.r) / found.scale
    gap = jnp.maximum(found.gap, ratio(found.gap * found.trimmed + beyond, total))
    return found._replace(objective=total, gap=jnp.minimum(gap, 1))


def _certify(
    problem: Problem,
    at: Residuals,
    reach: Array,
    noise: Residuals | None,
    stored: Residuals | None,
    slip: Array | None,
) -> Certificate:
    """The certificate for residuals as they are."""
    F, given = problem.fidelity, at if stored is None else stored
    r, size, excess = given.r, norm(at.r), _excess(F, at.r)
    worst = _excess(F, r)
    if slip is not None and problem.samples is not None:
        slip = problem.samples.weighted(slip)
        worst = jnp.maximum(_excess(F, r + slip), _excess(F, r - slip))
    infeasibility = ratio(worst, norm_of_b(problem), worst)
    if not problem.regularizer.has_value:  # The residual stands in for the objective and the gap.
        with full_precision():
            error = equilibrium.residual(problem, at.x, at.r, at.y, at.z, reach)
        return Certificate(error, error, error, error, infeasibility, 0 * size, 1 + 0 * size)

    on_Wx, values = _penalties(problem, at)[-1], _penalties(problem, given)
    penalty, misfit = sum(values[1:], values[0]), F.value(r)
    objective = penalty + misfit
    vanished, rounding = (misfit == 0) & (worst == 0), ROUNDINGS * epsilon(size) * objective
    storing = 0 if stored is None else objective - objective_at(problem, at)
    # That cost is the square of an error which is itself known only to some digits.
    rounding += epsilon(size) ** 0.5 * jnp.abs(storing)

    if noise is None:
        above, scale, sides = fenchel.gaps(problem, at, on_Wx, objective, reach, True)
    else:
        above, scale, widening = _sampled(problem, at, noise, on_Wx, objective, reach)
        sides, rounding = None, rounding + widening
        if slip is not None:
            rounding += jnp.abs(jnp.maximum(F.value(r + slip), F.value(r - slip)) - misfit)
        vanished |= norm(r) <= norm(noise.r) + epsilon(size) * norm(problem.b - r)

    below = ratio(excess, size) * _price(problem, at)
    if any(g.is_weighted for _, g in problem.analyses) and at.Wx is not None and at.v is not None:
        # An infinite weight holds Wx at zero only in the limit. So v prices that constraint.
        held = jnp.isinf(radii(problem))
        off, v = norm(jnp.where(held, at.Wx, 0)), jnp.where(held, at.v, 0)
        longest = sum(problem.scaling.transform_norms or [1.0]) * jnp.maximum(norm(at.x), reach)
        infeasibility = jnp.maximum(infeasibility, ratio(off, longest))
        above += PRICE_MARGIN * norm(v) * off
    # No objective is negative. So the gap is at most 1, and an objective of zero is optimal.
    gap = ratio(jnp.maximum(above + storing, below - storing) + rounding, objective, 1.0)
    if problem.regularizer.is_indicator and not problem.analyses:
        vanished |= misfit == 0
    gap = jnp.where(vanished & (penalty == 0), 0, jnp.minimum(gap, 1))
    rounding, storing = ratio(rounding, objective), ratio(jnp.abs(storing), objective)
    figures = objective, objective, penalty, gap, infeasibility, rounding
    return Certificate(*figures, scale, sides, storing)


def _sampled(
    problem: Problem, at: Residuals, noise: Residuals, on_Wx: Array, objective: Array, reach: Array
) -> tuple[Array, Array, Array]:
    """Return the sum of the gaps, its divisor of y, and what this sample of rounding may add."""

    def shifted(_: None, sign: Array) -> tuple[None, tuple[Array, Array]]:
        moved = jax.tree.map(lambda a, error: a + sign * error, at, noise)
        moved = moved._replace(x=at.x, Wx=at.Wx)
        return None, fenchel.gaps(problem, moved, on_Wx, objective, reach, False)[:2]

    F, signs = problem.fidelity, jnp.array([0, 1, -1], reach.dtype)
    gaps, scales = jax.lax.scan(shifted, None, signs, unroll=for_accelerator())[1]
    widening = jnp.max(gaps) - gaps[0]
    if problem.basis is not None or problem.analyses:
        widening += sum(_penalties(problem, noise))
    # A constraint's gap moves with ⟨y, rounding of r⟩, which in a sample may cancel by chance,
    # and with the rounding of ‖r‖.
    spread = SPREAD * norm(at.y * noise.r) + epsilon(reach) * conjugate_at(F, at.r, at.y)
    return gaps[0], scales[0], widening + jnp.where(allows_all(F), 0, spread / scales[0])


def objective_at(problem: Problem, at: Residuals) -> Array:
    """The cost of x."""
    return sum(_penalties(problem, at), problem.fidelity.value(at.r))


def _penalties(problem: Problem, at: Residuals) -> list[Array]:
    """What is charged on x and, if there is a transform, on Wx."""
    on_Wx = [g.value(a) for (_, g), a in zip(problem.analyses, problem.split(at.Wx), strict=True)]
    return [problem.regularizer.value(at.x), *([sum(on_Wx[1:], on_Wx[0])] if on_Wx else [])]


def _excess(F: Fidelity, r: Array) -> Array:
    """The distance from r to the nearest residual that is allowed."""
    return norm(r - project(F, r))


def conjugate_at(F: Fidelity, r: Array, y: Array) -> Array:
    """F*(y) or, if that is not known, its value where y is a gradient at r."""
    known = F.conjugate(y)
    return inner(y, r) - F.value(r) if known is None else known


def _price(problem: Problem, at: Residuals) -> Array:
    """Bound Re(y*·r): how far violating a constraint by r can take x below the optimum."""
    scaling, spectrum = problem.scaling, problem.scaling.spectrum
    scaled = times(at.r, scaling.rows)
    whitened = price = norm(over(at.y, scaling.rows)) * norm(scaled)
    if spectrum is None or (spectrum.values.ndim and not problem.fidelity.constrains):
        return PRICE_MARGIN * price
    distance = norm(spectrum.rotation.apply(scaled) * ratio(1, root(spectrum.values)))
    if spectrum.values.ndim:
        # As ‖A*y‖·‖A⁺r‖, it holds even while y is still growing along a small singular value.
        Aty = at.z if (W := problem.transform) is None or at.v is None else at.z + W.adjoint(at.v)
        whitened = norm(times(Aty, scaling.columns)) * distance
    whitened = jnp.maximum(WHITENED_MARGIN * whitened, _dense_price(problem) * distance)
    return jnp.where(problem.fidelity.radius() == 0, whitened, PRICE_MARGIN * price)


def cost_of_meeting(problem: Problem, r: Array) -> Array | float:
    """The most that a norm charges for the shortest move towards an exact fit that allows r.

    It does not rest on y, which may be far too small while the constraint is not yet met.
    """
    F, spectrum = problem.fidelity, problem.scaling.spectrum
    if spectrum is None or not F.constrains or problem.regularizer.dual_radius() is None:
        return 0.0
    rotated = spectrum.rotation.apply(r := times(r, problem.scaling.rows))
    seen = norm(jnp.where(spectrum.values > 0, rotated, 0))
    allowed = root(jnp.maximum(F.radius() ** 2 - norm(r) ** 2 + seen**2, 0))
    share = jnp.maximum(1 - ratio(allowed, seen), 0)
    return share * norm(_weights(problem)) * norm(rotated * ratio(1, root(spectrum.values)))


def _dense_price(problem: Problem) -> Array | float:
    """What ℓ1 charges for a move of unit length that uses every entry: √n, without weights.

    The y of a very sparse x does not foresee that cost of fitting noise.
    """
    h = problem.regularizer
    if h.is_indicator or not (
        problem.fidelity.constrains and h.separable and h.dual_radius() is not None
    ):
        return 0.0
    bargains = ratio(1, _weights(problem))
    return ratio(jnp.count_nonzero(bargains).astype(bargains.dtype), norm(bargains))


def _weights(problem: Problem) -> Array:
    """The finite weights of the regularizer, on the scaled columns."""
    radius = jnp.asarray(problem.regularizer.dual_radius()) + problem.zero().real
    return jnp.asarray(charged(times(radius, problem.scaling.columns)))
