"""The interface of a regularizer, and the constraints that any of them may carry."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_inexact
from admjax._numerics import epsilon, inner, magnitude, ratio, restrict
from admjax._pytree import pytree, static
from admjax.operators import Identity, Operator
from admjax.problem.functions import Convex, Step

NOT_POSITIVE = "A regularizer's multiple must be positive and finite. For 0, leave the term out."


class Parts(NamedTuple):
    """A regularizer as `direct`(x) + `analysis`(`transform` @ x), each with a simple prox.

    With a unitary `basis`, it is `direct`(`basis` @ x), and the solver works on the coefficients.
    """

    direct: "Regularizer"
    transform: Operator | None = None
    analysis: "Regularizer | None" = None
    basis: Operator | None = None

    def value(self, x: Array) -> Array:
        """The value of the whole."""
        x = as_inexact("x", x)
        value = self.direct.value(x if self.basis is None else self.basis @ x)
        if self.transform is None or self.analysis is None:
            return value
        return value + self.analysis.value(self.transform @ x)

    def prox(self, x: Array, step: Step) -> Array:
        """The prox of the whole, which has a closed form only without a `transform`."""
        if self.transform is not None:
            raise NotImplementedError(
                f"A norm of {self.transform!r} @ x has no prox in closed form. Get it from "
                "admjax.solve(Identity(x.shape), x, regularizer, admjax.Squares(step))."
            )
        if self.basis is None:
            return self.direct.prox(x, step)
        return self.basis.H @ self.direct.prox(self.basis @ x, step)


class Regularizer(Convex):
    """Subclass this as a pytree, with `value` and `prox`, to minimise a function of your own.

    It must be convex, zero at zero and nowhere negative. `R + S` is a regularizer too, and so is
    `c * R` for a positive c.

    >>> import dataclasses
    >>> @jax.tree_util.register_dataclass
    ... @dataclasses.dataclass(frozen=True)
    ... class Energy(admjax.Regularizer):
    ...     def value(self, x):
    ...         return jnp.sum(jnp.abs(x) ** 2) / 2
    ...     def prox(self, x, step):
    ...         return x / (1 + step)
    >>> admjax.solve([[1.0, 2.0]], [5.0], Energy(), admjax.Exact()).x.round(3).tolist()
    [1.0, 2.0]
    """

    #: Whether x is real, even if A and b are complex.
    real: bool = False
    #: Whether the order of the entries is known to make no difference.
    permutation_invariant: bool = False
    #: Whether it is a weighted norm with `dual_norms` and `restricted`, for a working set.
    restrictable: bool = False
    #: False if it is known only by its prox. A solve then seeks a fixed point, and has no gap.
    has_value: bool = True
    #: Whether it is zero wherever its constraint holds.
    is_indicator: bool = False

    __array_ufunc__ = None  # NumPy then leaves `scalar * R` to this class.

    def __add__(self, other: Any) -> "Regularizer":
        return added(self, other) if isinstance(other, Regularizer) else NotImplemented

    def __radd__(self, other: Any) -> "Regularizer":
        """Python's `sum` begins at 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: Any) -> "Regularizer":
        return multiplied(self, factor)

    def __rmul__(self, factor: Any) -> "Regularizer":
        return multiplied(self, factor)

    def __truediv__(self, divisor: Any) -> "Regularizer":
        return multiplied(self, 1 / divisor)

    def dual_norm(self, z: Array) -> Array | None:
        """For a norm: the dual norm of z, over the directions in which it is finite.

        Dividing y by it makes y dual feasible, which turns the gap into a strict bound.
        """
        return None

    def dual_scale(self, x: Array, z: Array) -> Array | None:
        """If `fenchel_gap` holds for every z: a divisor of z, at least 1, that makes it small."""
        return None

    def free_part(self, z: Array) -> Array | None:
        """With a `dual_scale`: z on the free entries that `fenchel_gap` leaves out, if any."""
        return None

    def fenchel_gap(self, x: Array, z: Array) -> Array:
        """For a norm, and a z in its dual ball: f(x) − Re(z*x).

        Summed term by term, it is the more accurate: a sum near f(x) drops the small terms.
        """
        return self.value(x) - inner(z, x)

    def parts(self, shape: tuple[int, ...]) -> Parts:
        """Check that x may have this shape, and split into functions with a simple prox."""
        return Parts(self)

    def share_steps(self, values: Array) -> Array | None:
        """Average `values` over the entries that must take the same step in `prox`.

        It lets columns be scaled. None, the default unless `separable`, is for a single step.
        """
        return values if self.separable else None

    def dual_radius(self) -> Array | float | None:
        """For a norm: the weight of each entry, which bounds that entry of z. 0 marks a free one.

        It lets the certificate remove what dividing by `dual_norm` leaves. None is for unknown.
        """
        return None

    @property
    def bounds_entries(self) -> bool:
        """Whether it has a `dual_radius` that bounds each entry of z by itself."""
        radius = self.dual_radius()
        return radius is not None and radius is not jnp.inf

    def nearest_subgradient(self, x: Array, z: Array) -> Array:
        """For one that does: the subgradient at x that is nearest to z."""
        far = ratio(jnp.max(magnitude(z)) + 1, epsilon(x) * jnp.max(magnitude(x)))
        return self.prox_dual(z + far * x, 1.0)

    def envelope(self, x: Array, z: Array) -> Array:
        """A function that moves with the parameters as the optimum does, at its x and its z."""
        return self.value(x)

    def known_domain(self) -> "Regularizer":
        """Its constraint on x, as an indicator. If that is not known, itself."""
        return self

    def without_ridge(self) -> "tuple[Regularizer, Array | None]":
        """If it is f(x) + c·‖x‖²/2, f and c. A working set needs only f to be `restrictable`."""
        return self, None

    def dual_norms(self, z: Array) -> Array:
        """For each entry, the `dual_norm` of its own group. They broadcast to the shape of z."""
        raise NotImplementedError

    def restricted(self, index: Array) -> "Regularizer":
        """The same function of x[index], when the rest of x is zero."""
        raise NotImplementedError

    def unrolled_layers(self, num_steps: int) -> "Regularizer | None":
        """If it differs between the steps of `unroll`: all of them, stacked along each leaf."""
        return None


