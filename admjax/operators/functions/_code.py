"""A traced function as a plain value, apart from the arrays that it closes over.

JAX has no call that splits concrete arrays from a function, and a jaxpr is no substitute: it shares
memory with the NumPy arrays in it, compares by identity, and is typed for the mesh that it was
traced on. So `record` reads a jaxpr once, into steps that have none of these ties, and `run`
interprets them.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive
from jax.extend.core.primitives import dot_general_p

from admjax._control import vary, varying_axes
from admjax._numerics import HIGHEST, in_full_precision
from admjax._programs import NAME_PREFIX
from admjax._pytree import is_concrete

# Primitives whose jaxprs are ordinary functions of arrays. These are traced again at each use.
# Any other jaxpr, such as the sum in a scatter, is kept as it is.
HIGHER_ORDER = {
    *("scan", "while", "cond", "remat2", "checkpoint", "closed_call", "custom_linear_solve"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
}
WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}
# The parameters that hold those primitives' rules. They are new objects at every trace.
RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A value that is part of the code. Two are equal if their keys are."""

    key: Any
    value: Any = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Result:
    """One of the results of an earlier step. The arguments are those of step 0."""

    step: int
    index: int


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One of the arrays that the code is run with, or its transpose, conjugate or both."""

    index: int
    transposed: bool = False
    conjugated: bool = False

    def of(self, leaves: Sequence[Any]) -> Any:
        array = leaves[self.index].T if self.transposed else leaves[self.index]
        return array.conj() if self.conjugated else array


Operand = Fixed | Result | Leaf


class Step(NamedTuple):
    primitive: Primitive
    parameters: tuple[tuple[str, Any], ...]
    operands: tuple[Operand, ...]


class Code(NamedTuple):
    """Steps from arguments of these types to `results`. Equal code computes the same."""

    arguments: tuple[jax.ShapeDtypeStruct, ...]
    steps: tuple[Step, ...]
    results: tuple[Operand, ...]


@dataclasses.dataclass(frozen=True)
class Nested:
    """A parameter that is a function, and whether JAX holds it as a closed jaxpr."""

    code: Code
    closed: bool


@dataclasses.dataclass(frozen=True)
class Several:
    """A parameter that is a tuple or a list of others."""

    kind: Any
    items: tuple[Any, ...]


class _Closed(NamedTuple):
    """A closed-over array, whose use decides whether it becomes a leaf."""

    array: Any


def fix(array: Any, aval: Any = None) -> Fixed:
    """Make a copy of an array, or of a number of this type, part of the code."""
    dtype = (aval or jax.typeof(array)).dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return Fixed((dtype, fix(jax.random.key_data(array))), array)
    copy = np.array(array, dtype, order="C")
    return Fixed((dtype, copy.shape, hashlib.sha256(copy.tobytes()).digest()), copy)


def record(
    jaxpr: Any, place: Callable[[Any], Operand] = fix, leaves: int = 0, rules: bool = True
) -> Code:
    """Read a jaxpr, whose last arguments may be `leaves`.

    `place` gives the operand that stands for each array that it closes over. Without `rules`,
    custom derivatives are left out.
    """
    steps: list[Step] = []

    def placed(operands: Sequence[Any]) -> tuple[Operand, ...]:
        return tuple(place(a.array) if isinstance(a, _Closed) else a for a in operands)

    def inline(jaxpr: Any, arguments: Sequence[Any], close: Callable[[Any], Any]) -> list[Any]:
        body, constants = getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())
        known = dict(zip(body.constvars, map(close, constants), strict=True))
        known.update(zip(body.invars, arguments, strict=True))

        def read(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return known[atom]
            if isinstance(atom.val, Array) or np.ndim(atom.val):
                return close(atom.val)
            return fix(atom.val, atom.aval)

        for eqn in body.eqns:
            name, parameters, operands = eqn.primitive.name, eqn.params, list(map(read, eqn.invars))
            # A derivative rule would not see a change in what it closes over. Such an array is
            # fixed or, if it is traced, the function is differentiated without the rule.
            hidden = parameters["num_consts"] if name in WITH_RULES else 0
            operands[:hidden] = [_fix_if_known(operand) for operand in operands[:hidden]]
            usable = rules and all(isinstance(operand, Fixed) for operand in operands[:hidden])
            if name in WITH_RULES and not usable:
                results = inline(parameters["call_jaxpr"], operands, close)
            elif name == "jit":
                ours = parameters["name"].startswith(NAME_PREFIX)
                results = inline(parameters["jaxpr"], operands, fix if ours else close)
            elif _only_retypes(eqn):
                results = operands
            else:
                steps.append(Step(eqn.primitive, _hold_all(eqn, rules), placed(operands)))
                results = [Result(len(steps), index) for index in range(len(eqn.outvars))]
            known.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, body.outvars))

    avals = [variable.aval for variable in getattr(jaxpr, "jaxpr", jaxpr).invars]
    types = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals[: len(avals) - leaves])
    arguments = [*(Result(0, index) for index in range(len(types))), *map(Leaf, range(leaves))]
    results = placed(inline(jaxpr, arguments, _Closed))
    return Code(types, tuple(steps), results)


def _only_retypes(eqn: JaxprEqn) -> bool:
    """Tell whether it fits a value to a `shard_map`, which `run` does for its own arguments."""
    if eqn.primitive.name == "reshard":
        return not eqn.params["dst_sharding"].mesh.explicit_axes
    return eqn.primitive.name == "pvary"


def _fix_if_known(operand: Any) -> Any:
    known = isinstance(operand, _Closed) and is_concrete(operand.array)
    return fix(operand.array) if known else operand


def _hold_all(eqn: JaxprEqn, rules: bool) -> tuple[tuple[str, Any], ...]:
    name = eqn.primitive.name
    held = {key: _hold(p, name in HIGHER_ORDER, rules) for key, p in eqn.params.items()}
    if name in WITH_RULES and (code := _code_of_rule(eqn)) is not None:
        held |= {key: Fixed(code, p) for key, p in eqn.params.items() if key in RULES}
    return tuple(held.items())


def _code_of_rule(eqn: JaxprEqn) -> Code | None:
    """What a custom derivative computes, by which two of them can be compared."""
    hidden = eqn.params["num_consts"]

    def pull_back(*operands: Array) -> Any:
        call = functools.partial(_bind, eqn.primitive, eqn.params, *operands[:hidden])
        results, transpose = jax.vjp(call, *operands[hidden:])
        return transpose(results)

    try:
        return record(jax.make_jaxpr(pull_back)(*(v.aval for v in eqn.invars)), rules=False)
    except Exception:  # A rule may fail in any way, which is no fault until it is used.
        return None


def _hold(parameter: Any, higher_order: bool, rules: bool) -> Any:
    """Make a primitive's parameter comparable. What cannot be hashed goes by its identity."""
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        code, closed = record(parameter, rules=rules), isinstance(parameter, ClosedJaxpr)
        return Nested(code, closed) if higher_order else Fixed(code, parameter)
    if isinstance(parameter, tuple | list):
        items = tuple(_hold(item, higher_order, rules) for item in parameter)
        if all(isinstance(item, Fixed) for item in items):
            return Fixed((type(parameter), tuple(item.key for item in items)), parameter)
        return Several(type(parameter), items)
    try:
        hash(parameter)
    except TypeError:
        return Fixed(id(parameter), parameter)
    return Fixed((type(parameter), parameter), parameter)


