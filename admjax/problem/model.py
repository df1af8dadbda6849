"""A problem in the one form that every method solves, and the points that they propose."""

import math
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
from admjax.operators.functions.checks import probe
from admjax.operators.linear_map import merge_faults
from admjax.operators.stack import VStack
from admjax.problem.composite import Analysis, Composite, normalise
from admjax.problem.fidelity import Fidelity, trimmed
from admjax.problem.functions import Convex, Misfit, Rescaled, project
from admjax.problem.regularizer import Regularizer
from admjax.problem.samples import Samples
from admjax.problem.scaling import Scaling, over, times


@pytree
class Problem:
    """Minimise regularizer(x) + fidelity(b − A x): what a method's `init` and `step` take.

    The arguments are those of `solve`. The fields hold them checked, in one precision, and split:
    each norm g of W @ x becomes a pair (W, g) of `analyses`, or, for a unitary W, a change of
    variables to the coefficients in `basis`. `signal` takes a method's x back to the user's. In a
    solve with a `Denoiser`, the answer depends on the method's penalty, which `rho` then holds.
    With sample weights or an intercept, A and b are scaled and centred, and `samples` says how.

    >>> problem = admjax.Problem([[1.0, 2.0]], [4.0], admjax.L1(), admjax.Squares(0.1))
    >>> problem.A.shape
    (1, 2)
    """

    A: Operator
    b: Array
    regularizer: Composite
    fidelity: Fidelity
    analyses: tuple[Analysis, ...]
    basis: Operator | None
    scaling: Scaling
    real: bool = static()
    rho: Array | None = None
    samples: Samples | None = None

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
        h, analyses, basis = normalise(regularizer, A.in_shape, real)
        A = A if basis is None else A @ basis.H
        is_complex = jnp.iscomplexobj(measured) or any(K.is_complex for K, _ in [(A, h), *analyses])
        fields = {"regularizer": h, "fidelity": fidelity, "analyses": analyses, "basis": basis}
        b = cast(measured, inexact_dtype(precision, is_complex))
        assign(
            self, b=b, scaling=Scaling(), real=real, **in_precision(fields | {"A": A}, precision)
        )

    def prepared(self) -> "Problem":
        """The same problem, with its operators ready for a loop."""
        analyses = tuple((W.prepared(), g) for W, g in self.analyses)
        basis = self.basis and self.basis.prepared()
        return replace(self, A=self.A.prepared(), analyses=analyses, basis=basis)

    def signal(self, x: Array) -> Array:
        """Take a method's variable to the user's x."""
        x = x if self.basis is None else self.basis.adjoint(x)
        if self.samples is not None and (shape := self.samples.unpadded):
            x = x[: math.prod(shape)].reshape(shape)
        return x.real if self.real else x

    def storable(self, x: Array) -> Array:
        """x, or its neighbour whose intercept loses the least by being rounded."""
        samples: Any = self.samples
        moved = samples and samples.origin and samples.origin.row is not None
        if not moved or self.basis is not None or jnp.iscomplexobj(x):
            return x
        return self.admit(samples.nudged(x, self.signal(x), self.A))

    def intercept(self, x: Array) -> Array | None:
        """Any intercept that goes with a method's x."""
        if self.samples is None or not self.samples.has_intercept:
            return None
        return self.samples.intercept(x, self.signal(x))[0]

    def zero(self, shape: tuple[int, ...] | None = None) -> Array:
        """x = 0, or zeros of another shape."""
        # They depend on b, or the compiler would spend seconds on their transforms as constants.
        zero = 0 * jnp.abs(jax.lax.stop_gradient(self.b).ravel()[0])
        return jnp.full(self.A.in_shape if shape is None else shape, zero, self.b.dtype)

    def back_projection(self) -> tuple[Array, Array]:
        """The multiple of A*b that best fits b, and its image, for the scaled problem."""
        A = self.scaling.scale(self.A)
        Atb = A.adjoint(times(self.b, self.scaling.rows))
        image = A.apply(Atb * ratio(1, norm(Atb)))
        factor = ratio(1, inner(image, image))
        return Atb * factor, image * (norm(Atb) * factor)

    def trimmed(self) -> "Problem":
        """The problem with the outliers in b drawn in, from which to take a first x."""
        return replace(self, b=trimmed(self.fidelity, self.b))

    def admit(self, x: Array) -> Array:
        """The nearest x that meets the regularizer's constraints."""
        if not self.regularizer.has_value:
            return restrict(x.real, x) if self.real else x
        return project(self.regularizer, x)

    @property
    def transform(self) -> Operator | None:
        """The W of all the `analyses` as one operator, whose results have the shape of v."""
        Ws = tuple(W for W, _ in self.analyses)
        return VStack(Ws) if len(Ws) > 1 else Ws[0] if Ws else None

    def split(self, v: Array | None) -> list[Array]:
        """The part of v, or of `transform @ x`, that goes with each of the `analyses`."""
        if v is None or len(self.analyses) == 1:
            return [] if v is None else [v]
        ends = np.cumsum([W.shape[0] for W, _ in self.analyses]).tolist()
        spans = zip([0, *ends], ends, self.analyses, strict=False)
        return [v[start:end].reshape(W.out_shape) for start, end, (W, _) in spans]

    def join(self, parts: list[Array]) -> Array | None:
        """Undo `split`. Any further parts are left out."""
        if len(parts := parts[: len(self.analyses)]) < 2:
            return parts[0] if parts else None
        return jnp.concatenate([part.ravel() for part in parts])

    @property
    def trusted(self) -> bool:
        """Whether its operators run no code of a user's."""
        return self.A.trusted and all(W.trusted for W, _ in self.analyses)

    @property
    def unconstrained(self) -> bool:
        """Whether x itself meets no penalty and no constraint, as when all is charged on W @ x."""
        h = self.regularizer
        forced_real = self.real and jnp.iscomplexobj(self.b)
        return h.is_indicator and h.box is None and not (h.function.real or forced_real)

    @property
    def denoises(self) -> bool:
        """Whether A*y = W*v gives a y that is dual feasible. One that is bounded may not be."""
        free = bool(self.analyses) and self.unconstrained
        return free and self.A.unitary and self.scaling.rows is None and self.fidelity.isotropic

    def direct(self) -> Convex:
        """h, when the objective is written h(x) + Σ f(K x) in the scaled variable."""
        columns = self.scaling.columns
        return self.regularizer if columns is None else Rescaled(self.regularizer, columns)

    def terms(self) -> list[tuple[Operator, Convex]]:
        """The pairs (K, f) in that sum."""
        misfit: Convex = Misfit(self.fidelity, self.b)
        if self.scaling.rows is not None:
            misfit = Rescaled(misfit, 1 / self.scaling.rows)
        return [(self.scaling.scale(self.A), misfit), *self.analyses]

    def duals(self, y: Array, v: Array | None) -> list[Array]:
        """The dual variables of the `terms`."""
        return [-over(y, self.scaling.rows), *self.split(v)]

    def operator_faults(self, entries: bool = True) -> dict[str, Array]:
        """Complaints about the operators and the regularizer, which a batch shares.

        Without `entries`, A is not searched for NaN and Inf, which any product with it shows.
        """
        parts = self.samples, self.regularizer, *(g for _, g in self.analyses)
        reports = [part.faults() for part in parts if part is not None]
        # The basis comes first, since A has been composed with it.
        for name, K in (("basis", self.basis), ("basis", W := self.transform), ("A", self.A)):
            if K is not None:
                reports += [not_finite(name, K)] if entries or K is W else []
                reports += [K.faults()] if K.trusted else [K.faults(), probe(K, self.b.dtype)]
        return merge_faults(reports)

    def data_faults(self) -> dict[str, Array]:
        """Complaints about b and the fidelity's parameter."""
        peak = jnp.max(jnp.abs(self.b))
        message = (
            "`b` holds NaN or Inf. Replace those entries, or give them a `sample_weight` of 0."
        )
        return {message: ~jnp.isfinite(peak)} | self.fidelity.faults() | out_of_range("`b`", peak)


@pytree
class Start:
    """A warm start: x and, from an earlier solve, its duals, penalty and intercept."""

    x: Array
    y: Array | None = None
    v: Array | None = None
    penalty: Array | None = None
    intercept: Array | None = None


@pytree
class Point:
    """A method's candidate answer, with the products from which its error is estimated.

    x meets the regularizer's constraints. v is the dual variable of any norm of W @ x.

    >>> A, x, y = jnp.array([[1.0, 2.0]]), jnp.array([0.0, 1.5]), jnp.array([0.5])
    >>> print(admjax.Point(x, A @ x, y, A.T @ y).Aty)
    [0.5 1. ]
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
