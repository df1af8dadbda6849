"""Move y and v until z = A*y − W*v is a subgradient at x, where no divisor would bring it inside.

That is so for free entries, for columns so long that rounding rivals their weights, for all of x
beside a transform, and for a regularizer that is known only by its prox. The move is a
least-squares solve, and is not rounded into z. So rounding enters the gap only squared.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from admjax._control import uniform, when
from admjax._least_squares import MAX_STEPS, cgls
from admjax._numerics import (
    FLOOR,
    ROUNDINGS,
    abs2,
    clip,
    epsilon,
    magnitude,
    norm,
    ratio,
    restrict,
    root,
)
from admjax._precision import like
from admjax._tuning import for_accelerator
from admjax.certificate.fenchel import subgradient
from admjax.certificate.free import column_lengths, has_free, is_opaque, radii
from admjax.certificate.gap import objective_at
from admjax.certificate.residuals import Residuals
from admjax.operators import Identity, Operator
from admjax.operators.norm import estimate_norm
from admjax.operators.stack import shared_basis
from admjax.problem.fidelity import at_bound, may_trim
from admjax.problem.model import Problem
from admjax.problem.regularizers.weights import charged, where_held
from admjax.problem.scaling import times

# Moving y costs only the square of the move. So beside a transform it takes what it can in this
# many steps.
Y_STEPS = 3
# Then v takes the rest, and leaves y only the null space of W. For that, A counts as this share of
# the least nonzero eigenvalue of W*W. A smaller share would take more steps.
NULL_SHARE = 0.01
# A repair may leave this share of the rounding, or a dual infeasibility priced at as much of `tol`.
NEGLIGIBLE = 0.03


class Pass(NamedTuple):
    """A least-squares solve: the units of its moves in y and in v, and the most steps to take.

    Its preconditioner multiplies z's coefficients by `inverse`.
    """

    of_y: Array
    of_v: Any
    inverse: Array
    steps: Any = MAX_STEPS


class Moved(NamedTuple):
    """z after the moves in y and in v, and the uses of A that they took."""

    z: Array
    dy: Array
    dv: Any
    calls: Array


def negligible_length(problem: Problem, at: Residuals, tol: Array, reach: Array) -> Array:
    """The length of z that is not worth removing, beside a transform."""
    share = 0 if is_opaque(problem) else NEGLIGIBLE * tol
    return ratio(share * objective_at(problem, at), jnp.maximum(norm(at.x), reach))


def is_possible(problem: Problem) -> bool:
    """Tell whether the subgradients of the regularizer are known, or worth finding."""
    return problem.regularizer.dual_radius() is not None or is_opaque(problem)


def is_needed(problem: Problem, at: Residuals, noise: Residuals, negligible: Array) -> Array | bool:
    """Tell whether a certificate cannot do without a repair."""
    if is_opaque(problem) or not problem.analyses:
        return is_opaque(problem) or has_free(problem)
    miss = at.z - problem.regularizer.nearest_subgradient(at.x, at.z)
    return jnp.maximum(norm(miss), norm(noise.z)) > negligible


def repair(
    problem: Problem,
    at: Residuals,
    noise: Residuals,
    active: Array,
    negligible: Array,
    reach: Array,
) -> tuple[Residuals, Residuals, Array]:
    """Return the residuals after the least such move, and the uses of A.

    The rounding of z is moved alike. Where the columns are nearly dependent that moves y far, and
    the gap widens to say so. Those that are dependent to rounding are taken to be dependent. Beside
    a transform, a `negligible` length of z is left to be priced.
    """
    A, W, (lengths, probes) = problem.A, problem.transform, column_lengths(problem)
    T, passes = _passes(problem, at, lengths)
    # One sample of an entry's rounding can be small by chance, so the columns pool theirs.
    pooled = magnitude(noise.z) + lengths * (norm(ratio(noise.z, lengths)) / at.z.size**0.5)
    mask = _pinned(problem, at, pooled, active, reach)

    def keep(z: Array) -> Array:
        return jnp.where(mask, restrict(z.real, z) if problem.real else z, 0)

    def move(now: Moved, target: Array, by: Pass) -> tuple[Moved, Any]:
        """Also tell whether what is left is only rounding, and whether it is out of reach."""

        def pull(u: tuple[Array, ...]) -> Array:
            return A.adjoint(by.of_y * u[0]) - (0 if W is None else W.adjoint(by.of_v * u[1]))

        def push(z: Array) -> tuple[Array, ...]:
            return by.of_y * A.apply(z), *(() if W is None else (-by.of_v * W.apply(z),))

        def weigh(z: Array) -> Array:
            return restrict(T.adjoint(T.apply(z) * by.inverse), z)

        accuracy = rounding = NEGLIGIBLE * root(jnp.sum(blur * by.inverse))
        if W is not None:
            accuracy = jnp.maximum(rounding, negligible * root(jnp.min(by.inverse)))
        maps = (lambda u: keep(pull(u))), (lambda r: push(keep(r)))
        miss, flat = keep(target - now.z), FLOOR * epsilon(target)
        u, residual, steps, stationary = cgls(*maps, miss, accuracy, by.steps, flat, weigh)
        dy, dv = now.dy + by.of_y * u[0], None if W is None else now.dv + by.of_v * u[1]
        moved = Moved(now.z + pull(u), dy, dv, now.calls + 2 * steps + 1)
        return moved, (residual <= rounding, stationary)

    def take_passes(now: Moved, target: Array) -> Moved:
        each = jax.tree.map(lambda *a: jnp.stack(jnp.broadcast_arrays(*a)), *passes)
        now, (solved, stationary) = jax.lax.scan(lambda now, by: move(now, target, by), now, each)
        left = jnp.where(solved[-1], 0, keep(now.z - target))
        if W is None:
            # Along the null space of dependent columns, rounding can change only the regularizer,
            # so it takes no more than the target. What else is left on free columns may lie along
            # a singular value as small as their rounding.
            null = stationary[-1] & (magnitude(left) <= ROUNDINGS * pooled)
            free = problem.regularizer.dual_radius() == 0
            inward = -clip(keep(target), magnitude(left))
            left = jnp.where(null, inward, jnp.where(free, left / epsilon(left), left))
        return now._replace(z=now.z - keep(now.z) + keep(target) + left)

    def solve(pair: tuple[Array, Array]) -> Moved:
        (z, target), (dy, dv) = pair, jax.tree.map(jnp.zeros_like, (at.y, at.v))
        needed = True if W is None else norm(keep(target - z)) > negligible
        unmoved = uniform(Moved(z, dy, dv, jnp.zeros((), jnp.int32)))
        return when(needed, lambda now: take_passes(now, target), unmoved)

    target = _target(problem, at, reach)
    # The energy of rounding in each coefficient. A transform spreads it about evenly.
    blur = abs2(keep(noise.z + epsilon(at.z) * (target - at.z)))
    blur = blur if W is None or is_opaque(problem) else jnp.full_like(blur, jnp.mean(blur))
    pairs = jnp.stack([at.z, noise.z]), jnp.stack([target, 0 * target])
    together = for_accelerator() and problem.trusted  # A user's code may not go under `vmap`.
    z, dy, dv, calls = jax.vmap(solve)(pairs) if together else jax.lax.map(solve, pairs)
    v, blur_v = (None, None) if dv is None else (at.v + dv[0], dv[1])
    moved = at._replace(y=at.y + dy[0], z=z[0], v=v), noise._replace(y=dy[1], z=z[1], v=blur_v)
    return *moved, probes + jnp.sum(calls, dtype=calls.dtype)


def _target(problem: Problem, at: Residuals, reach: Array) -> Array:
    """Where z is to go. On a table, v would have to make up the sign of each stray entry of x."""
    h = problem.regularizer
    if problem.analyses and is_opaque(problem) and h.dual_radius() is not None:
        return h.nearest_subgradient(at.x, at.z, signs=False)
    return subgradient(h, at.x, at.z, reach)


def _pinned(problem: Problem, at: Residuals, blur: Array, active: Array, reach: Array) -> Array:
    """Mark the entries of z that are within `blur` of their bound, and free unless all `active`."""
    h, radius, (m, n) = problem.regularizer, problem.regularizer.dual_radius(), problem.A.shape
    if problem.analyses or (radius is None and m > n):
        return jnp.ones(at.z.shape, bool)
    reached = at.z + 2 * blur * ratio(at.z, magnitude(at.z), 1.0)
    at_bound = subgradient(h, at.x, reached, reach) != reached
    return at_bound if radius is None else at_bound & ((radius == 0) | active)


def _passes(problem: Problem, at: Residuals, lengths: Array) -> tuple[Operator, list[Pass]]:
    """The basis of the preconditioners, and the solves to take in turn."""
    scaling, W, b, T = problem.scaling, problem.transform, problem.b, Identity(at.z.shape)
    rows = times(jnp.ones((), b.real.dtype), scaling.rows)
    if may_trim(F := problem.fidelity) and (W is None or is_opaque(problem)):
        # Dividing y charges for the worst entry, so those at their bound move in proportion to it.
        sizes = magnitude(at.y)
        rows = jnp.where(at_bound(F, at.r, at.y), ratio(sizes, jnp.max(sizes / rows)), rows)
    if W is None:
        return T, [Pass(rows, None, ratio(1, lengths) ** 2)]
    gain = estimate_norm(problem.A, b.dtype)[0] if scaling.norm is None else scaling.norm
    of_y, bounds = ratio(rows, gain), radii(problem)
    of_v = where_held(bounds, 1, ratio(charged(bounds), jnp.max(charged(bounds))))
    if is_opaque(problem):  # y and v move in proportion, so y takes the long columns.
        assert at.v is not None
        share = ratio(norm(at.y / rows), norm(at.v), NULL_SHARE / gain)
        energies = (share * lengths) ** 2 + sum(a**2 for a in scaling.transform_norms)
        return T, [Pass(share * rows, of_v, ratio(1, energies))]
    spectra: list[Any] = [K.column_spectrum() for K, _ in problem.analyses]
    if None in spectra or not all((shared := shared_basis(spectra))[1]):
        of_v = ratio(of_v, estimate_norm(W, b.dtype)[0])
        return T, [Pass(of_y, of_v, jnp.ones_like(gain))]

    pairs = zip(problem.split(of_v), spectra, strict=True)
    values = sum(jnp.mean(a**2) * like(spectrum.values, b) for a, spectrum in pairs)
    fitted = scaling.fitted if shared[0].cosine else None
    of_A = jnp.ones_like(gain) if fitted is None else ratio(fitted.values, gain**2)
    # y stays if the fidelity has corners, since it may be at its bound. It also stays if v is zero,
    # since all of z is then for v to balance.
    steps = Y_STEPS * (problem.fidelity.isotropic & jnp.any(at.v != 0)).astype(jnp.int32)
    weight = ratio(jnp.mean(values), jnp.mean(of_A))
    null = NULL_SHARE * jnp.min(jnp.where(values > 0, values, jnp.max(values) + 1))
    first = Pass(of_y * root(weight), of_v, ratio(1, values + weight * of_A), steps)
    return (fitted or shared[0]).basis, [first, Pass(of_y * root(null), of_v, 1 / (values + null))]