def run(code: Code, arguments: Sequence[Any], leaves: Sequence[Array] = ()) -> list[Array]:
    """Take the steps. It is traced like any JAX function."""
    results = [list(arguments)]

    def read(operand: Operand) -> Any:
        if isinstance(operand, Result):
            return results[operand.step][operand.index]
        return operand.of(leaves) if isinstance(operand, Leaf) else operand.value

    for primitive, held, operands in code.steps:
        # Inside `shard_map`, a primitive's operands must all vary over the same axes of the mesh.
        values = [read(operand) for operand in operands]
        axes = varying_axes(values)
        parameters, values = {k: _release(p, axes) for k, p in held}, vary(values, axes)
        if primitive is dot_general_p and parameters["precision"] == HIGHEST:
            product = functools.partial(primitive.bind, **parameters)
            result: Any = in_full_precision(product, *values)
        else:
            result = _bind(primitive, parameters, *values)
        results.append(result if primitive.multiple_results else [result])
    return [read(operand) for operand in code.results]


def _bind(primitive: Primitive, parameters: Any, *operands: Any) -> Any:
    parameters = primitive.get_bind_params(parameters)
    functions, parameters = parameters if isinstance(parameters, tuple) else ((), parameters)
    return primitive.bind(*functions, *operands, **parameters)


def _release(parameter: Any, axes: frozenset[Hashable]) -> Any:
    """Undo `_hold`, for operands that vary over `axes`."""
    if isinstance(parameter, Fixed):
        return parameter.value
    if isinstance(parameter, Several):
        rebuild = getattr(parameter.kind, "_make", parameter.kind)
        return rebuild(_release(item, axes) for item in parameter.items)
    arguments: Any = parameter.code.arguments
    if axes:
        arguments = vary([jnp.zeros(a.shape, a.dtype) for a in arguments], axes)
    # The inner `jit` keeps any fixed arrays, which these jaxprs may not hold themselves.
    with jax.disable_jit(False):
        function = jax.jit(lambda *arguments: vary(run(parameter.code, arguments), axes))
        jaxpr = jax.make_jaxpr(function)(*arguments)
    return jaxpr if parameter.closed else jaxpr.jaxpr
