"""Every operator against its matrix, built independently with NumPy and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.sparse
from numpy.testing import assert_allclose

from admjax import operators as ops
from admjax.operators.matrices import svd
from admjax.operators.norm import estimate_norm

rng = np.random.default_rng(0)


def normal(*shape, is_complex=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def matrix_of(f, shape):
    return np.stack([np.ravel(f(e.reshape(shape))) for e in np.eye(np.prod(shape))], axis=1)


def convolution(kernel, shape):
    response = scipy.fft.fftn(kernel, s=shape)
    return matrix_of(lambda x: scipy.fft.ifftn(response * scipy.fft.fftn(x)), shape)


def differences(x):
    return [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(x.ndim)]


def wavelet(x):
    return pywt.coeffs_to_array(pywt.wavedecn(x, "db2", "periodization", level=1))[0]


R, C, TALL = normal(5, 8), normal(5, 8, is_complex=True), normal(8, 5)
S = R * (rng.random(R.shape) < 0.4)
d, k1, k2 = normal(8, is_complex=True), normal(3), normal(2, 3)
rows, perm = np.array([6, 0, 3]), rng.permutation(8)
mask = np.array([[1, 0, 0, 1, 1], [0, 1, 0, 0, 1], [1, 1, 0, 0, 0]], bool)
I8, H8 = np.eye(8), scipy.linalg.hadamard(8) / np.sqrt(8)
C8, F8 = scipy.fft.dct(I8, norm="ortho", axis=0), scipy.linalg.dft(8, "sqrtn")
K8, F35 = convolution(k1, (8,)), matrix_of(lambda x: scipy.fft.fftn(x, norm="ortho"), (3, 5))
D35 = matrix_of(differences, (3, 5))

# Each case has the operator, its matrix, and what it must know: orthonormal rows (r) and
# columns (c), a row spectrum (R), a column spectrum (C), a norm (n), squares (q), storage (s).
CASES = {
    "dense": (lambda: ops.as_operator(R), R, "Rqs"),
    "complex dense": (lambda: ops.as_operator(C), C, "Rqs"),
    "dense adjoint": (lambda: ops.as_operator(C).H, C.conj().T, "qs"),
    "sparse": (lambda: ops.as_operator(scipy.sparse.csc_array(S * 1j)), S * 1j, "q"),
    "identity": (lambda: ops.Identity((2, 4)), I8, "rcRCnq"),
    "diagonal": (lambda: ops.Diagonal(d.reshape(2, 4)), np.diag(d), "RCnq"),
    "mask": (lambda: ops.Mask(mask), np.eye(15)[mask.ravel()], "rRCnq"),
    "wht": (lambda: ops.WHT((2, 4)), H8, "rcRCn"),
    "dct": (
        lambda: ops.DCT((3, 5)),
        matrix_of(lambda x: scipy.fft.dctn(x, norm="ortho"), (3, 5)),
        "rcRCn",
    ),
    "4-D dft": (
        lambda: ops.DFT((2, 3, 1, 2)),
        matrix_of(lambda x: scipy.fft.fftn(x, norm="ortho"), (2, 3, 1, 2)),
        "rcRCn",
    ),
    "wavelet": (lambda: ops.Wavelet((6, 8), "db2", 1), matrix_of(wavelet, (6, 8)), "rcRCn"),
    "partial wht": (lambda: ops.partial_wht(8, rows, perm), H8[rows] @ I8[perm], "rRCn"),
    "partial dct": (lambda: ops.partial_dct(8, rows), C8[rows], "rRCn"),
    "partial dft": (lambda: ops.partial_dft(8, rows, perm), F8[rows] @ I8[perm], "rRCn"),
    "convolution": (lambda: ops.Convolution(k2, (3, 5)), convolution(k2, (3, 5)).real, "RCn"),
    "complex convolution": (lambda: ops.Convolution(d[:3], 8), convolution(d[:3], (8,)), "RCn"),
    "differences": (lambda: ops.Differences((3, 5)), D35, "Cn"),
    "divergence": (lambda: -ops.Differences((3, 5)).H, -D35.T, "Rn"),
    "multiple": (lambda: ops.partial_dct(8, rows) * (3 + 4j) / 2, (1.5 + 2j) * C8[rows], "RCn"),
    "masked dft": (lambda: ops.Mask(mask) @ ops.DFT((3, 5)), F35[mask.ravel()], "rRCn"),
    "weighted rows": (
        lambda: ops.Diagonal(k1) @ (2 * ops.partial_wht(8, rows)),
        2 * np.diag(k1) @ H8[rows],
        "Rn",
    ),
    "dense in a basis": (lambda: R @ ops.DFT(8).H, R @ F8.conj().T, "Rs"),
    "dense of an image": (lambda: R @ ops.WHT((2, 4)), R @ H8, "Rs"),
    "rotated dense": (lambda: ops.DCT(8) @ ops.as_operator(TALL), C8 @ TALL, "Rs"),
    "sampled blur": (
        lambda: ops.Mask(perm < 4) @ ops.Convolution(k1, 8),
        K8.real[perm < 4],
        "",
    ),
    "two bases": (lambda: ops.hstack([ops.DCT(8), 2 * ops.DFT(8)]), np.c_[C8, 2 * F8], "Rn"),
    "two filters": (
        lambda: ops.hstack([ops.Convolution(k1, 8), ops.Convolution(d, 8)]),
        np.c_[K8, scipy.linalg.circulant(d)],
        "Rn",
    ),
    "dense and spikes": (lambda: ops.hstack([R, ops.Identity(5)]), np.c_[R, np.eye(5)], "qs"),
    "two sensors": (
        lambda: ops.vstack([ops.WHT((2, 4)), 3 * ops.Identity((2, 4))]),
        np.r_[H8, 3 * I8],
        "Cn",
    ),
    "two weightings": (
        lambda: ops.vstack([ops.Mask(perm < 4), ops.Diagonal(d), ops.WHT(8)]),
        np.r_[I8[perm < 4], np.diag(d), H8],
        "Cn",
    ),
    "unrelated sensors": (
        lambda: ops.vstack([ops.Convolution(k1, 8), ops.Diagonal(d)]),
        np.r_[K8, np.diag(d)],
        "",
    ),
    "columnwise dense": (lambda: ops.columnwise(R, 2), np.kron(R, np.eye(2)), "Rq"),
    "columnwise blur": (
        lambda: ops.columnwise(ops.Convolution(k1, 8), 2),
        np.kron(K8.real, np.eye(2)),
        "RCn",
    ),
    "function": (lambda: ops.from_function(lambda x: R @ x.ravel(), (2, 4), float), R, ""),
    "complex function": (lambda: ops.from_function(lambda x: C @ x, 8, complex), C, ""),
    "real to complex": (lambda: ops.from_function(lambda x: C @ x, 8, float), C, ""),
}
every_case = pytest.mark.parametrize("name", CASES)


@functools.cache
def build(name):
    return CASES[name][0]()


def products(A, x, y):
    return A.apply(x.reshape(A.in_shape)).ravel(), A.adjoint(y.reshape(A.out_shape)).ravel()


@every_case
def test_products_match_the_matrix(name):
    A, M = build(name), CASES[name][1]
    assert (A.shape, A.is_complex) == (M.shape, np.iscomplexobj(M))
    pairs = [[normal(size, is_complex=c) for size in M.shape[::-1]] for c in (False, True)]
    results, dense = jax.jit(lambda A: ([products(A, *p) for p in pairs], A.matrix()))(A)
    for (x, y), (Ax, Aty) in zip(pairs, results, strict=True):
        assert_allclose(Ax, M @ x, atol=1e-12)
        assert_allclose(Aty, M.conj().T @ y, atol=1e-12)
    assert_allclose(dense, M, atol=1e-12)


@every_case
def test_products_keep_the_precision_of_the_operand(name):
    A = build(name)
    for dtype in (np.float32, np.complex64):
        x, y = (np.ones(size, dtype) for size in A.shape[::-1])
        expected = np.complex64 if A.is_complex else dtype
        assert [r.dtype for r in jax.eval_shape(products, A, x, y)] == [expected] * 2


@jax.jit
def structure(A):
    row, column, squared = A.row_spectrum(), A.column_spectrum(), A.squared()

    def spread(values, B):
        return jnp.broadcast_to(values, B.out_shape).ravel()

    return {
        "R": row and (row.rotation.matrix(), row.rotated.matrix(), spread(row.values, row.rotated)),
        "C": column and (column.basis.matrix(), spread(column.values, column.basis)),
        "n": A.norm_bound(),
        "q": squared and squared.matrix(),
    }


@every_case
def test_what_it_knows_is_true(name):
    A, (_, M, expected) = build(name), CASES[name]
    known = jax.device_get(structure(A))
    flags = {"r": A.orthonormal_rows, "c": A.orthonormal_columns, "s": A.stored}
    offered = {key for key in known if known[key] is not None} | {k for k in flags if flags[k]}
    assert offered == set(expected)

    close = functools.partial(assert_allclose, atol=1e-11)
    if "r" in offered:
        close(M @ M.conj().T, np.eye(len(M)))
    if "c" in offered:
        close(M.conj().T @ M, np.eye(len(M.T)))
    if "R" in offered:
        Q, B, values = known["R"]
        close(Q @ Q.conj().T, np.eye(len(Q)))
        close(Q.conj().T @ B, M)
        close(B @ B.conj().T, np.diag(values))
    if "C" in offered:
        T, values = known["C"]
        close(T.conj().T @ T, np.eye(len(M.T)))
        close(T.conj().T * values @ T, M.conj().T @ M)
    if "n" in offered:
        close(known["n"], np.linalg.norm(M, 2))
    if "q" in offered:
        close(known["q"], np.abs(M) ** 2)


@pytest.mark.parametrize(("name", "gain"), [("multiple", 6.25), ("two bases", 5), ("mask", 1)])
def test_a_multiple_of_the_identity_has_one_value(name, gain):
    spectrum = build(name).row_spectrum()
    assert spectrum.values.shape == ()
    assert spectrum.values == pytest.approx(gain)
    assert isinstance(spectrum.rotation, ops.Identity)


def test_only_the_plain_dft_counts_as_fourier():
    expected = {"masked dft": True, "convolution": True, "partial dft": False, "mask": False}
    assert {name: build(name).column_spectrum().fourier for name in expected} == expected


def test_circular_differences_bound_the_plain_ones():
    values = np.ravel(ops.Differences((3, 5)).circular_values())
    circular = matrix_of(lambda x: [np.roll(x, -1, axis) - x for axis in (0, 1)], (3, 5))
    assert_allclose(F35.conj().T * values @ F35, circular.T @ circular, atol=1e-12)
    assert np.linalg.eigvalsh(circular.T @ circular - D35.T @ D35).min() > -1e-12


def test_a_convolution_shows_its_response():
    assert_allclose(ops.Convolution(k2, (3, 5)).response, scipy.fft.fftn(k2, (3, 5)), atol=1e-12)


def test_a_rolled_kernel_is_centred():
    kernel, image = normal(3, 3), normal(6, 7)
    centred = np.roll(np.pad(kernel, [(0, 3), (0, 4)]), (-1, -1), (0, 1))
    expected = scipy.ndimage.convolve(image, kernel, mode="wrap")
    assert_allclose(ops.Convolution(centred, (6, 7)) @ image, expected, atol=1e-12)


def test_convolution_is_differentiable_in_its_kernel():
    x, y = normal(8), normal(8)
    gradient = jax.jit(jax.grad(lambda k: y @ (ops.Convolution(k, 8) @ x)))(k1)
    assert_allclose(gradient, [y @ np.roll(x, shift) for shift in range(3)])


def test_a_real_kernel_is_learned_by_descent():
    x, A, sgd = normal(8), ops.Convolution([0.5, 0, 0], 8), optax.sgd(0.02)
    slope = jax.jit(jax.grad(lambda A: jnp.sum((A @ x - np.roll(x, 1)) ** 2)))
    for _ in range(300):
        A = optax.apply_updates(A, sgd.update(slope(A), sgd.init(A))[0])
    assert_allclose(jax.tree.leaves(A), [[0, 1, 0]], atol=1e-3)


@pytest.mark.parametrize("matrix", [R, C, TALL, np.ones((8, 5))])
def test_a_factorisation_is_kept_until_any_leaf_moves(matrix):
    leaves, structure = jax.tree.flatten(ops.factorize(matrix))
    assert not svd.is_stale(*leaves)
    for i, leaf in enumerate(leaves):
        moved = [*leaves[:i], leaf * (1 + 1e-9), *leaves[i + 1 :]]
        spectrum = jax.tree.unflatten(structure, moved).row_spectrum()
        Q, B = spectrum.rotation.matrix(), spectrum.rotated.matrix()
        assert_allclose(Q.conj().T @ B, moved[0], rtol=0, atol=1e-12)
        assert_allclose(B @ B.conj().T, np.diag(spectrum.values), rtol=0, atol=1e-12)


def test_leading_axes_are_a_batch():
    x = normal(2, 4, 3, 5)
    assert_allclose(ops.Mask(mask) @ x, x[..., mask])


def test_new_values_do_not_recompile():
    traces = []

    @jax.jit
    def run(A, x):
        traces.append(A.shape)
        return A @ x

    for factor in (2, 0.5):
        order = rng.permutation(8)
        blocks = [
            factor * ops.partial_wht(8, order[:3], order),
            ops.Mask(order < 4) @ ops.Diagonal(normal(8)),
            ops.Convolution(normal(3), 8),
            scipy.sparse.csr_array(factor * S[:, order]),
            normal(2, 8),
        ]
        run(ops.vstack(blocks), np.ones(8))
    assert len(traces) == 1


def test_traced_rows_work_and_bad_ones_are_reported():
    @jax.jit
    @jax.vmap
    def run(rows):
        A = 2 * ops.partial_wht(8, rows)
        return A.matrix(), A.faults()

    matrices, faults = run(np.array([[6, 0, 3], [1, 2, 1], [1, 2, 8], [1, 2, -1]]))
    assert_allclose(matrices[0], 2 * H8[rows])
    ((message, present),) = faults.items()
    assert message.startswith("rows")
    assert present.tolist() == [False, True, True, True]


def test_float_dtype_is_that_of_the_data():
    single = ops.as_operator(C.astype(np.complex64))
    assert (2.0 * ops.partial_dft(8, rows)).float_dtype is None
    assert (single @ ops.DCT(8) / np.sqrt(5)).float_dtype == np.float32
    assert ops.vstack([single, R]).float_dtype == np.float64


def test_a_small_block_does_not_make_a_stack_stored():
    assert not ops.hstack([np.ones((100, 1)), ops.Identity(100)]).stored


@pytest.mark.parametrize("scale", [0, 1e-8, 1, 1e8])
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (300, 400)])
def test_norm_estimate_is_just_above_the_norm(shape, scale):
    M = (scale * normal(*shape)).astype(np.float32)
    bound, calls = compiled_estimate(ops.as_operator(M), np.float32)
    assert bound.dtype == np.float32
    assert 0 < calls <= 40
    assert np.linalg.norm(M, 2) <= bound <= 1.02 * np.linalg.norm(M, 2)


compiled_estimate = jax.jit(estimate_norm, static_argnums=1)


def test_a_known_norm_takes_no_calls():
    assert estimate_norm(-3 * ops.DFT(8), np.complex64) == (3, 0)
