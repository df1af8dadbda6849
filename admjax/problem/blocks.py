"""Several terms g(Wx) as one: their operators are stacked, and so are their dual variables."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import Shape
from admjax._pytree import pytree, static
from admjax.operators import Operator
from admjax.operators.linear_map import merge_faults
from admjax.operators.stack import VStack
from admjax.problem.regularizer import Regularizer

Term = tuple[Operator, Regularizer]


@pytree
class Blocks(Regularizer):
    """A sum of `functions`, each of its own part of a vector, which has one of the `shapes`."""

    functions: tuple[Regularizer, ...]
    shapes: tuple[Shape, ...] = static()

    def value(self, x: Array) -> Array:
        first, *rest = (g.value(a) for g, a in zip(self.functions, split(self, x), strict=True))
        return sum(rest, first)

    def faults(self) -> dict[str, Array]:
        return merge_faults([g.faults() for g in self.functions])


def stack(terms: list[Term]) -> tuple[Operator | None, Regularizer | None]:
    """The `transform` and the `analysis` that stand for these terms."""
    if len(terms) < 2:
        return terms[0] if terms else (None, None)
    operators, functions = zip(*terms, strict=True)
    return VStack(operators), Blocks(functions, tuple(W.out_shape for W in operators))


def unstack(transform: Operator | None, analysis: Regularizer | None) -> list[Term]:
    """Undo `stack`."""
    if transform is None or analysis is None:
        return []
    if not isinstance(analysis, Blocks):
        return [(transform, analysis)]
    return list(zip(transform.children, analysis.functions, strict=True))


def split(analysis: Regularizer | None, v: Array | None) -> list[Array]:
    """Each term's part of an array in the shape of `transform @ x`."""
    if v is None or not isinstance(analysis, Blocks):
        return [] if v is None else [v]
    ends = np.cumsum([math.prod(shape) for shape in analysis.shapes]).tolist()
    spans = zip([0, *ends], ends, analysis.shapes, strict=False)
    return [v[start:end].reshape(shape) for start, end, shape in spans]


def join(parts: list[Array]) -> Array | None:
    """Undo `split`."""
    if len(parts) < 2:
        return parts[0] if parts else None
    return jnp.concatenate([part.ravel() for part in parts])
