"""A problem in the one form that every method solves, and the points that they propose."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import as_numbers
from admjax._numerics import inner, norm, ratio, restrict
from admjax._precision import cast, in_precision, inexact_dtype, promoting, real_dtype
from admjax._pytree import assign, inexact_leaves, pytree, replace, static
from admjax.operators import Operator, as_operator
from admjax.operators.functions.checks import probe, probe_calls
from admjax.operators.linear_map import merge_faults
from admjax.problem import blocks
from admjax.problem.fidelity import Fidelity
from admjax.problem.functions import Convex, Misfit, Rescaled, project
from admjax.problem.regularizer import Cone, Parts, RealPart, Regularizer
from admjax.problem.regularizers.box import Box
from admjax.problem.samples import Samples
from admjax.problem.scaling import Scaling, over, times


@pytree
class Problem:
    """Minimise regularizer(x) + fidelity(b − A x): what a method's `init` and `step` take.

    The arguments are those of `solve`. The fields hold them checked, in one precision, and split:
    a norm of W @ x becomes `analysis` and `transform`, or, for a unitary W, a change of variables
    to the coefficients in `basis`. `signal` takes a method's x back to the user's. In a solve with
    a `Denoiser`, the answer depends on the method's penalty, which `rho` then holds. With
    sample weights or an intercept, A and b are scaled and centred: `samples` and `level` say how.

    >>> problem = admjax.Problem([[1.0, 2.0]], [4.0], admjax.L1(), admjax.Squares(0.1))
    >>> problem.A.shape
    (1, 2)
    """

    A: Operator
    b: Array
    regularizer: Regularizer
    fidelity: Fidelity
    transform: Operator | None
    analysis: Regularizer | None
    basis: Operator | None
    scaling: Scaling
    rho: Array | None
    real: bool = static()
    samples: Samples | None = None
    level: Array | None = None

    @promoting
    def __init__(self, A: Any, b: Any, regularizer: Regularizer, fidelity: Fidelity) -> None:
        check_kind("regularizer", regularizer, Regularizer, "admjax.L1()")
        check_kind("fidelity", fidelity, Fidelity, "admjax.Squares(mu)")
        A, measured = as_operator(A), as_numbers("b", b)
        check_kind("A", A, Operator, "a matrix")
        _check_measurements(A, measured.shape)
        # A list, like a Python scalar, takes the precision of what it meets.
        asked = [A.float_dtype, None if isinstance(b, list | tuple) else real_dtype(measured)]
        known = [dtype for dtype in asked if dtype is not None]
        precision = inexact_dtype(np.result_type(*known) if known else None)

        real = regularizer.real or A.real_input
        direct, transform, analysis, basis = regularizer.parts(A.in_shape)
        if basis is not None and real and basis.is_complex:
            direct, transform, analysis, basis = Parts(Cone(False), basis, direct)
        if basis is not None:
            A = A @ basis.H
        is_complex = A.is_complex or jnp.iscomplexobj(measured)
        is_complex |= transform is not None and transform.is_complex
        fields = {
            "A": A,
            "regularizer": RealPart(direct) if real and is_complex else direct,
            "fidelity": fidelity,
            "transform": transform,
            "analysis": analysis,
            "basis": basis,
        }
        b = cast(measured, inexact_dtype(precision, is_complex))
        assign(self, b=b, scaling=Scaling(), rho=None, real=real, **in_precision(fields, precision))

    def prepared(self) -> "Problem":
        """The same problem, with its operators ready for a loop."""
        operators = {name: getattr(self, name) for name in ("A", "transform", "basis")}
        return replace(
            self, **{name: K.prepared() for name, K in operators.items() if K is not None}
        )

    def signal(self, x: Array) -> Array:
        """Take a method's variable to the user's x."""
        x = x if self.basis is None else self.basis.adjoint(x)
        return x.real if self.real else x

    def intercept(self, x: Array) -> tuple[Array, Array] | None:
        """If one is fitted: the intercept that goes with x, and what its rounding adds to r."""
        if self.samples is None or self.level is None:
            return None
        c, rounding = self.samples.intercept(x, self.level)
        return c, rounding * self.samples.scale

    def norm_of_b(self) -> Array:
        """‖b‖ before any centring, to which an infeasibility is relative."""
        if self.samples is None or self.level is None:
            return norm(self.b)
        return jnp.hypot(norm(self.b), jnp.abs(self.level[0]) * norm(self.samples.scale))

    def zero(self, shape: tuple[int, ...] | None = None) -> Array:
        """x = 0, or zeros of another shape.

        They depend on b, or the compiler would spend seconds on their transforms as constants.
        """
        zero = 0 * jnp.abs(jax.lax.stop_gradient(self.b).ravel()[0])
        return jnp.full(self.A.in_shape if shape is None else shape, zero, self.b.dtype)

    def back_projection(self) -> tuple[Array, Array]:
        """The multiple of A*b that best fits b, and its image, for the scaled problem."""
        A = self.scaling.scale(self.A)
        Atb = A.adjoint(times(self.b, self.scaling.rows))
        image = A.apply(Atb * ratio(1, norm(Atb)))
        factor = ratio(1, inner(image, image))
        return Atb * factor, image * (norm(Atb) * factor)

    def admit(self, x: Array) -> Array:
        """The nearest x that meets the regularizer's constraints."""
        if not self.regularizer.has_value:
            return restrict(x.real, x) if self.real else x
        return project(self.regularizer, x)

    @property
    def unconstrained(self) -> bool:
        """Whether x itself meets no penalty and no constraint, as when all is charged on W @ x."""
        return isinstance(self.regularizer, Cone) and not self.regularizer.nonneg

    @property
    def box(self) -> Box | None:
        """The bounds on x, if it has any. Any other domain is taken to be a cone."""
        domain = self.regularizer.known_domain()
        return domain if isinstance(domain, Box) else None

    @property
    def denoises(self) -> bool:
        """Whether A*y = W*v gives a y that is dual feasible. One that is bounded may not be."""
        free = self.transform is not None and self.unconstrained
        return free and self.A.unitary and self.scaling.rows is None and self.fidelity.isotropic

    @property
    def moves_dual(self) -> bool:
        """Whether y and v are moved to make A*y − W*v a subgradient, and not just divided."""
        return self.transform is not None and self.regularizer.bounds_entries

    def radii(self) -> Array:
        """The bound on each entry of v, or 1 where that is not known."""
        terms, real = self.analyses(), self.b.real.dtype
        each = [jnp.asarray(g.dual_radius() if g.bounds_entries else 1, real) for _, g in terms]
        if len(terms) == 1:
            return each[0]
        pairs = zip(each, terms, strict=True)
        return jnp.concatenate([jnp.broadcast_to(a, W.out_shape).ravel() for a, (W, _) in pairs])

    def held(self) -> Array | None:
        """Mark the entries of Wx that infinite weights hold at zero, if there may be any."""
        weighted = any(getattr(g.dual_radius(), "ndim", 0) for _, g in self.analyses())
        return jnp.isinf(self.radii()) if weighted else None

    def ignores_constants(self) -> Array:
        """Whether `transform` takes a constant to exactly zero, as differences do."""
        assert self.transform is not None
        return jnp.all(self.transform.apply(self.zero() + 1) == 0)

    def direct(self) -> Convex:
        """h, when the objective is written h(x) + Σ f(K x) in the scaled variable."""
        columns = self.scaling.columns
        return self.regularizer if columns is None else Rescaled(self.regularizer, columns)

    def terms(self) -> list[tuple[Operator, Convex]]:
        """The pairs (K, f) in that sum. Their dual variables are −y, scaled, and v."""
        misfit: Convex = Misfit(self.fidelity, self.b)
        if self.scaling.rows is not None:
            misfit = Rescaled(misfit, 1 / self.scaling.rows)
        return [(self.scaling.scale(self.A), misfit), *self.analyses()]

    def analyses(self) -> list[blocks.Term]:
        """The pairs (W, g) that `transform` and `analysis` are made of: several, for a sum."""
        return blocks.unstack(self.transform, self.analysis)

    def by_term(self, v: Array | None) -> list[Array]:
        """The part of v, or of `transform @ x`, that goes with each of those."""
        return blocks.split(self.analysis, v)

    def duals(self, y: Array, v: Array | None) -> list[Array]:
        """The dual variables of the `terms`."""
        return [-over(y, self.scaling.rows), *self.by_term(v)]

    def point(self, x: Array, duals: list[Array]) -> "Point":
        """The point with this scaled x and these `duals`. It takes two uses of A."""
        x, y = times(x, self.scaling.columns), -times(duals[0], self.scaling.rows)
        return Point(x, self.A.apply(x), y, self.A.adjoint(y), self.joined(duals))

    def joined(self, duals: list[Array]) -> Array | None:
        """The v among these `duals`."""
        return blocks.join(duals[1 : 1 + len(self.analyses())])

    def operator_faults(self, entries: bool = True) -> dict[str, Array]:
        """Complaints about the operators and the regularizer, which a batch shares.

        Without `entries`, A is not searched for NaN and Inf, which any product with it shows.
        """
        parts = self.samples, self.regularizer, self.analysis
        reports = [part.faults() for part in parts if part is not None]
        # The basis comes first, since A has been composed with it.
        for name, K in (("basis", self.basis), ("basis", self.transform), ("A", self.A)):
            if K is not None:
                reports += [not_finite(name, K)] if entries or K is self.transform else []
                reports += [K.faults()] if K.trusted else [K.faults(), probe(K, self.b.dtype)]
        return merge_faults(reports)

    def data_faults(self) -> dict[str, Array]:
        """Complaints about b and the fidelity's parameter."""
        peak = jnp.max(jnp.abs(self.b))
        message = (
            "`b` holds NaN or Inf. Replace those entries, or give them a `sample_weight` of 0."
        )
        return {message: ~jnp.isfinite(peak)} | self.fidelity.faults() | out_of_range("`b`", peak)

    def probe_calls(self) -> int:
        """The uses of A that `operator_faults` takes."""
        return 0 if self.A.trusted else probe_calls(self.A)


