"""The Fenchel–Young gaps at a point, once its dual variables have been made feasible."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._numerics import epsilon, inner, norm, ratio
from admjax._pytree import replace
from admjax.certificate.free import column_lengths, is_opaque, moves_dual
from admjax.certificate.residuals import Residuals
from admjax.problem.composite import Composite
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Convex
from admjax.problem.model import Problem
from admjax.problem.regularizer import Cone
from admjax.problem.scaling import over, times

# A repair removes a dual infeasibility for about this share of its bound. An estimate uses it.
REPAIRED = 0.1
# A subgradient is sought with these steps, as shares of ‖x‖/‖z‖. The short ones close in on it, and
# the last one gives it all its digits.
LADDER = 1e-5, 1e-5, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0


def gaps(
    problem: Problem, at: Residuals, penalty: Array, objective: Array, reach: Array, estimate: bool
) -> tuple[Array, Array, Array | None]:
    """Return their sum, the divisor of y and v that makes it finite, and any `Terms.sides`.

    `penalty` is the part of `objective` charged on Wx. An `estimate` expects a repair.
    """
    h, F = problem.regularizer, problem.fidelity
    rows, columns = problem.scaling.rows, problem.scaling.columns
    if h.box is not None and h.curvature is None and h.dual_radius() is not None:
        # What pushes x against a bound adds nothing to the gap, and the rest is the norm's.
        h, at = replace(h, box=None), at._replace(z=at.z - h.pressure(at.x, at.z))
    if estimate and columns is not None:
        at = at._replace(z=_as_if_repaired(problem, h, at))
    dual_norm, radius = h.dual_norm(at.z), h.dual_radius()
    # A ridge has an exact conjugate. But that gap is the square of the error in x, and an estimate
    # that used it would stop before x is accurate.
    by_conjugate = h.curvature is not None and not estimate
    divisor = h.best_divisor(at.x, at.z) if by_conjugate else dual_norm
    divisor = None if moves_dual(problem) else divisor
    scale = jnp.maximum(F.dual_norm(at.y), 1 if divisor is None else jnp.maximum(divisor, 1))
    terms = None if at.v is None else _of_terms(problem, at, scale, penalty, objective, reach)
    scale = scale if terms is None else terms.scale
    misfit, z = _of_fidelity(F, at.r, at.y * (1 / scale), objective), at.z * (1 / scale)

    # The part of z that is still infeasible costs its product with x* − x, which is not known. The
    # size of x stands in for that.
    size = jnp.maximum(norm(over(at.x, columns)), reach)
    length = jnp.maximum(norm(at.x), reach)
    if is_opaque(problem) and (problem.analyses or not estimate):
        # On unit columns, x* may be about as long as b.
        columns = ratio(1, lengths := column_lengths(problem)[0])
        size = jnp.maximum(norm(lengths * at.x), norm(times(problem.trimmed().b, rows)))
    if by_conjugate or (divisor is not None and h.definite):
        own, outside = jnp.abs(h.fenchel_gap(at.x, z)), h.free_part(z)
    elif dual_norm is None:
        # A long step leaves the least outside, and rounding allows one of half the digits.
        own, inside = _by_prox(h, at.x, z, length if estimate else length * epsilon(z) ** -0.5)
        outside = z - inside
    else:
        inside = h.prox_dual(z, 1.0)
        own, outside = jnp.abs(h.fenchel_gap(at.x, inside)), z - inside
    if outside is not None:
        sizes = times(size, columns)
        if estimate and (radius is not None or terms is not None):
            # The repair will move it into v, where it costs its product with Wx.
            sizes = jnp.minimum(REPAIRED * sizes, jnp.inf if terms is None else terms.spread)
        own += norm(sizes * outside)
    if terms is None:
        return own + misfit, scale, None
    return own + misfit + terms.total, scale, terms.sides


def _as_if_repaired(problem: Problem, h: Composite, at: Residuals) -> Array:
    """Discount z's excess on a long column, from which a slight move of y would remove it."""
    scaling, radius = problem.scaling, h.dual_radius()
    if radius is None or h.curvature is not None or scaling.norm is None:
        return at.z
    inside, radius = h.prox_dual(at.z, 1.0), jnp.asarray(radius)
    typical = REPAIRED * scaling.norm * norm(over(at.y, scaling.rows)) / at.y.size**0.5
    share = jnp.where(radius > 0, ratio(times(radius, scaling.columns), typical, 1.0), 1)
    return jnp.where(share < 1, inside + share * (at.z - inside), at.z)


