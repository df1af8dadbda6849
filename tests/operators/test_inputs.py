"""What operators accept, and what they say about the rest."""

import fractions

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import compilations, in_32_bits, noise
from jax.experimental.sparse import BCOO, BCSR, COO, CSC, CSR
from numpy.testing import assert_allclose, assert_array_equal

import admjax
from admjax import operators as ops

M = np.array([[1, 0, 2], [0, 3, 0]])
FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
MATRICES = {
    "lists": M.tolist,
    "integers": lambda: M,
    "half precision": lambda: M.astype(np.float16),
    "jax": lambda: jnp.asarray(M),
    "np.matrix": lambda: M.view(np.matrix),
    "frame": lambda: pd.DataFrame(M).astype({0: "Int64", 1: float}),
    "frame with a sparse matrix's attributes": lambda: pd.DataFrame(M, None, ["nse", "tocoo", "T"]),
    "big-endian": lambda: M.astype(">f4"),
    "long double": lambda: M.astype(np.longdouble),
    "bfloat16": lambda: M.astype(jnp.bfloat16),
    "fractions": lambda: M * fractions.Fraction(1),
    "masked, with nothing hidden": lambda: np.ma.masked_array(M),
    "COO": lambda: COO.fromdense(jnp.asarray(M), nse=5),
    "CSR": lambda: CSR.fromdense(jnp.asarray(M), nse=5),
    "CSC": lambda: CSC.fromdense(jnp.asarray(M), nse=5),
    "csr_matrix": lambda: scipy.sparse.csr_matrix(M),
    "padded bcoo": lambda: BCOO(([1, 2, 3, 9], [[0, 0], [0, 2], [1, 1], [2, 3]]), shape=M.shape),
    "batched bcoo": lambda: BCOO(([[1, 2], [3, 0]], [[[0], [2]], [[1], [0]]]), shape=M.shape),
    "bcsr": lambda: BCSR.from_scipy_sparse(scipy.sparse.csr_array(M)),
} | {name: lambda name=name: scipy.sparse.coo_array(M).asformat(name) for name in FORMATS}


@pytest.mark.parametrize("name", MATRICES)
def test_any_kind_of_matrix(name):
    A = ops.as_operator(MATRICES[name]())
    assert_array_equal(A.matrix(), M)
    assert_array_equal(A @ [1, 2, 3], [7, 6])


@pytest.mark.parametrize("name", ["lists", "integers", "jax", "np.matrix", "csr"])
def test_a_matrix_on_the_left_composes(name):
    A = MATRICES[name]() @ ops.Diagonal([1, 2, 3])
    assert_array_equal(A.matrix(), M * [1, 2, 3])


def test_duplicates_are_summed():
    data, places = np.array([100, 100, 1], np.int8), np.array([[0, 1], [0, 1], [1, 0]])
    from_scipy = scipy.sparse.coo_array((data, tuple(places.T)))
    from_jax = BCOO((data.astype(float), places), shape=(2, 2))
    for A in (from_scipy, from_jax):
        assert_array_equal(ops.as_operator(A).squared().matrix(), [[0, 200**2], [1, 0]])
    assert from_scipy.nnz == 3


@pytest.mark.parametrize("read", [ops.as_operator, jax.jit(ops.as_operator)], ids=["plain", "jit"])
@pytest.mark.parametrize(("dtype", "least"), [(np.int8, -5), (np.uint8, 0), (np.int64, -5)])
def test_bcoo_is_read_as_jax_reads_it(dtype, least, read):
    """A negative index counts from the end, and one that is out of range is padding."""
    rng = np.random.default_rng(0)
    A = BCOO((rng.random(30), rng.integers(least, 6, (30, 2)).astype(dtype)), shape=(3, 4))
    assert_allclose(read(A).matrix(), A.todense())
    assert_allclose(read(A).squared().H @ np.ones(3), np.sum(A.todense() ** 2, 0))


def test_duplicates_of_true_are_true():
    A = scipy.sparse.coo_array(([True, True], ([0, 0], [1, 1])))
    assert_array_equal(ops.as_operator(A).matrix(), A.toarray())


def test_a_wide_index_does_not_wrap_into_range():
    wrapping = np.array([0, 2**32 + 1])
    padded = BCOO((np.ones(2), np.c_[wrapping, wrapping]), shape=(2, 2))
    assert_array_equal(jax.jit(ops.as_operator)(padded).matrix(), [[1, 0], [0, 0]])
    for build in lambda rows: ops.partial_dct(4, rows), admjax.GroupL2:
        assert all(jax.jit(lambda rows, build=build: build(rows).faults())(wrapping).values())
    with in_32_bits(), pytest.raises(ValueError, match="4294967297"):
        ops.partial_dct(4, wrapping)


