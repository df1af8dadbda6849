"""Users' subclasses of `Operator`: they work as the manual says, and none is taken on trust."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import M, N, assert_optimal, make

import admjax
from admjax import operators as ops
from admjax.operators.base import ColumnSpectrum, RowSpectrum

GAINS = np.array([1.0, 2.0, 3.0, 4.0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product(ops.Operator):
    """The four members that are needed. `slip` spoils the adjoint."""

    entries: jax.Array
    slip: float = 0.0

    in_shape, out_shape = (N,), (M,)

    def apply(self, x):
        return self.entries @ x

    def adjoint(self, y):
        return (y @ self.entries).at[0].multiply(1 + self.slip)


def gains(**members):
    """diag(GAINS), with some more members."""
    needed = {"in_shape": (4,), "out_shape": (4,)}
    needed |= dict.fromkeys(["apply", "adjoint"], lambda _, x: GAINS * x)
    return jax.tree_util.register_static(type("Gains", (ops.Operator,), needed | members))()


def test_a_subclass_is_solved_with_and_a_wrong_adjoint_is_not():
    case, method = make("lasso"), admjax.Accelerated(finish=False)
    assert_optimal(case, case.solve(Product(case.A), method=method))
    with pytest.raises(ValueError, match="adjoint is wrong"):
        case.solve(Product(case.A, 0.01), method=method)


@pytest.mark.parametrize(
    "combine",
    [
        lambda A: A.H,
        lambda A: 2 * A @ ops.DCT(N),
        lambda A: ops.hstack([A, ops.Identity(M)]),
        lambda A: ops.columnwise(A, 2),
    ],
)
def test_a_wrong_adjoint_is_found_inside_a_combination(combine):
    A = combine(Product(make("lasso").A, 0.01))
    problem = admjax.Problem(A, np.ones(A.out_shape), admjax.L1(), admjax.Exact())
    faults = jax.jit(admjax.Problem.operator_faults)(problem)
    assert ["adjoint is wrong" in message for message in faults if faults[message]] == [True]


def test_complex_entries_need_not_be_declared():
    A = gains(apply=lambda _, x: 1j * GAINS * x, adjoint=lambda _, y: -1j * GAINS * y)
    assert A.is_complex
    assert not gains().is_complex
    ops.check_operator(A)
    np.testing.assert_array_equal(A.matrix(), np.diag(1j * GAINS))


def test_trust_is_neither_declared_nor_inherited():
    class Shifted(ops.DCT):
        trusted = True

    assert ops.DCT(4).trusted
    assert not Shifted(4).trusted


def claims(error):
    I, D = ops.Identity(4), ops.Diagonal(GAINS)  # noqa: E741
    return {
        "H": property(lambda _: (1 + error) * D),
        "row_spectrum": lambda _: RowSpectrum(I, D, GAINS**2 + error),
        "column_spectrum": lambda _: ColumnSpectrum(I, GAINS**2 + error),
        "norm_bound": lambda _: 4 / (1 + 500 * error),
    }


def test_true_claims_pass():
    ops.check_operator(gains(**claims(0)))


FALSE = claims(0.01) | {
    "orthonormal_rows": True,
    "orthonormal_columns": True,
    "row_gain": lambda _: 7.5,
    "column_gain": lambda _: 7.5,
    "frequency_response": lambda _: GAINS,
}


@pytest.mark.parametrize("name", FALSE)
def test_a_false_claim_is_named(name):
    with pytest.raises(ValueError, match=name):
        ops.check_operator(gains(**{name: FALSE[name]}))


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"apply": lambda _, x: x[:3]}, r"Gains.apply must return shape \(4,\)"),
        ({"adjoint": lambda _, x: 1j * x}, "is_complex = True"),
        ({"apply": lambda _, x: jnp.abs(x)}, "not linear"),
    ],
)
def test_a_bad_product_is_explained(members, words):
    with pytest.raises(ValueError, match=words):
        ops.check_operator(gains(**members))


def test_a_subclass_that_is_no_pytree_is_told_so():
    class Plain(Product):
        pass

    with pytest.raises(TypeError, match="register_dataclass"):
        make("lasso").solve(Plain(np.ones((M, N))))
