"""Operators from users' functions, and the probes that check them."""

import copy
import gc
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import in_32_bits
from numpy.testing import assert_allclose

from admjax import operators as ops
from admjax.operators.functions import checks, claims

rng = np.random.default_rng(0)
M, x, y = rng.normal(size=(20, 30)), rng.normal(size=30), rng.normal(size=20)


def product(matrix, adjoint=None, **options):
    backward = None if adjoint is None else lambda v: adjoint @ v
    return ops.from_function(lambda v: matrix @ v, 30, matrix.dtype, backward, **options)


def found(A, dtype):
    return {message for message, present in checks.compiled_probe(A, dtype).items() if present}


def test_gradients_reach_closed_over_values_through_a_custom_rule():
    @jax.custom_jvp
    def pairing(A):
        return y @ A.apply(x) + x @ A.adjoint(y)

    pairing.defjvp(lambda primals, tangents: jax.jvp(pairing.fun, primals, tangents))
    assert_allclose(jax.jit(jax.grad(lambda m: pairing(product(m))))(M), 2 * np.outer(y, x))


def test_vmap_over_closed_over_values():
    result = jax.vmap(lambda m: product(m).H @ y)(np.stack([M, 2 * M]))
    assert_allclose(result, [M.T @ y, 2 * M.T @ y])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_new_closed_over_arrays_do_not_recompile(wrap):
    traces = []

    @jax.jit
    def run(A):
        traces.append(A.shape)
        return A.H @ y

    for matrix in (M, 2 * M):
        A = ops.from_function(wrap(lambda v, matrix=matrix: matrix @ jnp.flip(v)), 30, float)
        assert [leaf.shape for leaf in jax.tree.leaves(A)] == [M.shape]
        assert_allclose(run(A), np.flip(matrix.T @ y))
    assert len(traces) == 1


def test_different_functions_are_never_confused():
    def looped(matrix):
        return jax.jit(lambda v: jax.lax.fori_loop(0, 2, lambda _, u: matrix @ u, v))

    functions = [lambda v: 2 * v, lambda v: 3 * v, lambda v: jnp.roll(v, 1)]
    functions += [lambda v: jnp.roll(v, 2), looped(M[:3, :3]), looped(M[3:6, :3])]
    run = jax.jit(lambda A: A @ x[:3])
    for f in functions:
        assert_allclose(run(ops.from_function(f, 3, float)), f(x[:3]))


def jitted_in_a_loop(gains):
    inner = jax.jit(lambda v: gains * v)
    return lambda v: jax.lax.fori_loop(0, 1, lambda _, u: inner(u), v)


@pytest.mark.parametrize("function", [jitted_in_a_loop, lambda gains: lambda v: gains * v])
def test_a_refilled_array_makes_a_new_function(function, request):
    """JAX reuses its 32-bit copy of the array for as long as anything, even garbage, holds it."""
    gains, run = np.ones(3), jax.jit(lambda A: A @ np.ones(3))
    gc.disable()
    request.addfinalizer(gc.enable)
    with in_32_bits():
        old = ops.from_function(function(gains), 3, float)
        assert_allclose(run(old), 1)
        gains[:] = 3
        assert_allclose(run(ops.from_function(function(gains), 3, float)), 3)
        assert_allclose(old @ np.ones(3), 1)


def with_slope(slope):
    f = jax.custom_jvp(lambda v: 1.0 * v)
    f.defjvp(lambda primals, tangents: (f(*primals), slope * tangents[0]))
    return f


def test_custom_derivatives_are_compared_by_their_code():
    gains = jnp.ones(3)
    operators = [
        ops.from_function(lambda v, slope=slope: with_slope(slope)(gains) * v, 3, float)
        for slope in (2.0, 2.0, 5.0)
    ]
    assert jax.tree.structure(operators[0]) == jax.tree.structure(operators[1])
    slope = jax.jit(jax.grad(lambda A: jnp.sum(A @ np.ones(3))))
    assert [jax.tree.leaves(slope(A))[0][0] for A in operators] == [2, 2, 5]


