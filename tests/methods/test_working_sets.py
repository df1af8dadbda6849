"""A large lasso is solved on a few of its columns, and held to the whole problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_slopes, in_32_bits, noise
from jax.experimental.sparse import BCOO

import admjax
from admjax import Status
from admjax import operators as ops
from admjax.solver import driver

pytestmark = pytest.mark.cpu

M, N = 150, 900
WITHOUT = admjax.Accelerated(finish=False)


def problem(seed=0, is_complex=False, A=None):
    rng = np.random.default_rng(seed)
    A = noise(rng, (M, N), is_complex) / M**0.5 if A is None else A
    x = np.zeros(N)
    x[rng.permutation(N)[:12]] = 1 + rng.random(12)
    b = A @ x + 0.01 * noise(rng, M, is_complex)
    return A, b, np.abs(A.conj().T @ b).max()


A, B, TOP = problem()
SPARSE = A * (np.random.default_rng(1).random((M, N)) < np.geomspace(0.01, 0.5, N))


def true_gap(A, b, mu, solution, sizes=np.abs):
    """From x and y alone, by weak duality. `sizes` gives the 2-norm of each group."""
    x, y = np.asarray(solution.x, b.dtype), np.asarray(solution.y, b.dtype)
    y = y / max(1, sizes(A.conj().T @ y).max())
    primal = sizes(x).sum() + np.linalg.norm(A @ x - b) ** 2 / (2 * mu)
    return 1 - (np.vdot(b, y).real - mu * np.linalg.norm(y) ** 2 / 2) / primal


@pytest.fixture
def no_factorisation(monkeypatch):
    monkeypatch.setattr(driver, "prepared", lambda *_: pytest.fail("ADM was needed"))


@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.parametrize(
    ("share", "calls"), [(2, 8), (0.5, 16), (0.1, 28), (0.01, 60), (3e-3, 200)]
)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_few_products_with_the_whole_matrix(share, calls, dtype, tol):
    solution = admjax.lasso(A.astype(dtype), B.astype(dtype), share * TOP)
    assert solution.converged
    assert true_gap(A, B, share * TOP, solution) <= tol
    assert solution.operator_calls <= calls
    assert np.count_nonzero(solution.x) <= M


@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.parametrize("kind", [scipy.sparse.csc_array, scipy.sparse.csr_matrix, BCOO.fromdense])
def test_a_sparse_matrix_with_uneven_and_empty_columns(kind):
    _, b, top = problem(A=SPARSE)
    assert not SPARSE.any(0).all()
    for share in 0.1, 3e-3:
        solution = admjax.lasso(kind(SPARSE), b, share * top)
        assert solution.converged
        assert true_gap(SPARSE, b, share * top, solution) <= 1e-6


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("size", [8, 40])
def test_the_restriction_of_a_sparse_matrix(traced, size):
    def restricted(matrix, index):
        return (2 * ops.as_operator(matrix)).column_set().restriction(index)(size).matrix()

    index = jnp.arange(40, dtype=np.int32) * 11
    found = (jax.jit(restricted) if traced else restricted)(BCOO.fromdense(SPARSE), index)
    np.testing.assert_array_equal(found, 2 * SPARSE[:, index[:size]])


@pytest.mark.parametrize("shape", [(3, 40), (16, 40), (21, 40), (40, 21)])
def test_the_energies_of_dense_columns(shape):
    matrix = noise(np.random.default_rng(0), shape, True)
    found = ops.as_operator(matrix).column_set().energies
    np.testing.assert_allclose(found, np.linalg.norm(matrix, axis=0) ** 2)


@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.slow
def test_groups_channels_and_complex_data():
    labels = np.random.default_rng(0).integers(0, 200, N)
    grouped = admjax.solve(A, B, admjax.GroupL2(groups=labels), admjax.Squares(0.05 * TOP))
    sizes = lambda x: np.bincount(labels, x**2) ** 0.5  # noqa: E731
    assert true_gap(A, B, 0.05 * TOP, grouped, sizes) <= 1e-6

    b = np.stack([B, problem(1, A=A)[1]], 1)
    joint = admjax.solve(ops.columnwise(A, 2), b, admjax.GroupL2(axis=-1), admjax.Squares(0.1))
    assert true_gap(A, b, 0.1, joint, lambda x: np.linalg.norm(x, axis=1)) <= 1e-6

    C, b, top = problem(is_complex=True)
    assert true_gap(C, b, 0.02 * top, admjax.lasso(C, b, 0.02 * top)) <= 1e-6


@pytest.mark.slow
def test_raw_units_free_columns_and_signs():
    rng = np.random.default_rng(2)
    table = np.c_[np.ones(M), A[:, 1:] * 10 ** rng.uniform(-2, 2, N - 1)]
    options = {"weights": np.r_[0, rng.uniform(0.5, 2, N - 1)], "nonneg": True}
    found = admjax.lasso(table, B + 100, 5.0, **options)
    expected = admjax.lasso(table, B + 100, 5.0, method=WITHOUT, **options)
    assert found.converged
    assert found.iterations < 20
    assert found.x.min() >= 0
    np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-6)


@pytest.mark.usefixtures("no_factorisation")
def test_a_path_takes_about_one_round_for_each_value():
    mus = TOP * np.random.default_rng(0).permutation(np.geomspace(1.1, 3e-3, 40))
    b = np.stack([B, problem(1, A=A)[1]])
    path = admjax.lasso_path(A, b, mus)
    assert path.converged.all()
    assert path.iterations.mean() <= 1.3
    for i, j in np.ndindex(40, 2):
        one = jax.tree.map(lambda field: field[i, j], path)  # noqa: B023
        assert true_gap(A, b[j], mus[i], one) <= 1e-6


@pytest.mark.usefixtures("no_factorisation")
def test_the_guesses_along_a_32_bit_path_are_certified():
    """For most of these paths the support lasts, and each guess is made from two others."""
    for seed in range(40):
        rng = np.random.default_rng(seed)
        tall = np.float32(noise(rng, (N, M)))
        b = tall[:, :4] @ np.float32(noise(rng, 4)) + np.float32(1e-3 * noise(rng, N))
        mus = np.abs(b @ tall).max() * np.geomspace(1, 1e-2, 100, dtype=np.float32)
        assert admjax.lasso_path(tall, b, mus).converged.all()


@pytest.mark.usefixtures("no_factorisation")
def test_a_32_bit_path_of_groups_is_certified():
    labels = np.arange(N) // 5
    sizes = lambda x: np.bincount(labels, x**2) ** 0.5  # noqa: E731
    for seed in range(8):
        rng = np.random.default_rng(seed)
        b = A @ (noise(rng, N) * (labels < 4)) + 0.01 * noise(rng, M)
        mus = np.float32(sizes(b @ A).max() * np.geomspace(1, 1e-2, 50))
        path = admjax.solve(
            np.float32(A), np.float32(b), admjax.GroupL2(groups=labels), admjax.Squares(mus)
        )
        assert path.converged.all()
        for i, mu in enumerate(mus):
            one = jax.tree.map(lambda field: field[i], path)  # noqa: B023
            assert true_gap(A, b, mu, one, sizes) <= 1e-4


@pytest.mark.slow
def test_adm_goes_on_where_working_sets_are_slow_or_of_no_use():
    nearly_equal = np.cumsum(A, 1) / N**0.5
    _, b, top = problem(A=nearly_equal)
    mus = top * np.array([0.1, 1e-6])
    solution = admjax.lasso(nearly_equal, b, mus)
    assert solution.converged.all()
    assert solution.iterations[0] < 20 < solution.iterations[1]
    assert true_gap(nearly_equal, b, mus[1], jax.tree.map(lambda a: a[1], solution)) <= 1e-6

    exact = admjax.lasso(A, B, np.array([0.1, 0.0]))
    assert exact.converged.all()
    np.testing.assert_allclose(A @ exact.x[1], B, atol=1e-5)


def test_limits_warm_starts_and_bad_input():
    with pytest.warns(admjax.ConvergenceWarning, match="max_iter"):
        early = admjax.lasso(A, B, 1e-3 * TOP, max_iter=2)
    assert early.iterations == 2
    assert early.gap >= true_gap(A, B, 1e-3 * TOP, early) - 1e-9
    later = admjax.lasso(A, B, 1e-3 * TOP, init=early)
    assert later.converged
    assert admjax.lasso(A, B, 1e-3 * TOP, init=later).iterations <= 1
    with pytest.raises(ValueError, match="`A` holds NaN"):
        admjax.lasso(np.where(A.max() == A, np.nan, A), B, 0.1)
    with pytest.raises(ValueError, match="`mu` is negative"):
        admjax.lasso(A, B, -0.1)


@pytest.mark.slow
def test_under_vmap_whether_or_not_the_batch_uses_them():
    b = np.stack([problem(seed, A=A)[1] for seed in range(6)])
    b[1, 0] = np.nan
    shared = jax.vmap(lambda b: admjax.lasso(A, b, 0.1))(b)
    apart = jax.vmap(admjax.lasso, (0, 0, None))(np.stack([A] * 6), b, 0.1)
    for solution in shared, apart:
        assert solution.status.tolist() == [0, Status.INVALID_INPUT, 0, 0, 0, 0]
    np.testing.assert_allclose(shared.objective, apart.objective, rtol=2e-6)


@pytest.mark.slow
def test_gradients():
    def loss(given):
        return jnp.sum(jnp.sin(admjax.lasso(**given, tol=1e-12).x))

    assert_slopes(jax.jit(jax.value_and_grad(loss)), {"A": A, "b": B, "mu": 0.05 * TOP})


@pytest.mark.usefixtures("no_factorisation")
@pytest.mark.parametrize(("share", "rounds"), [(1.1, 0), (0.9, 10), (0.3, 10), (0.03, 12)])
def test_a_ball_is_a_lasso_whose_mu_is_found(share, rounds):
    delta = share * np.linalg.norm(B)
    solution = admjax.bpdn(A, B, delta)
    x, y = np.asarray(solution.x), np.asarray(solution.y)
    bound = (B @ y - delta * np.linalg.norm(y)) / max(1, np.abs(y @ A).max())
    assert solution.converged
    assert solution.iterations <= rounds
    assert np.linalg.norm(A @ x - B) <= delta * (1 + 1e-5)
    np.testing.assert_allclose(np.abs(x).sum(), bound, rtol=1e-6)


@pytest.mark.slow
def test_a_ball_that_is_out_of_reach():
    b = noise(np.random.default_rng(3), N)
    with pytest.warns(admjax.ConvergenceWarning, match="infeasible"):
        admjax.bpdn(A.T, b, 0.5 * np.linalg.norm(b))


@pytest.mark.slow
def test_strict_dtypes_shard_map_and_accelerators():
    def solve(b):
        return admjax.lasso(A.astype(b.dtype), b, 0.1, method=admjax.Accelerated(tuned_for="gpu")).x

    b, mesh = jax.ShapeDtypeStruct((1, M), np.float32), jax.sharding.Mesh(jax.devices()[:1], "i")
    spread = jax.shard_map(solve, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    with in_32_bits(), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(spread, b).shape == (1, N)
        text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(b).mlir_module()
    assert "stablehlo.case" in text
    assert "f64" not in text
