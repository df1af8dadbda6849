"""What the plan chooses, and that every device's plan gives the same answers on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_optimal, make, planned

import admjax
from admjax import operators as ops
from admjax.solver import driver
from benchmarks.reference import Case

pytestmark = pytest.mark.cpu

GPU = admjax.Accelerated(tuned_for="gpu")
SMALL, LARGE = np.zeros((20, 50)), np.zeros((250, 600))
NEWTON = "iteration", "Newton's method"


def plan(A, batch=(), **options):
    return planned(A, np.zeros((*batch, A.shape[0])), **options)[0]


@pytest.mark.parametrize(
    ("A", "batch", "options", "stages"),
    [
        (SMALL, (), {}, NEWTON),
        (SMALL, (), {"method": admjax.Accelerated(finish=False)}, ("iteration",)),
        (LARGE, (), {}, ("working sets", *NEWTON)),
        (SMALL, (), {"method": GPU}, NEWTON),
        (LARGE, (), {"method": GPU}, ("descent", *NEWTON)),
        (LARGE, (), {"method": GPU, "fidelity": admjax.Ball(1.0)}, ("working sets", *NEWTON)),
        (LARGE, (), {"method": admjax.DADM()}, ("iteration",)),
        (LARGE, (), {"fidelity": admjax.Absolute(1.0)}, NEWTON),
        (LARGE, (), {"regularizer": 2 * admjax.L1() + admjax.Ridge()}, ("working sets", *NEWTON)),
        (LARGE, (), {"regularizer": admjax.L1() + admjax.Box(0, 1)}, NEWTON),
        (LARGE, (256,), {}, ("exact solve", *NEWTON)),
        (LARGE, (256,), {"method": GPU}, ("descent", *NEWTON)),
        (LARGE, (16384,), {"method": GPU}, NEWTON),
    ],
)
def test_the_stages(A, batch, options, stages):
    assert plan(A, batch, **options).stages == stages


def test_a_plan_is_worked_out_once_for_each_kind_of_batch():
    assert plan(SMALL) is plan(SMALL + 1)
    assert plan(SMALL) is not plan(SMALL, (2,))


def test_the_factorisation():
    large = scipy.sparse.eye_array(1000, 2000, format="csr")
    operators = SMALL, ops.partial_dct(64, [1, 5]), large, scipy.sparse.eye_array(9, format="csr")
    assert [plan(A).factorisation for A in operators] == ["svd", "known", "none", "svd"]


def test_a_loop_of_ones_own_gets_the_same_factorisation():
    small = scipy.sparse.eye_array(9, format="csr")
    problem = admjax.Problem(small, np.ones(9), admjax.L1(), admjax.Squares(0.1))
    assert admjax.Accelerated().prepare(problem).scaling.spectrum is not None
    assert admjax.Accelerated(factorize=False).prepare(problem).scaling.spectrum is None


def test_a_cpu_takes_chunks_and_turns_where_an_accelerator_takes_all():
    on_cpu, on_gpu = (plan(LARGE, (256,), method=method) for method in (None, GPU))
    assert (on_cpu.device.platform, on_cpu.chunk) == ("cpu", 64)
    assert (on_gpu.device.platform, on_gpu.chunk) == ("gpu", 256)
    folds = {"sample_weight": np.ones((5, 20))}
    assert plan(SMALL, **folds).in_turn
    assert not plan(SMALL, method=GPU, **folds).in_turn
    assert "chunk=64" in repr(on_cpu)


def test_the_plan_goes_by_where_the_arrays_are(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu = jax.devices("cpu")[0]
    with jax.default_device(None):
        assert plan(SMALL).device.platform == "gpu"
        assert plan(jax.device_put(SMALL, cpu)).device.platform == "cpu"
    with jax.default_device(cpu):
        assert plan(SMALL).device.platform == "cpu"


def test_an_unknown_device_is_refused():
    with pytest.raises(ValueError, match="`tuned_for` is 'cuda'"):
        admjax.Accelerated(tuned_for="cuda")


def test_vmap_and_leading_axes_come_to_the_same_batch_and_plan(monkeypatch):
    seen, solve = [], driver.solve
    monkeypatch.setattr(driver, "solve", lambda *given: seen.append(given) or solve(*given))
    method, b = admjax.Accelerated(finish=False), np.zeros((3, 7, 5))
    lasso = lambda b, w: admjax.lasso(SMALL[:5], b, 0.1, sample_weight=w, method=method)  # noqa: E731
    jax.eval_shape(jax.vmap(lasso), b, b[:, 0])
    mapped = seen[-1]
    jax.eval_shape(lasso, b, b[:, :1])
    assert seen[-1][0] == mapped[0]
    assert (mapped[1].shape, mapped[1].axes()) == ((3, 7), ([0], [1]))


@pytest.mark.parametrize("tuned_for", ["gpu", pytest.param("tpu", marks=pytest.mark.slow)])
def test_an_accelerators_plan_solves_a_batch_with_its_own_weights(tuned_for):
    case, rng = make("lasso"), np.random.default_rng(0)
    b = np.array([make("lasso", seed, A=case.A).b for seed in range(3)])
    weights, method = rng.uniform(0.5, 2, (2, 1, 20)), admjax.Accelerated(tuned_for=tuned_for)
    solution = admjax.lasso(case.A, b, 0.02, sample_weight=weights, method=method)
    for i, j in np.ndindex(2, 3):
        rows = weights[i, 0] ** 0.5
        member = jax.tree.map(lambda a: a[i, j], solution)  # noqa: B023
        assert_optimal(Case("lasso", rows[:, None] * case.A, rows * b[j], 0.02), member)


@pytest.mark.slow
def test_an_accelerators_plan_has_the_same_path_and_gradient():
    case, mus = make("lasso"), jnp.array([0.3, 0.02, 0.1])

    def loss(mus, method):
        path = admjax.lasso_path(case.A, np.stack([case.b, -2 * case.b]), mus, method=method)
        return jnp.sum(jnp.sin(path.x))

    on_cpu, on_gpu = (jax.value_and_grad(loss)(mus, m) for m in (admjax.Accelerated(), GPU))
    np.testing.assert_allclose(np.hstack(on_gpu), np.hstack(on_cpu), rtol=1e-3)
