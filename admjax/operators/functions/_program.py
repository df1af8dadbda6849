"""A user's linear function and its adjoint, as the static part of an operator."""

import contextlib
import dataclasses
import functools
import pickle
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._numerics import noise
from admjax._precision import inexact_dtype, like
from admjax.operators.functions._code import Code, Leaf, Operand, fix, record, run
from admjax.operators.functions._source import Source, save

Map = Callable[[Array], Array]
Type = jax.ShapeDtypeStruct

# What JAX raises for code that it cannot transpose or differentiate.
NOT_TRANSPOSABLE = (NotImplementedError, AssertionError, TypeError, ValueError)
# A function that is unpickled on another machine, or in another precision, agrees to this.
SAME_FUNCTION = 1e-3


@dataclasses.dataclass(frozen=True)
class Program:
    """The code of both directions, which takes leaves of these types. It holds none of them.

    `proven` is false if JAX found the adjoint without seeing that the function is linear.
    `source` has the functions that were traced.
    """

    forward: Code
    backward: Code
    leaves: tuple[Type, ...]
    proven: bool = dataclasses.field(compare=False)
    source: Source = dataclasses.field(compare=False, repr=False)

    @property
    def operand(self) -> Type:
        return self.forward.arguments[0]

    @property
    def result(self) -> Type:
        return self.backward.arguments[0]

    def __call__(self, leaves: Sequence[Array], x: Array, adjoint: bool = False) -> Array:
        """Run it, with every argument cast to the dtype that it was traced with."""
        return _run(self, adjoint, tuple(leaves), x)

    def __hash__(self) -> int:
        return hash((len(self.forward.steps), self.forward.arguments, self.leaves))

    def __repr__(self) -> str:
        return f"<{len(self.forward.steps)} steps>"

    def __deepcopy__(self, _: Any) -> "Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """JAX's primitives cannot be pickled. So the source is, with a sample of what it gives."""
        try:
            self.source.load()  # Some functions can be saved and not read back.
        except Exception as error:
            raise pickle.PicklingError(
                f"The function given to from_function cannot be pickled: {error}. "
                "Pickle the operator's leaves, and put them back with jax.tree.unflatten."
            ) from error
        return _unpickle, (self.source, self.operand.shape, self.operand.dtype, _sample(self))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(program: Program, adjoint: bool, leaves: Sequence[Array], x: Array) -> Array:
    code = program.backward if adjoint else program.forward
    pairs = zip((x, *leaves), code.arguments + program.leaves, strict=True)
    x, *leaves = (a if a.dtype == kind.dtype else a.astype(kind.dtype) for a, kind in pairs)
    return run(code, [x], leaves)[0]


def trace(f: Map, adjoint: Map | None, operand: Type) -> tuple[Program, tuple[Array, ...]]:
    """Return the program of `f`, and copies of the arrays that it closes over."""
    found: list[Any] = []

    def place(array: Any, related: int = 0) -> Operand:
        """Make `array` a leaf, unless it is one, or a form of one of the first `related`."""
        same = (Leaf(index) for index, other in enumerate(found) if other is array)
        if (leaf := next(same, None) or _form_of(array, found[:related])) is None:
            found.append(array)
        return leaf or Leaf(len(found) - 1)

    traced = _jaxpr(functools.partial(_call_forward, f), operand)
    forward, result, proven = record(traced, place), _type(traced.out_avals[0]), True
    if adjoint is None:
        backward, proven = _derive(forward, [_type(jax.typeof(a)) for a in found], result)
    else:
        traced = _jaxpr(functools.partial(_call_adjoint, adjoint, operand), result)
        backward = record(traced, functools.partial(place, related=len(found)))
    leaves = tuple(a if isinstance(a, Array) else jax.device_put(np.array(a)) for a in found)
    # While its 32-bit copy of a NumPy array lives, JAX reads that, even if the array is refilled.
    found.clear()
    return Program(forward, backward, tuple(map(_type, leaves)), proven, save((f, adjoint))), leaves


def _type(array: Any) -> Type:
    return Type(array.shape, array.dtype)


def _jaxpr(function: Callable[..., Array], *arguments: Any) -> Any:
    # A new wrapper defeats JAX's cache of traces, which would bring back stale closed-over values.
    with jax.default_matmul_precision("highest"), jax.disable_jit(False):
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)


