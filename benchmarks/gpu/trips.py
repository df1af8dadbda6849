"""Count how often a program tests a loop or enters a branch. A GPU waits for its host at each.

The program is run one equation at a time, so the count is the same on any machine.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

TRIPS = "trips"
# The primitives that only call a program, and where they hold it.
CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def census(f: Callable[..., Any], *arguments: Any) -> tuple[Any, Counter[str]]:
    """Return what `jax.jit(f)` would, and the count of `TRIPS` and of each primitive that ran."""
    program, shapes = jax.make_jaxpr(f, return_shape=True)(*arguments)
    results = _run(counts := Counter(), program, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), counts


def _run(counts: Counter[str], program: Any, inputs: Sequence[Any]) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values |= zip(jaxpr.invars, inputs, strict=True)

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        results = _equation(counts, equation.primitive, equation.params, read(equation.invars))
        values |= zip(equation.outvars, results, strict=True)
    return read(jaxpr.outvars)


def _equation(counts: Counter[str], primitive: Any, params: dict, inputs: list[Any]) -> list[Any]:
    counts[name := primitive.name] += 1
    if name in CALLS:
        return _run(counts, params[CALLS[name]], inputs)
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        held = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return _run(counts, params["jaxprs"].solve, held + inputs[sum(lengths) :])
    if name == "cond":
        counts[TRIPS] += 1
        return _run(counts, params["branches"][int(inputs[0])], inputs[1:])
    if name in ("while", "scan"):
        return (_while if name == "while" else _scan)(counts, params, inputs)
    results = primitive.bind(*inputs, **params)
    return results if primitive.multiple_results else [results]


def _while(counts: Counter[str], params: dict, inputs: list[Any]) -> list[Any]:
    of_test, inputs = inputs[: params["cond_nconsts"]], inputs[params["cond_nconsts"] :]
    of_body, carry = inputs[: params["body_nconsts"]], inputs[params["body_nconsts"] :]
    while True:
        counts[TRIPS] += 1
        (going,) = _run(counts, params["cond_jaxpr"], of_test + carry)
        if not jnp.any(going):
            return carry
        choose = jnp.where
        for _ in range(jnp.ndim(going)):  # Under `vmap`, the members that have ended are held.
            choose = jax.vmap(choose)
        after = _run(counts, params["body_jaxpr"], of_body + carry)
        carry = [choose(going, *pair) for pair in zip(after, carry, strict=True)]


def _scan(counts: Counter[str], params: dict, inputs: list[Any]) -> list[Any]:
    body, length, unroll = params["jaxpr"], params["length"], params["unroll"]
    counts[TRIPS] += 0 if unroll is True or not 0 < unroll < length else -(-length // unroll)
    whole = sum(jnp.ndim(a) == aval.ndim for a, aval in zip(inputs, body.in_avals, strict=True))
    shapes = jax.eval_shape(lambda *a: core.primitives.scan_p.bind(*a, **params), *inputs)
    size = sum(a.ndim == aval.ndim for a, aval in zip(shapes, body.out_avals, strict=True))
    held, carry, rows = inputs[: whole - size], inputs[whole - size : whole], {}
    for i in reversed(range(length)) if params["reverse"] else range(length):
        results = _run(counts, body, held + carry + [jnp.asarray(a)[i] for a in inputs[whole:]])
        carry, rows[i] = results[:size], results[size:]
    return carry + [jnp.stack(part) for part in zip(*map(rows.get, range(length)), strict=True)]
