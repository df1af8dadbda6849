"""A problem as the primal–dual splitting sees it: its terms, their metric, and their frame."""

from typing import NamedTuple

import jax.numpy as jnp

from admjax._pytree import replace
from admjax.methods.accelerated.metric import Metric, choose_metric
from admjax.operators import Diagonal, Identity, Operator
from admjax.problem.functions import Convex, Misfit
from admjax.problem.model import Problem


class Split(NamedTuple):
    """The terms and their metric. `apart` says that h is the last of the terms.

    With a `frame`, x and λ₀ are held as their coefficients in it, and the terms act on those.
    """

    terms: list[tuple[Operator, Convex]]
    metric: Metric
    apart: bool
    frame: Operator | None = None


def plain_split(problem: Problem) -> Split:
    """h has a simple prox only in a scalar metric. In any other, it is one more term."""
    terms, metric = problem.terms(), choose_metric(problem)
    if metric.is_scalar or problem.unconstrained:
        return Split(terms, metric, False)
    one = jnp.ones((), problem.b.real.dtype)
    terms.append((Identity(problem.A.in_shape), problem.direct()))
    return Split(terms, replace(metric, bounds=[*metric.bounds, one]), True)


def split_of(problem: Problem) -> Split:
    """Iterate in Fourier space where A and M are diagonal there: two FFTs a step, and not six."""
    terms, metric, apart, _ = split = plain_split(problem)
    response, T, fidelity = terms[0][0].frequency_response(), metric.basis, problem.fidelity
    if response is None or not (fidelity.isotropic and metric.fourier):
        return split
    assert T is not None
    # With its whole spectrum kept, a real x would be free to become complex.
    if not (T.real_input or jnp.iscomplexobj(problem.b)):
        return split
    response = jnp.broadcast_to(response, T.in_shape)[tuple(map(slice, T.out_shape))]
    first = Diagonal(response), Misfit(fidelity, T.apply(problem.b))
    terms = [first, *((K @ T.H, f) for K, f in terms[1:])]
    return Split(terms, replace(metric, basis=Identity(T.out_shape), framed=True), apart, T)