@functools.singledispatch
def added(left: Any, right: Any) -> Regularizer:
    """`left + right`. The sum is a subclass, which registers from its own file."""
    raise NotImplementedError


@functools.singledispatch
def multiplied(function: Any, factor: Any) -> Regularizer:
    """`factor * function`, likewise."""
    raise NotImplementedError


def multiple_faults(factor: Array) -> dict[str, Array]:
    """The complaint about a factor that was traced."""
    return {NOT_POSITIVE: ~((factor > 0) & jnp.isfinite(factor))}


@pytree
class Cone(Regularizer):
    """Zero, on all x or on x ≥ 0: what is left for x itself when a norm is taken of W @ x."""

    nonneg: bool = static()

    separable = True
    is_indicator = True

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.real.dtype)

    def prox(self, x: Array, step: Step) -> Array:
        return jnp.where(x > 0, x, 0) if self.nonneg else x

    def prox_dual(self, z: Array, step: Step) -> Array:
        return z - self.prox(z, step)

    def dual_norm(self, z: Array) -> Array:
        return self.value(z)

    def dual_radius(self) -> float:
        return 0.0


@pytree
class RealPart(Regularizer):
    """A regularizer of real x, inside a complex problem: the imaginary part must be zero."""

    function: Regularizer

    def value(self, x: Array) -> Array:
        return self.function.value(x.real)

    def prox(self, x: Array, step: Step) -> Array:
        return restrict(self.function.prox(x.real, step), x)

    def prox_dual(self, z: Array, step: Step) -> Array:
        return z - z.real + self.function.prox_dual(z.real, step)

    def dual_norm(self, z: Array) -> Array | None:
        return self.function.dual_norm(z.real)

    def dual_scale(self, x: Array, z: Array) -> Array | None:
        return self.function.dual_scale(x.real, z.real)

    def free_part(self, z: Array) -> Array | None:
        return self.function.free_part(z.real)

    def fenchel_gap(self, x: Array, z: Array) -> Array:
        return self.function.fenchel_gap(x.real, z.real)

    def faults(self) -> dict[str, Array]:
        return self.function.faults()

    def dual_radius(self) -> Array | float | None:
        return self.function.dual_radius()

    def share_steps(self, values: Array) -> Array | None:
        return self.function.share_steps(values)

    def nearest_subgradient(self, x: Array, z: Array) -> Array:
        return z - z.real + self.function.nearest_subgradient(x.real, z.real)

    def envelope(self, x: Array, z: Array) -> Array:
        return self.function.envelope(x.real, z.real)

    def known_domain(self) -> Regularizer:
        return self.function.known_domain()

    def dual_norms(self, z: Array) -> Array:
        return self.function.dual_norms(z.real)

    def restricted(self, index: Array) -> Regularizer:
        return RealPart(self.function.restricted(index))

    def unrolled_layers(self, num_steps: int) -> Regularizer | None:
        layers = self.function.unrolled_layers(num_steps)
        return None if layers is None else RealPart(layers)

    @property
    def has_value(self) -> bool:  # type: ignore[override]
        return self.function.has_value

    @property
    def is_indicator(self) -> bool:  # type: ignore[override]
        return self.function.is_indicator

    @property
    def restrictable(self) -> bool:  # type: ignore[override]
        return self.function.restrictable

    @property
    def permutation_invariant(self) -> bool:  # type: ignore[override]
        return self.function.permutation_invariant


def through_basis(
    norm: Regularizer, basis: Operator, shape: Any, nonneg: bool, real: bool
) -> Parts:
    """Split norm(basis @ x): by a change of variables where that keeps the constraints simple."""
    if shape == basis.shape[1:]:  # A matrix acts on the flattened picture.
        basis = basis @ Identity(shape)
    if basis.in_shape != shape:
        raise ValueError(
            f"`basis` takes arrays of shape {basis.in_shape}, but A takes shape {shape}. "
            "Build the basis for the shape of x."
        )
    norm = norm.parts(basis.out_shape).direct
    if basis.unitary and not nonneg and not (real and basis.is_complex):
        return Parts(norm, basis=basis)
    return Parts(Cone(nonneg), basis, norm)