def _of_fidelity(F: Fidelity, r: Array, y: Array, objective: Array) -> Array:
    """Without a conjugate, y's distance from where that is known is priced, as a v's is."""
    if F.conjugate(y) is not None:
        return F.fenchel_gap(r, y)
    length = jnp.maximum(norm(r), ratio(objective, norm(y)))
    gap, inside = _by_prox(F, r, y, length)
    return gap + length * norm(y - inside)


class Terms(NamedTuple):
    """What the terms g(Wx) add to the gap, and the divisor that goes with that.

    `sides` are each term's gap and the price of its v's excess. `spread` is ‖Wx‖ in the units of x.
    """

    total: Array
    scale: Array
    sides: Array
    spread: Array


def _of_terms(
    problem: Problem, at: Residuals, scale: Array, penalty: Array, objective: Array, reach: Array
) -> Terms:
    """Bring v inside its ball in the cheaper way.

    Dividing charges every entry for the worst. Clipping charges each for itself: its excess times
    W(x* − x). Wx stands in for that, stretched if need be until it could cost the whole objective.
    """
    functions, images = [g for _, g in problem.analyses], problem.split(at.Wx)
    vs = [v * (1 / scale) for v in problem.split(at.v)]
    lengths = jnp.stack([norm(Wx) for Wx in images])
    lengths *= jnp.maximum(ratio(objective, inner(lengths, jnp.stack([norm(v) for v in vs]))), 1)

    found, worst = [], jnp.ones_like(scale)
    for i, (g, Wx, v) in enumerate(zip(functions, images, vs, strict=True)):
        if isinstance(g.function.known_domain(), Cone) and (size := g.dual_norm(v)) is not None:
            length, inside, worst = lengths[i], g.prox_dual(v, 1.0), jnp.maximum(worst, size)
            gap = jnp.abs(g.fenchel_gap(Wx, inside))
        else:
            length, worst = jnp.maximum(lengths[i], reach), jnp.inf + worst
            gap, inside = _by_prox(g, Wx, v, length)
        found.append((gap, length * norm(v - inside)))
    clipped, prices = (jnp.stack(column) for column in zip(*found, strict=True))

    by_dividing = (1 - 1 / worst) * penalty
    divides = jnp.isfinite(worst) & (by_dividing <= jnp.sum(prices))
    total = jnp.sum(clipped) + jnp.where(divides, by_dividing, jnp.sum(prices))
    gains = problem.scaling.transform_norms
    spread = ratio(lengths[0], gains[0]) if gains else jnp.inf + scale
    return Terms(
        total, jnp.where(divides, worst * scale, scale), jnp.stack([clipped, prices]), spread
    )


def subgradient(h: Composite, x: Array, z: Array, reach: Array) -> Array:
    """A subgradient of h at x that is near z. If only a prox is known, it is one near x."""
    if h.dual_radius() is not None:
        return h.nearest_subgradient(x, z)
    size = jax.lax.stop_gradient(jnp.where(jnp.any(x != 0), norm(x), reach))
    shares = jnp.array(LADDER, size.dtype)
    return jax.lax.scan(lambda z, share: (_by_prox(h, x, z, share * size)[1], None), z, shares)[0]


def _by_prox(f: Convex, x: Array, z: Array, size: Array) -> tuple[Array, Array]:
    """The gap at a point near z, and that point. f* is known only where a prox gives one."""
    step = jax.lax.stop_gradient(ratio(size, norm(z), 1.0))
    near = f.prox(x + step * z, step)
    inside = z - (near - x) / step
    return jnp.abs(f.value(x) - f.value(near) - inner(inside, x - near)), inside
