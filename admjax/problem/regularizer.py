"""The interface of a regularizer, and the sums and multiples that users write."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import Shape, as_inexact, as_real
from admjax._numerics import inner
from admjax._pytree import is_concrete, pytree, static
from admjax.operators import Identity, Operator
from admjax.problem.functions import Convex, Step

NOT_POSITIVE = "A regularizer's multiple must be positive and finite. For 0, leave the term out."


class Term(NamedTuple):
    """weight·function(transform @ x), where the function has a simple prox. None stands for 1."""

    function: "Regularizer"
    transform: Operator | None = None
    weight: Array | None = None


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
    #: Whether it is a norm that charges for every direction, so that no entry is free.
    definite: bool = False
    #: Whether the order of the entries is known to make no difference.
    permutation_invariant: bool = False
    #: Whether it is a weighted norm with `dual_norms` and `restricted`, for a working set.
    restrictable: bool = False
    #: False if it is known only by its prox. A solve then seeks a fixed point, and has no gap.
    has_value: bool = True

    __array_ufunc__ = None  # NumPy then leaves `scalar * R` to this class.

    def __add__(self, other: Any) -> "Regularizer":
        if not isinstance(other, Regularizer):
            return NotImplemented
        if not (self.has_value and other.has_value):
            raise TypeError(
                "A Denoiser has no value, so nothing can be added to it. Put the other term inside "
                "its function, as with a final jnp.clip for bounds."
            )
        return Combination((self, other), None)

    def __radd__(self, other: Any) -> "Regularizer":
        """Python's `sum` begins at 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: Any) -> "Regularizer":
        if isinstance(factor, Regularizer) or (factor := as_real("The multiple", factor)).ndim:
            raise TypeError("A regularizer's multiple is one number. For many, give it `weights`.")
        if is_concrete(factor) and not 0 < np.asarray(factor) < np.inf:
            raise ValueError(NOT_POSITIVE)
        return Combination((self,), factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Regularizer":
        return self * (1 / divisor)

    def as_terms(self, shape: Shape) -> list[Term]:
        """Check that x may have this shape, and split into terms that each have a simple prox."""
        return [Term(self)]

    def dual_norm(self, z: Array) -> Array | None:
        """For a norm: the dual norm of z, over the directions in which it is finite.

        Dividing y by it makes y dual feasible, which turns the gap into a strict bound.
        """
        return None

    def fenchel_gap(self, x: Array, z: Array) -> Array:
        """For a norm, and a z in its dual ball: f(x) − Re(z*x).

        Summed term by term, it is the more accurate: a sum near f(x) drops the small terms.
        """
        return self.value(x) - inner(z, x)

    def dual_radius(self) -> Array | float | None:
        """For a weighted norm: each entry's weight, which bounds that entry of z. 0 is free."""
        return None

    def known_domain(self) -> "Cone | None":
        """`Cone(False)` if it holds no constraint, `Cone(True)` for x ≥ 0, and otherwise None."""
        return None

    def share_steps(self, values: Array) -> Array | None:
        """Average `values` over the entries that must take the same step in `prox`.

        It lets columns be scaled. None, the default unless `separable`, is for a single step.
        """
        return values if self.separable else None

    def dual_norms(self, z: Array) -> Array:
        """For each entry, the `dual_norm` of its own group. They broadcast to the shape of z."""
        raise NotImplementedError

    def restricted(self, index: Array) -> "Regularizer":
        """The same function of x[index], when the rest of x is zero."""
        raise NotImplementedError

    def unrolled_layers(self, num_steps: int) -> "Regularizer | None":
        """If it differs between the steps of `unroll`: all of them, stacked along each leaf."""
        return None


@pytree
class Cone(Regularizer):
    """Zero, on all x or on x ≥ 0. It is what `Regularizer.known_domain` returns.

    >>> print(admjax.Cone(nonneg=True).prox(jnp.array([-1.0, 2.0]), 1.0))
    [0. 2.]
    """

    nonneg: bool = static()

    separable = True
    real = property(lambda self: self.nonneg)  # type: ignore[assignment]

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.real.dtype)

    def prox(self, x: Array, step: Step) -> Array:
        return jnp.where(x.real > 0, x.real, 0) if self.nonneg else x

    def prox_dual(self, z: Array, step: Step) -> Array:
        return z - self.prox(z, step)

    def dual_norm(self, z: Array) -> Array:
        return self.value(z)

    def dual_radius(self) -> float:
        return 0.0

    def known_domain(self) -> "Cone":
        return self


@pytree
class Combination(Regularizer):
    """`factor` times the sum of `functions`, as a user wrote it. None stands for 1."""

    functions: tuple[Regularizer, ...]
    factor: Array | None

    real = property(lambda self: any(f.real for f in self.functions))  # type: ignore[assignment]
    has_value = property(lambda self: self.functions[0].has_value)  # type: ignore[assignment]

    def as_terms(self, shape: Shape) -> list[Term]:
        terms = [term for f in self.functions for term in f.as_terms(shape)]
        if (c := self.factor) is None:
            return terms
        return [Term(f, W, c if weight is None else c * weight) for f, W, weight in terms]

    def value(self, x: Array) -> Array:
        return value_by_terms(self, x)

    def prox(self, x: Array, step: Step) -> Array:
        return prox_by_terms(self, x, step)


def value_by_terms(regularizer: Regularizer, x: Array) -> Array:
    """The value of a regularizer that is not its own only term."""
    terms = regularizer.as_terms((x := as_inexact("x", x)).shape)
    first, *rest = (
        f.value(x if W is None else W @ x) * (1 if c is None else c) for f, W, c in terms
    )
    return sum(rest, first)


def prox_by_terms(regularizer: Regularizer, x: Array, step: Step) -> Array:
    """Its prox, which has a closed form only if the terms come to one function."""
    from admjax.problem.composite import normalise  # A composite is itself a regularizer.

    h, analyses, basis = normalise(regularizer, (x := as_inexact("x", x)).shape, regularizer.real)
    if analyses:
        raise NotImplementedError(
            f"A norm of {analyses[0][0]!r} @ x has no prox in closed form. Get it from "
            "admjax.solve(Identity(x.shape), x, regularizer, admjax.Squares(step))."
        )
    return h.prox(x, step) if basis is None else basis.H @ h.prox(basis @ x, step)


def through_basis(norm: Regularizer, basis: Operator, shape: Shape, nonneg: bool) -> list[Term]:
    """The terms of norm(basis @ x), for an x that may have to be nonnegative."""
    if shape == basis.shape[1:]:  # A matrix acts on the flattened picture.
        basis = basis @ Identity(shape)
    if basis.in_shape != shape:
        raise ValueError(
            f"`basis` takes arrays of shape {basis.in_shape}, but A takes shape {shape}. "
            "Build the basis for the shape of x."
        )
    return [Term(norm.as_terms(basis.out_shape)[0].function, basis), Term(Cone(nonneg))]