def test_narrow_traced_indices_reach_a_long_axis():
    A = jax.jit(lambda rows: ops.partial_wht(512, rows))(np.array([127, 3], np.int8))
    assert not any(A.faults().values())
    assert_allclose(A.matrix(), ops.WHT(512).matrix()[np.array([127, 3])])


def test_a_few_more_nonzeros_compile_nothing():
    dense, x = np.random.default_rng(0).random((60, 80)), np.ones(80)
    product = jax.jit(lambda A: A @ x)
    product(ops.as_operator(scipy.sparse.csr_array(dense * (dense > 0.5))))
    matrices = [scipy.sparse.csr_array(dense * (dense > cut)) for cut in (0.495, 0.505)]
    matrices += [BCOO.from_scipy_sparse(A) for A in matrices]
    with compilations() as seen:
        results = [product(ops.as_operator(A)) for A in matrices]
    assert not seen
    assert_allclose(results, [A @ x for A in matrices])


@pytest.mark.parametrize(
    "build",
    [
        ops.as_operator,
        ops.factorize,
        ops.Diagonal,
        lambda a: ops.Convolution(a, a.shape),
        lambda a: ops.from_function(lambda x: a * x, a.shape, a.dtype),
        lambda a: ops.as_operator(scipy.sparse.coo_array((a[0], (np.arange(16), np.arange(16))))),
        lambda a: ops.as_operator(scipy.sparse.csc_array((a[0], np.arange(16), [0, 16]))),
        admjax.L1,
        admjax.Squares,
    ],
)
def test_writing_to_an_array_changes_nothing_built_from_it(build):
    # JAX shares a buffer only if it is aligned.
    space = np.ones(16 * 16 + 8)
    array = space[-space.ctypes.data % 64 // 8 :][: 16 * 16].reshape(16, 16)
    leaves = jax.tree.leaves(build(array))
    before = [np.array(leaf) for leaf in leaves]
    array[:] = 7
    assert leaves
    assert all(map(np.array_equal, leaves, before))


@pytest.mark.parametrize(
    "call",
    [
        lambda a: admjax.lasso(M, a, 1.0),
        lambda a: admjax.lasso(M, [a, a], 1.0),
        lambda a: admjax.lasso(M.T, [1, 2, 3], 1.0, weights=a),
        lambda a: admjax.lasso(M.T, [1, 2, 3], 1.0, init=a),
        lambda a: ops.as_operator(a[None]),
        lambda a: ops.Identity(2) @ a,
        lambda a: ops.Mask(a > 0),
        lambda a: ops.partial_dct(4, a),
        admjax.transforms.wht,
    ],
)
def test_masked_entries_are_never_read(call):
    with pytest.raises(ValueError, match="masked entries"):
        call(np.ma.masked_array([1, 3], [False, True]))


def test_a_sparse_matrix_of_zeros():
    assert_array_equal(ops.as_operator(scipy.sparse.csr_array((2, 3))) @ [1, 2, 3], [0, 0])


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(("density", "width"), [(0.05, 1), (0.3, 2), (0.6, 4), (1, 8)])
def test_the_padding_of_sparse_columns_changes_nothing(density, width, traced):
    rng = np.random.default_rng(0)
    dense = noise(rng, (61, 30), True) * (rng.random((61, 30)) < np.linspace(0, density, 30))
    dense[-1], dense[:, -1] = 0, 0
    x, y = noise(rng, 30, True), noise(rng, 61, True)
    expected = dense @ x, dense.conj().T @ y, np.sum(np.abs(dense) ** 2, 0), dense
    x[-1] = y[-1] = np.nan  # No entry meets these, though padding lies beside them.

    def products(matrix):
        A = ops.as_operator(matrix)
        assert A.data.shape[1] == width
        return A @ x, A.H @ y, A.column_set().energies, A.matrix()

    matrix = scipy.sparse.csc_array(dense)
    found = jax.jit(products)(BCOO.from_scipy_sparse(matrix)) if traced else products(matrix)
    for result, right in zip(found, expected, strict=True):
        assert_allclose(result, right, atol=1e-13)


def test_bcoo_is_differentiable_in_its_data():
    def total(data):
        A = BCOO((data, np.array([[1, 2], [0, 0], [1, 2]])), shape=(2, 3))
        return jnp.sum(ops.as_operator(A) @ [5, 6, 7])

    assert_allclose(jax.jit(jax.grad(total))(np.ones(3)), [7, 5, 7])


def test_a_traced_factor():
    assert jax.grad(lambda c: (c * ops.Identity(1) / 4 @ [2])[0])(3.0) == 0.5


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ops.as_operator([1, 2]), ValueError, "2-D"),
        (lambda: ops.as_operator(np.ones((2, 2, 2))), ValueError, "vmap"),
        (lambda: ops.as_operator(np.ones((0, 2))), ValueError, "empty"),
        (lambda: ops.as_operator([[1, 2], [3]]), ValueError, "rectangular"),
        (lambda: ops.as_operator([["a"]]), TypeError, "numbers"),
        (lambda: ops.as_operator([[1, None]]), TypeError, "none missing"),
        (lambda: ops.as_operator(scipy.sparse.coo_array((2, 2**31))), ValueError, "32-bit"),
        (lambda: ops.as_operator(jnp.cumsum), TypeError, "from_function"),
        (lambda: ops.as_operator(scipy.sparse.linalg.aslinearoperator(M)), TypeError, "from_f"),
        (lambda: ops.DCT(4) @ np.ones((4, 1)), ValueError, r"shape \(4,\)"),
        (lambda: ops.DCT((2, 3)) @ ops.DCT((3, 2)), ValueError, "compose"),
        (lambda: np.ones(4) * ops.DCT(4), TypeError, "scalar"),
        (lambda: ops.DCT(2.5), TypeError, "integer"),
        (lambda: ops.DCT((4, 0)), ValueError, "empty"),
        (lambda: ops.DCT(2**20).matrix(), MemoryError, "1048576×1048576 .* 8,192.0 GiB"),
        (lambda: ops.Wavelet(16, "bior2.2"), ValueError, "orthogonal"),
        (lambda: ops.partial_wht(12, [0]), ValueError, "power of two"),
        (lambda: ops.partial_dct(4, [1, 1]), ValueError, "rows .* 1 repeated"),
        (lambda: ops.partial_dct(4, [4]), ValueError, "out of range"),
        (lambda: ops.partial_dct(4, [-1]), ValueError, "out of range"),
        (lambda: ops.partial_dct(4, []), ValueError, "1 to 4"),
        (lambda: ops.partial_dct(4, [0.5]), TypeError, "integers"),
        (lambda: ops.partial_dct(2, [True, False]), TypeError, "flatnonzero"),
        (lambda: ops.partial_dft(3, [0], [0, 1]), ValueError, "permutation"),
        (lambda: ops.partial_dft(3, [0], [0, 1, 1]), ValueError, "perm .* repeated"),
        (lambda: ops.Mask([0, 1]), TypeError, "boolean"),
        (lambda: ops.Mask([False]), ValueError, "keeps nothing"),
        (lambda: jax.jit(ops.Mask)(np.array([True])), TypeError, "traced"),
        (lambda: ops.Diagonal(2.0), ValueError, "Identity"),
        (lambda: ops.Convolution([1, 2, 3], 2), ValueError, "does not fit"),
        (lambda: ops.Convolution([1, 2], (4, 4)), ValueError, "does not fit"),
        (lambda: ops.hstack([M, M.T]), ValueError, "out_shape"),
        (lambda: ops.vstack([]), ValueError, "one or more"),
    ],
)
def test_bad_input_is_explained(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_repr_shows_the_structure_and_no_numbers():
    A = ops.hstack([M @ ops.DCT(3).H, 2 * ops.Identity(2)])
    assert repr(A) == "hstack([Dense(3 -> 2) @ DCT(3).H, c * Identity(2)])"


class OnAGpu:
    """It offers DLPack and refuses NumPy, as CuPy's arrays and PyTorch's do."""

    def __init__(self, values):
        self.array = jnp.asarray(values)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


def cupy_array(values):
    return pytest.importorskip("cupy").asarray(values)


def cuda_tensor(values):
    torch = pytest.importorskip("torch")
    return torch.tensor(values, device="cuda" if torch.cuda.is_available() else "cpu")


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("to", [OnAGpu, cupy_array, cuda_tensor])
def test_arrays_of_other_libraries_come_by_dlpack(to):
    table = np.random.default_rng(0).uniform(1, 2, (20, 9))
    places = np.s_[:, :7], np.s_[:, 7], np.s_[:, 8]
    # Slices of one table have gaps in memory.
    parts = [to(table[place]) if to is OnAGpu else to(table)[place] for place in places]
    found, right = (
        admjax.lasso(A, b, 0.1, sample_weight=w, intercept=True)
        for A, b, w in (parts, [table[place] for place in places])
    )
    assert found.converged
    np.testing.assert_allclose(found.x, right.x, atol=1e-9)