def test_an_array_behind_a_custom_rule_never_gets_a_false_zero():
    def build(gains):
        f = jax.custom_jvp(lambda v: gains * v)
        f.defjvp(lambda primals, tangents: (f(*primals), gains * tangents[0]))
        return ops.from_function(f, 30, float)

    assert not jax.tree.leaves(build(jnp.ones(30)))
    assert_allclose(jax.grad(lambda gains: jnp.sum(build(gains) @ x))(np.ones(30)), x)


@pytest.mark.parametrize("matrix", [M, M * 1j], ids=["real", "complex"])
def test_a_given_adjoint_follows_the_array_that_it_shares(matrix):
    A = product(matrix, matrix.conj().T)
    assert len(jax.tree.leaves(A)) == 1
    assert_allclose(jax.tree.map(lambda leaf: leaf + 1, A).H @ y, (matrix + 1).conj().T @ y)


def running_sum(v):
    return GAIN * jnp.cumsum(v)


GAIN = 1.0


def test_a_pickle_of_a_function_that_has_changed_is_refused(monkeypatch):
    pickled = pickle.dumps(ops.from_function(running_sum, 3, float))
    assert_allclose(pickle.loads(pickled) @ [1, 1, 1], [1, 2, 3])
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    with pytest.raises(pickle.UnpicklingError, match="no longer computes"):
        pickle.loads(pickled)


def test_a_function_that_cannot_be_pickled_can_be_copied():
    lock = threading.Lock()
    A = ops.from_function(lambda v: v if lock else -v, 2, float)
    assert_allclose(copy.deepcopy(A) @ [1, 2], [1, 2])
    with pytest.raises(pickle.PicklingError, match="leaves"):
        pickle.dumps(A)


@pytest.mark.parametrize(
    "f",
    [
        lambda v: jax.lax.fori_loop(0, 2, lambda _, u: M[:4, :4] @ u, v),
        lambda v: jax.lax.cond(jnp.sum(M) > 0, jnp.flip, jnp.cumsum, v),
        lambda v: jnp.zeros(4).at[np.array([1, 1, 0, 3])].add(v),
    ],
    ids=["loop", "branch", "scatter"],
)
def test_a_function_made_outside_or_inside_shard_map(f):
    A, mesh = ops.from_function(f, 4, float), jax.sharding.Mesh(jax.devices()[:1], "i")

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    def run(v):
        return A.H @ (A @ v), ops.from_function(lambda u: v[0] * f(u), 4, float).H @ x[:4]

    K = np.stack([f(e) for e in jnp.eye(4)], 1)
    assert_allclose(run(y[:4]), [K.T @ K @ y[:4], y[0] * K.T @ x[:4]])


def test_a_function_is_traced_afresh():
    state = {"factor": 2.0}

    def f(v):
        return state["factor"] * v

    before = ops.from_function(f, 1, float)
    state["factor"] = 3.0
    assert (before @ [1], ops.from_function(f, 1, float) @ [1]) == (2, 3)


def test_the_adjoint_of_a_loop():
    A = ops.from_function(lambda v: jax.lax.scan(lambda s, a: (s + a,) * 2, 0.0, v)[1], 4, float)
    assert_allclose(A.H @ [1, 1, 1, 1], [4, 3, 2, 1])


def test_numpy_code_through_a_callback():
    def host(matrix):
        result = jax.ShapeDtypeStruct(matrix.shape[:1], matrix.dtype)
        return lambda v: jax.pure_callback(lambda u: matrix @ np.asarray(u), result, v)

    A = ops.from_function(host(M), 30, float, adjoint=host(M.T))
    ops.check_operator(A)
    assert_allclose(A.matrix(), M)
    with pytest.raises(ValueError, match="pass its adjoint"):
        ops.from_function(host(M), 30, float)


