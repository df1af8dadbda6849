"""The one form in which the solver sees any regularizer: h(x) + Σ g(Wx), for composites h and g."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from admjax._inputs import Shape
from admjax._numerics import epsilon, inner, magnitude, norm, ratio
from admjax._precision import promoting
from admjax._pytree import pytree, replace, static
from admjax.operators import Identity, Operator
from admjax.operators.linear_map import merge_faults
from admjax.problem.functions import Step
from admjax.problem.regularizer import NOT_POSITIVE, Cone, Regularizer, Term
from admjax.problem.regularizers.box import Box
from admjax.problem.regularizers.groups import GroupL2
from admjax.problem.regularizers.l1 import L1
from admjax.problem.regularizers.ridge import Ridge
from admjax.problem.regularizers.sparse_groups import SparseGroups

Analysis = tuple[Operator, "Composite"]


@pytree
class Composite(Regularizer):
    """weight·function(u) + curvature·‖u‖²/2, for u in a box. Any but the function may be None.

    u is x, or its real part if x must be `real`. If x is a vector that ends in `free` entries for
    an intercept, u is the rest of it, in this `shape`.
    """

    function: Regularizer
    weight: Array | None = None
    curvature: Array | None = None
    box: Box | None = None
    real: bool = static(default=False)
    free: int = static(default=0)
    shape: Shape = static(default=())

    @property
    def has_value(self) -> bool:  # type: ignore[override]
        return self.function.has_value

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.function.separable and not self.free

    @property
    def definite(self) -> bool:  # type: ignore[override]
        return (self.function.definite or self.curvature is not None) and not self.free

    @property
    def restrictable(self) -> bool:  # type: ignore[override]
        return self.function.restrictable and self.box is None and not self.free

    @property
    def permutation_invariant(self) -> bool:  # type: ignore[override]
        return self.function.permutation_invariant and self.box is None and not self.free

    @property
    def is_indicator(self) -> bool:
        """Whether it is zero wherever its constraints hold."""
        return isinstance(self.function, Cone) and self.curvature is None

    @property
    def is_weighted(self) -> bool:
        """Whether it is a norm with weights, of which some could be zero or infinite."""
        return not (self.definite or self.is_indicator or self.dual_radius() is None)

    def value(self, x: Array) -> Array:
        value = self._times(self.function.value(u := self._head(x)))
        return value if self.curvature is None else value + self.curvature * inner(u, u) / 2

    @promoting
    def prox(self, x: Array, step: Step) -> Array:
        u, step = self._head(x), self._head(step)
        if self.curvature is not None:
            share = 1 / (1 + step * self.curvature)
            u, step = share * u, share * step
        u = self.function.prox(u, self._times(step))
        # With a box the function is separable, so each entry's prox is its own, clipped.
        u = self._whole(u if self.box is None else self.box.prox(u, step), x)
        return u.astype(x.dtype) if self.real else u

    @promoting
    def prox_dual(self, z: Array, step: Step) -> Array:
        u, step = self._head(z), self._head(step)
        if self.curvature is None and self.box is None:
            return self._dual(self._times(self.function.prox_dual(*map(self._over, (u, step)))), z)
        inside = self._core.prox(u / step, 1 / step)
        return self._dual(jnp.where(inside == u / step, 0, u - step * inside), z)

    def dual_norm(self, z: Array) -> Array | None:
        plain = self.curvature is None and self.box is None
        size = self.function.dual_norm(self._head(z)) if plain else None
        return None if size is None else self._over(size)

    def fenchel_gap(self, x: Array, z: Array) -> Array:
        """With a curvature it holds for every z, and is attained at a u that splits z in two."""
        x, z, c = self._head(x), self._head(z), self.curvature
        if c is None:
            return self._times(self.function.fenchel_gap(x, self._over(z)))
        f = replace(self._core, curvature=None)
        u = f.prox(z / c, 1 / c)
        if f.dual_norm(z) is None:
            own = f.value(x) - f.value(u) - inner(z - c * u, x - u)
        else:
            own = f.fenchel_gap(x, f.prox_dual(z, c))
        return jnp.abs(own) + inner(c * (x - u), x - u) / 2

    def best_divisor(self, x: Array, z: Array) -> Array:
        """With a curvature, z needs no divisor. If that is faint, the norm's own may cost less."""
        assert self.curvature is not None
        size = replace(self, curvature=None).dual_norm(z - self.curvature * x)
        size = jnp.maximum(1 if size is None else size, jnp.ones_like(self.curvature))
        return jnp.where(self.fenchel_gap(x, z / size) < self.fenchel_gap(x, z), size, 1)

    def dual_radius(self) -> Array | float | None:
        if (radius := self.function.dual_radius()) is None:
            return None
        radius = self._times(radius)
        if self.curvature is not None:  # A ridge leaves no entry free.
            radius = jnp.fmax(radius, np.finfo(np.float32).tiny)
        return self._whole(radius, 0)

    def nearest_subgradient(self, x: Array, z: Array, signs: bool = True) -> Array:
        """For a function with a `dual_radius`: the subgradient at x that is nearest to z.

        Without `signs`, the norm's part of it is only brought inside its ball.
        """
        return self._dual(jnp.add(*self._subgradients(x, z, signs)), z)

    def pressure(self, x: Array, z: Array) -> Array:
        """The part of that subgradient with which the box holds x back."""
        return self._whole(self._subgradients(x, z)[1], 0)

    def _subgradients(self, x: Array, z: Array, signs: bool = True) -> tuple[Array, Any]:
        u, norm_only = self._head(x), Composite(self.function, self.weight)
        ridge = 0 if self.curvature is None else self.curvature * u
        rest = self._head(z) - ridge
        far = ratio(jnp.max(magnitude(rest)) + 1, epsilon(u) * jnp.max(magnitude(u)))
        own = norm_only.prox_dual(rest + far * u if signs else rest, 1.0)
        return ridge + own, 0 if self.box is None else self.box.normal(u, rest - own)

    def envelope(self, x: Array, z: Array) -> Array:
        """A function that moves with the parameters as the optimum does, at its x and its z."""
        if self.box is None:
            return self.value(x)
        # A short step from x leaves the box where a bound holds it, and says how hard it pulls.
        u, z, f = stop_gradient((self._head(x), self._head(z), replace(self._core, box=None)))
        step = epsilon(u) ** 0.5 * ratio(jnp.where(u.any(), norm(u), 1), norm(z), 1.0)
        pull = (f.prox(u + step * z, step) - u) / step
        return self.value(x) - self.box.support(self.box.normal(u, pull))[0]

    def support(self, z: Array) -> tuple[Array, Array]:
        """The most that ⟨z, x⟩ can be over the entries that the box bounds, and the rest of z."""
        assert self.box is not None
        reached, endless = self.box.support(self._head(z))
        return reached, self._whole(endless, z)

    def free_part(self, z: Array) -> Array | None:
        """z on the `free` entries, and zero elsewhere."""
        return self._whole(0, z) if self.free else None

    def share_steps(self, values: Array) -> Array | None:
        shared = self.function.share_steps(self._head(values))
        return None if shared is None else self._whole(shared, values)

    def dual_norms(self, z: Array) -> Array:
        return self._over(self.function.dual_norms(self._head(z)))

    def restricted(self, index: Array) -> "Composite":
        return replace(self, function=self.function.restricted(index))

    def unrolled_layers(self, num_steps: int) -> "Composite | None":
        if (layers := self.function.unrolled_layers(num_steps)) is None:
            return None
        weight = None if self.weight is None else jnp.broadcast_to(self.weight, num_steps)
        return replace(self, function=layers, weight=weight)

    def faults(self) -> dict[str, Array]:
        factors = (c for c in (self.weight, self.curvature) if c is not None)
        reports = [{NOT_POSITIVE: ~((c > 0) & jnp.isfinite(c))} for c in factors]
        return merge_faults(reports + [f.faults() for f in (self.function, self.box) if f])

    @property
    def _core(self) -> "Composite":
        """The same function, of u."""
        return replace(self, real=False, free=0)

    def _head(self, x: Any) -> Any:
        """Take u from x. A single step stays as it is."""
        x = x.real if self.real else x
        return x[: -self.free].reshape(self.shape) if self.free and jnp.ndim(x) else x

    def _whole(self, u: Any, tail: Any) -> Any:
        """Join u to the free entries of `tail`."""
        if not self.free:
            return u
        tail = jnp.real(tail) if self.real else tail
        tail = tail[-self.free :] if jnp.ndim(tail) else tail
        pairs = (u, self.shape), (tail, self.free)
        return jnp.concatenate([jnp.broadcast_to(a, shape).ravel() for a, shape in pairs])

    def _dual(self, u: Array, z: Array) -> Array:
        """Extend a subgradient in u. It is 0 on free entries, and anything where x must be real."""
        whole = self._whole(u, 0)
        return z - z.real + whole if self.real and jnp.iscomplexobj(z) else whole

    def _times(self, a: Any) -> Any:
        return a if self.weight is None else self.weight * a

    def _over(self, a: Any) -> Any:
        return a if self.weight is None else a * (1 / self.weight)