def _form_of(array: Any, others: Sequence[Any]) -> Leaf | None:
    """Find `array` among `others`, as it is, transposed or conjugated.

    NumPy works out the `M.T` of an adjoint before JAX can see where it comes from.
    """
    if isinstance(array, Array):
        return None
    array = np.asarray(array)
    for index, other in enumerate(others):
        if not isinstance(other, Array) and (other := np.asarray(other)).dtype == array.dtype:
            # For a symmetric matrix, only the layout in memory tells a transpose.
            flipped = array.flags.fnc != other.flags.fnc
            for leaf in (Leaf(index, t, c) for t in (flipped, not flipped) for c in (False, True)):
                if np.array_equal(leaf.of({index: other}), array):  # type: ignore[arg-type]
                    return leaf
    return None


def _call(function: Map, name: str, x: Array) -> Array:
    try:
        result = function(x)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy, with no branch on the values of "
            "its argument, or call other code through jax.pure_callback and give the adjoint."
        ) from error
    if not isinstance(result, Array | np.ndarray) or result.size == 0:
        raise TypeError(f"{name} must return one array that is not empty, but gave {result!r}.")
    return jnp.atleast_1d(result)


def _call_forward(f: Map, x: Array) -> Array:
    y = _call(f, "f", x)
    if not jnp.issubdtype(y.dtype, jnp.inexact) or jnp.iscomplexobj(x) > jnp.iscomplexobj(y):
        raise ValueError(
            f"f takes {x.dtype} to {y.dtype}, so it is not linear. "
            "If it is linear for real arrays, give a real dtype."
        )
    return like(y, x)


def _call_adjoint(adjoint: Map, operand: Type, y: Array) -> Array:
    x = _call(adjoint, "adjoint", y)
    if x.shape != operand.shape:
        raise ValueError(f"adjoint must return shape {operand.shape}, but gave {x.shape}.")
    return (x if jnp.iscomplexobj(operand) else x.real).astype(operand.dtype)


def _derive(forward: Code, leaves: Sequence[Type], result: Type) -> tuple[Code, bool]:
    """Return the code of the adjoint, and whether JAX could see that `forward` is linear."""
    (operand,) = forward.arguments

    def adjoint(linear: bool, y: Array, *leaves: Array) -> Array:
        def f(x: Array) -> Array:
            return run(forward, [x], leaves)[0]

        # The derivative of a linear function at zero is the function itself.
        zero = jnp.zeros(operand.shape, operand.dtype)
        transpose = jax.linear_transpose(f, operand) if linear else jax.vjp(f, zero)[1]
        with warnings.catch_warnings():
            # Older JAX warns when it rightly keeps the real part, for a real operand.
            warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
            return transpose(y.conj())[0].conj()

    def code(linear: bool) -> Code:
        return record(_jaxpr(functools.partial(adjoint, linear), result, *leaves), fix, len(leaves))

    with contextlib.suppress(*NOT_TRANSPOSABLE):
        return code(linear=True), True
    try:
        return code(linear=False), False
    except NOT_TRANSPOSABLE as error:
        raise ValueError(
            "JAX cannot transpose f. If f is linear, pass its adjoint as `adjoint`."
        ) from error


def _sample(program: Program) -> list[np.ndarray]:
    """Some entries of what both directions give, for leaves that depend on their types alone."""

    def filled(kind: Type, seed: int) -> Any:
        if not jnp.issubdtype(kind.dtype, jnp.inexact):
            return jnp.zeros(kind.shape, kind.dtype)
        return (2 + noise(kind.shape, np.float32, seed)).astype(kind.dtype)

    def images() -> tuple[Array, Array]:
        leaves = [filled(kind, seed) for seed, kind in enumerate(program.leaves, 1)]
        x, y = filled(program.operand, 0), filled(program.result, 0)
        return program(leaves, x), program(leaves, y, adjoint=True)

    # Compiled ahead of time, it gives numbers even while something else is being traced.
    flat = [np.nan_to_num(np.ravel(image)) for image in jax.jit(images).lower().compile()()]
    return [image[:: max(len(image) // 64, 1)] for image in flat]


def _unpickle(source: Source, shape: Any, dtype: Any, sample: list[np.ndarray]) -> Program:
    dtype = inexact_dtype(dtype, jnp.issubdtype(dtype, jnp.complexfloating))
    f, adjoint = source.load()
    program, _ = trace(f, adjoint, Type(shape, dtype))
    for now, then in zip(_sample(program), sample, strict=True):
        if now.shape != then.shape or abs(now - then).max() > SAME_FUNCTION * abs(then).max():
            raise pickle.UnpicklingError(
                f"{f!r} no longer computes what it did when from_function traced it. Restore its "
                "code and the variables that it reads, or build the operator again."
            )
    return program