def test_leaves_may_be_cast():
    A = jax.tree.map(lambda leaf: leaf.astype(np.float32), product(M))
    assert_allclose(A @ x.astype(np.float32), M @ x, atol=1e-5)


@pytest.mark.parametrize("adjoint", [None, lambda v: jnp.fft.ifft(v, 8, norm="ortho")])
def test_real_input_with_complex_output(adjoint):
    A = ops.from_function(lambda v: jnp.fft.rfft(v, norm="ortho"), 8, float, adjoint, True)
    assert_allclose(A.matrix(), np.fft.rfft(np.eye(8), norm="ortho", axis=0), atol=1e-15)
    assert [B.real_input for B in (A, 2 * A @ ops.DCT(8), ops.hstack([A, A]))] == [True] * 3
    assert [B.real_input for B in (A.H, A @ ops.DFT(8))] == [False] * 2
    assert not (2 * A).H.trusted
    ops.check_operator(A)


@pytest.mark.parametrize(
    ("f", "dtype", "adjoint", "error", "words"),
    [
        (jnp.sin, float, None, ValueError, "not linear"),
        (lambda v: jnp.clip(v, -255, 255), float, None, ValueError, "not linear"),
        (jnp.abs, float, None, ValueError, "not linear"),
        (jnp.real, complex, None, ValueError, "real dtype"),
        (jnp.conj, complex, None, ValueError, "not linear"),
        (lambda v: v + 1, float, None, ValueError, "not linear"),
        (lambda v: v * v, float, lambda v: v, ValueError, "not linear"),
        (lambda v: v / 0, float, None, ValueError, "NaN or Inf"),
        (lambda v: 1j * v, complex, lambda v: 1j * v, ValueError, "adjoint is wrong"),
        (lambda v: v[:2], float, lambda v: v, ValueError, "must return shape"),
        (lambda v: (v, v), float, None, TypeError, "one array"),
        (np.fft.fft, complex, None, TypeError, "jax.numpy"),
        (jnp.flip, int, None, TypeError, "float or complex"),
    ],
)
def test_bad_functions_are_explained(f, dtype, adjoint, error, words):
    with pytest.raises(error, match=words):
        ops.check_operator(ops.from_function(f, 4, dtype, adjoint))


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-3), (np.float64, 1e-8)])
def test_a_slightly_wrong_adjoint_is_found_at_any_scale(dtype, error, scale):
    matrix = (scale * M).astype(dtype)
    assert found(product(matrix, matrix.T), dtype) == set()
    assert found(product(matrix, matrix.T * (1 + error)), dtype) == {checks.WRONG_ADJOINT}


def test_rounding_raises_no_alarm():
    single = M.astype(np.float32)
    assert found(product(0 * single, 0 * single.T), np.float32) == set()
    assert found(product(single, single.T), np.float64) == set()
    cancelling = ops.from_function(lambda v: (jnp.flip(v) + 2000 * v) - 2000 * v, 30, np.float32)
    assert found(cancelling, np.float32) == set()


def test_a_false_claim_is_found_inside_a_combination():
    Q = np.linalg.qr(M.T)[0].T
    for matrix, expected in [(Q, set()), (1.000001 * Q, {claims.NOT_ORTHONORMAL})]:
        A = ops.Diagonal(y) @ product(matrix, orthonormal_rows=True)
        assert found(A, np.float64) == expected


@pytest.mark.parametrize("claim", [False, True])
def test_probe_calls_is_exact(claim):
    calls = []

    def counted(v):
        jax.debug.callback(lambda: calls.append(1))
        return v

    A = 2 * ops.from_function(counted, 3, float, counted, orthonormal_rows=claim)
    assert found(A, np.float64) == set()
    jax.effects_barrier()
    assert len(calls) == checks.probe_calls(A)