def normalise(
    regularizer: Regularizer, shape: Shape, real: bool
) -> tuple[Composite, tuple[Analysis, ...], Operator | None]:
    """Return h, each (W, g), and a unitary basis if h is to be a function of its coefficients.

    h takes the ridges, the bounds and one function. Each of the rest gets a dual variable.
    """
    terms = regularizer.as_terms(shape)
    on_x = [term for term in terms if term.transform is None]
    transformed = [term for term in terms if term.transform is not None]
    ridges = [np.ones(()) if c is None else c for f, _, c in on_x if isinstance(f, Ridge)]
    curvature: Any = sum(ridges[1:], ridges[0]) if ridges else None
    boxes = [f for f, _, _ in on_x if isinstance(f, Box)]
    functions = [term for term in on_x if not isinstance(term.function, Ridge | Box | Cone)]

    # A constraint holds exactly only in the function that acts on x itself, so that comes first.
    functions.sort(key=lambda term: (_is_nonneg(term) is not None, not _is_nonneg(term)))
    nonneg = any(map(_is_nonneg, on_x))
    if nonneg and (boxes or (functions and not _is_nonneg(functions[0]))):
        boxes.append(Box(*(np.full((1,) * len(shape), bound) for bound in (0, np.inf))))
    box = functools.reduce(Box.intersection, boxes) if boxes else None

    direct = Term(Cone(nonneg and box is None))
    if functions and box is None:
        direct = _joined(functions.pop(0), functions)
    elif separable := [i for i, term in enumerate(functions) if term.function.separable]:
        direct = functions.pop(separable[0])
    elif len(transformed) == 1 and box is None and not nonneg:
        W: Any = transformed[0].transform
        direct = transformed.pop() if W.unitary and not (real and W.is_complex) else direct
    rest = transformed + functions
    analyses = tuple((W or Identity(shape), Composite(f, c, real=f.real)) for f, W, c in rest)
    h = Composite(direct.function, direct.weight, curvature, box, real=real)
    return h, analyses, direct.transform


def _joined(first: Term, others: list[Term]) -> Term:
    """If `first` makes a sparse group lasso with one of the `others`, take that one from them."""
    for i, other in enumerate(others):
        pair = {type(f): Composite(f, c, real=f.real) for f, _, c in (first, other)}
        if pair.keys() == {L1, GroupL2}:
            del others[i]
            return Term(SparseGroups(pair[L1], pair[GroupL2]))
    return first


def _is_nonneg(term: Term) -> bool | None:
    """Tell whether a term keeps x ≥ 0, or return None if its constraints are not known."""
    domain = term.function.known_domain()
    return domain.nonneg if isinstance(domain, Cone) else None