@pytree
class Start:
    """Where to begin: x and, from an earlier solve, its duals, penalty and intercept."""

    x: Array
    y: Array | None = None
    v: Array | None = None
    penalty: Array | None = None
    intercept: Array | None = None


@pytree
class Point:
    """A candidate answer, with the products from which its error is estimated.

    x meets the regularizer's constraints. v is the dual variable of `analysis`, near its ball.
    """

    x: Array
    Ax: Array
    y: Array
    Aty: Array
    v: Array | None = None


def is_finite(data: Any) -> Array:
    """Tell whether a pytree holds no NaN and no Inf."""
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in inexact_leaves(data)], bool))


def not_finite(name: str, data: Any) -> dict[str, Array]:
    """The complaint about a pytree that must hold finite numbers."""
    return {f"`{name}` holds NaN or Inf. Replace or remove those entries.": ~is_finite(data)}


def out_of_range(what: str, size: Array) -> dict[str, Array]:
    """The complaint about a size whose square, or that of its rounding, cannot be held."""
    limits = jnp.finfo(size.dtype)
    least = float(limits.tiny / limits.eps) ** 0.5
    message = f"{what} is too large or too small to square in {size.dtype}. Rescale the data."
    return {message: ~((size == 0) | (size >= least) & (size <= 100 / least))}


def check_kind(name: str, value: Any, kind: type, example: str) -> None:
    """Raise unless `value` is a pytree of this kind."""
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be an instance such as {example}, but is {value!r}.")
    if jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"`{name}` must be a pytree. Decorate {type(value).__name__} with "
            "@jax.tree_util.register_dataclass."
        )


def _check_measurements(A: Operator, shape: tuple[int, ...]) -> None:
    out = A.out_shape
    if shape == (*out, 1) and shape[1:] != out:
        advice = "Pass b.ravel()" if len(out) == 1 else "Drop its last axis"
    elif shape[-len(out) :] == out:
        return
    elif shape[: len(out)] == out:
        advice = "A batch goes on the leading axes: pass b.T, or use jnp.moveaxis"
    else:
        advice = "Pass one measurement for each row of A"
    raise ValueError(f"`b` has shape {shape}, but A returns shape {out}. {advice}.")
