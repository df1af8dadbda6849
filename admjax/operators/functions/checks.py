"""Test with random vectors that an operator is what it says it is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from admjax._inputs import Shape
from admjax._numerics import noise
from admjax._precision import inexact_dtype, promoting
from admjax._programs import jit
from admjax.operators.base import Operator, as_operator
from admjax.operators.functions.claims import Sample, claims
from admjax.operators.linear_map import merge_faults

NOT_FINITE = "The operator or its adjoint returns NaN or Inf for finite input."
NOT_LINEAR = (
    "The operator's function is not linear: f(a·u + b·v) differs from a·f(u) + b·f(v). "
    "Move any constant term into b, and give a real dtype if f takes real parts or conjugates."
)
WRONG_ADJOINT = (
    "The operator's adjoint is wrong: ⟨Ax, y⟩ differs from ⟨x, A*y⟩. "
    "Check its scale and conjugation, and that it follows any change to the operator's arrays. "
    "Or use from_function with no `adjoint`, and JAX will derive it."
)

# The relative error put down to rounding, by bits: what sums of millions of terms can lose.
ROUNDING = {32: 1e-4, 64: 1e-10}
# A function that cancels large terms is noisier, and shows it by not being quite linear.
# Up to this many times `ROUNDING` counts as noise, and the adjoint is then allowed as much.
NOISE_LIMIT = 30
# One probe is this much larger than the others, to expose clipping. A power of two is exact.
LOUD = 2.0**16


def check_operator(A: Any) -> None:
    """Raise ValueError if A is not linear and finite, or its adjoint or claims are wrong.

    >>> from admjax.operators import from_function
    >>> check_operator(from_function(jnp.cumsum, 5, float))
    >>> check_operator(from_function(jnp.cumsum, 5, float, adjoint=jnp.cumsum))
    Traceback (most recent call last):
    ValueError: The operator's adjoint is wrong: ...
    """
    A = as_operator(A)
    report = A.faults() | compiled_probe(A, inexact_dtype(A.float_dtype))
    if messages := [message for message, present in report.items() if present]:
        raise ValueError(" ".join(messages))


@promoting
def probe(A: Operator, dtype: Any) -> dict[str, Array]:
    """Map each message to whether that fault is present. Traceable."""
    with jax.default_matmul_precision("highest"):
        return merge_faults([_probe_part(part, dtype) for part in _suspects(lax.stop_gradient(A))])


def probe_calls(A: Operator) -> int:
    """The number of products that `probe` takes."""
    return sum(6 + sum(claim.calls for claim in claims(part)) for part in _suspects(A))


compiled_probe = jit(probe, static_argnums=1)


def _suspects(A: Operator) -> list[Operator]:
    """Each piece of a user's code alone: spectra rely on claims that the whole may not make."""
    parts = [part for child in A.children if not child.trusted for part in _suspects(child)]
    return [*parts, A] if A.external or not parts else parts


def _probe_part(A: Operator, dtype: Any) -> dict[str, Array]:
    working = inexact_dtype(dtype, A.is_complex)
    coarsest = min(jnp.finfo(d).bits for d in (working, A.float_dtype) if d is not None)
    rounding = ROUNDING[coarsest]

    x, Ax, forward_defect = _sample(_checked(A, "apply", A.out_shape), A.in_shape, working, 0)
    y, Aty, adjoint_defect = _sample(_checked(A, "adjoint", A.in_shape), A.out_shape, working, 1)
    finite = jnp.isfinite(Ax).all() & jnp.isfinite(Aty).all()

    # For vectors of unit variance, ‖Ax‖, ‖A*y‖ and |⟨Ax, y⟩| are all about ‖A‖_F.
    scale = jnp.maximum(_largest_norm(Ax), _largest_norm(Aty))
    scale = jnp.where(scale > 0, scale, 1)
    noise_limit = NOISE_LIMIT * rounding
    nonlinear = forward_defect / scale > noise_limit
    allowance = jnp.minimum(5 * (forward_defect + adjoint_defect) / scale, noise_limit)
    mismatch = jnp.abs(_inner_products(Ax / scale, y) - _inner_products(x, Aty / scale)).max()

    wrong_adjoint = finite & ~nonlinear & (mismatch > rounding + allowance)
    report = {NOT_FINITE: ~finite, NOT_LINEAR: finite & nonlinear, WRONG_ADJOINT: wrong_adjoint}
    shapes = A.in_shape, A.out_shape, A.out_shape, A.in_shape
    sample = Sample(*(a[0].reshape(s) for a, s in zip((x, Ax, y, Aty), shapes, strict=True)))
    for claim in claims(A):
        found, right = (side.reshape(1, -1) for side in claim.sides(sample))
        holds = _largest_norm(found - right) <= rounding * _largest_norm(right)
        report[claim.complaint] = finite & ~nonlinear & ~wrong_adjoint & ~holds
    return report


def _checked(A: Operator, name: str, shape: Shape) -> Callable[[Array], Array]:
    """One of the two products, with the checks that need no values."""

    def product(operand: Array) -> Array:
        result, where = getattr(A, name)(operand), f"{type(A).__name__}.{name}"
        if jnp.shape(result) != shape:
            raise ValueError(f"{where} must return shape {shape}, but gave {jnp.shape(result)}.")
        if jnp.iscomplexobj(result) and not jnp.iscomplexobj(operand):
            raise ValueError(
                f"{where} returns complex values. Set `is_complex = True` on its class."
            )
        return result

    return product


def _sample(
    f: Callable[[Array], Array], shape: Shape, dtype: Any, seed: int
) -> tuple[Array, Array, Array]:
    """Return two random vectors and a mix of them, their images, and how far f is from linear."""
    u, v = noise((2, *shape), dtype, seed)
    # A negative weight exposes abs and relu, a complex one conj, and a + b ≠ 1 a constant term.
    a, b = -0.8, (0.36 + 0.48j if jnp.iscomplexobj(u) else 0.6)
    inputs = jnp.stack([u, v, a * u + b * v])
    gains = jnp.array([1, 1, LOUD], dtype)
    images = lax.map(lambda p: f(p[0] * p[1]).ravel() / p[0], (gains, inputs))
    defect = _largest_norm(a * images[:1] + b * images[1:2] - images[2:])
    return inputs.reshape(3, -1), images, defect


def _largest_norm(rows: Array) -> Array:
    peak = jnp.abs(rows).max()
    return peak * jnp.linalg.norm(rows / jnp.where(peak > 0, peak, 1), axis=1).max()


def _inner_products(a: Array, b: Array) -> Array:
    return jnp.sum(a[:, None].conj() * b[None], axis=-1)
