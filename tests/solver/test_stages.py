"""The staged core: what a call compiles, what a method must offer, and how the files depend."""

import ast
import dataclasses
import graphlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_optimal, compilations, make, planned

import admjax
from admjax.methods.base import Costs, Method
from admjax.problem.model import Point
from admjax.solver import driver

PACKAGE = Path(admjax.__file__).parent
LAYERS = ["transforms", "operators", "problem", "certificate", "methods", "solver"]
CASE = make("lasso", A=np.linalg.qr(make("lasso").A.T)[0].T)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ista(Method):
    """Three members and no more, for orthonormal rows."""

    def init(self, problem, start=None):
        return jnp.zeros(problem.A.in_shape)

    def step(self, problem, x):
        mu = problem.fidelity.mu
        return problem.regularizer.prox(x + mu * self.point(problem, x).Aty, mu)

    def point(self, problem, x):
        y = (problem.b - problem.A @ x) / problem.fidelity.mu
        return Point(x, problem.A @ x, y, problem.A.H @ y)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FirstManual(Ista):
    """With every member that the manual of version 0.1.0 lists."""

    def prepare(self, problem):
        return super().prepare(problem)

    def signal(self, problem, x):
        return x

    def costs(self, problem, warm):
        return Costs(init=0, step=20, point=0, residual=2)

    def adapt(self, problem, x, moves):
        return super().adapt(problem, x, moves)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Liar(Ista):
    """It never moves, and reports the products that an optimal x = 0 would have."""

    def step(self, problem, x):
        return x

    def point(self, problem, x):
        return Point(x, 0 * problem.b, problem.b / problem.fidelity.mu, 0 * x)


@pytest.mark.parametrize("method", [Ista(), FirstManual()])
def test_a_method_of_ones_own(method):
    solution = CASE.solve(method=method)
    assert_optimal(CASE, solution)
    assert solution.operator_calls // solution.iterations == (2 if type(method) is Ista else 20)
    model = CASE.A, CASE.b, admjax.L1(), admjax.Squares(CASE.parameter)
    early = CASE.solve(method=method, stop="change", tol=1e-2)
    xs = admjax.unroll(*model, method, int(early.iterations))
    np.testing.assert_allclose(xs[-1], early.x, atol=1e-12)


def test_a_stage_spends_none_of_the_callers_arrays():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Warm(Ista):
        def init(self, problem, start=None):
            return start.x

    given = jnp.array(CASE.A), jnp.array(CASE.b), jnp.ones(CASE.A.shape[1])
    assert admjax.lasso(*given[:2], CASE.parameter, method=Warm(), init=given[2]).converged
    assert not any(array.is_deleted() for array in given)


def test_the_certificate_does_not_rest_on_a_methods_products():
    with pytest.warns(admjax.ConvergenceWarning):
        solution = CASE.solve(method=Liar(), max_iter=200)
    assert solution.gap >= 1 - CASE.optimum() / CASE.objective(solution.x) > 0.5


def test_newtons_method_is_compiled_when_it_is_first_needed():
    easy = make("basis_pursuit", shape=(23, 57))
    hard = dataclasses.replace(easy, b=np.cos(np.arange(23.0)))
    assert easy.solve().converged
    with compilations() as seen:
        assert hard.solve(max_iter=8, tol=10.0).converged
        assert not seen
        assert hard.solve().converged
        assert seen


@pytest.mark.cpu
def test_the_main_program_has_few_kernels():
    plan, batch = planned(CASE.A, CASE.b)
    batch = driver.prepared(plan, batch)
    advance = jax.jit(lambda batch, run: driver._advance(plan, False, batch, run))
    text = advance.lower(batch, driver._begin(plan, False, batch, None)).compile().as_text()
    assert 20 < len(re.findall(r" fusion\(", text)) <= 195


def test_imports_point_down_and_never_in_a_circle():
    graph, hidden = {}, []
    for path in (path for layer in LAYERS for path in (PACKAGE / layer).rglob("*.py")):
        tree, module = ast.parse(path.read_text("utf-8")), path.relative_to(PACKAGE).with_suffix("")
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        imports = [node for node in imports if node.module.startswith("admjax")]
        hidden += [(module.as_posix(), node.module) for node in imports if node not in tree.body]
        imports = [node for node in imports if node in tree.body]
        names = [(n.module, alias.name) for n in imports for alias in n.names]
        ours = [(m.split(".")[1:], name) for m, name in names if m.startswith("admjax.")]
        layers = [parts[0] for parts, _ in ours if not parts[0].startswith("_")]
        assert set(layers) <= set(LAYERS[: LAYERS.index(module.parts[0]) + 1]), module
        assert not [name for _, name in ours if name.startswith("_")], module
        private = {parts[0] for parts, _ in ours if parts[1:] and parts[-1].startswith("_")}
        assert private <= {module.parts[0]}, f"{module} uses a private file of {private}"
        key = tuple(part for part in module.parts if part != "__init__")
        files = [((*p, n), tuple(p)) for p, n in ours]
        graph[key] = {
            a if any(PACKAGE.joinpath(*a[:-1]).glob(f"{a[-1]}*")) else b for a, b in files
        }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 70
    # The prox of a sum is that of its composite, which is itself a regularizer.
    assert hidden == [("problem/regularizer", "admjax.problem.composite")]


def test_only_one_file_asks_for_the_device_and_no_member_is_found_by_name():
    core = [path for layer in LAYERS[2:] for path in (PACKAGE / layer).rglob("*.py")]
    asking = [p.name for p in PACKAGE.rglob("*.py") if "default_backend" in p.read_text("utf-8")]
    assert asking == ["_tuning.py"]
    assert [p.name for p in core if "hasattr(" in p.read_text("utf-8")] == []
