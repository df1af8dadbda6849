"""A problem as the primal–dual splitting sees it: its terms, their metric, and their frame."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from admjax._pytree import replace
from admjax.methods.accelerated.primal_dual.metric import Metric, choose_metric
from admjax.operators import Diagonal, Identity, Operator
from admjax.problem.functions import Convex
from admjax.problem.model import Problem
from admjax.problem.scaling import times


class Term(NamedTuple):
    """f(Kx − offset). With b taken out of f, a step keeps the digits of a small residual."""

    K: Operator
    f: Convex
    offset: Any = 0

    def image(self, x: Array) -> Array:
        return self.K.apply(x) - self.offset


class Split(NamedTuple):
    """The terms and their metric. `h_is_term` says that h is the last of the terms.

    With a `frame`, x and λ₀ are held as their coefficients in it, and the terms act on those.
    """

    terms: list[Term]
    metric: Metric
    h_is_term: bool
    frame: Operator | None = None


def plain_split(problem: Problem) -> Split:
    """h has a simple prox only in a scalar metric. In any other, it is one more term."""
    centred = replace(problem, b=jnp.zeros_like(problem.b, shape=()))
    (first, *others), metric = centred.terms(), choose_metric(problem)
    terms = [Term(*first, times(problem.b, problem.scaling.rows)), *(Term(*t) for t in others)]
    if metric.is_scalar or problem.unconstrained:
        return Split(terms, metric, False)
    terms.append(Term(Identity(problem.A.in_shape), problem.direct()))
    return Split(terms, metric.with_identity(), True)


def split_of(problem: Problem) -> Split:
    """Iterate in Fourier space where A and M are diagonal there: two FFTs a step, and not six."""
    (first, *others), metric, h_is_term, _ = split = plain_split(problem)
    response, T = first.K.frequency_response(), metric.basis
    if response is None or not (problem.fidelity.isotropic and metric.fourier):
        return split
    assert T is not None
    # With its whole spectrum kept, a real x would be free to become complex.
    if not (T.real_input or jnp.iscomplexobj(problem.b)):
        return split
    response = jnp.broadcast_to(response, T.in_shape)[tuple(map(slice, T.out_shape))]
    first = Term(Diagonal(response), first.f, T.apply(problem.b))
    terms = [first, *(Term(K @ T.H, f) for K, f, _ in others)]
    return Split(terms, replace(metric, basis=Identity(T.out_shape), framed=True), h_is_term, T)


def duals_of(terms: list[Term], s: list[Array], rho: Array) -> list[Array]:
    """The λᵢ that go with these sᵢ."""
    return [term.f.prox_dual(s[i], rho[i]) for i, term in enumerate(terms)]


def pull_of(terms: list[Term], duals: list[Array], *others: Array) -> Array:
    """ΣKᵢ*λᵢ, with any `others` that are at hand."""
    pulls = [*others, *(term.K.adjoint(dual) for term, dual in zip(terms, duals, strict=True))]
    return sum(pulls[1:], pulls[0])
