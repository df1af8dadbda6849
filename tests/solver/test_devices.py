"""Several devices and processes, and lowering for accelerators."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import in_32_bits

import admjax
from admjax import learned
from admjax import operators as ops
from admjax.solver import driver

ROOT = Path(__file__).parents[2]


def run(*arguments, **settings):
    """Run Python on the CPU with JAX's default 32 bits, and return what it prints."""
    paths = os.pathsep.join([str(ROOT), *sys.path])
    env = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu"} | settings
    command = [sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


def quickly():
    return {
        "JAX_DISABLE_MOST_OPTIMIZATIONS": str(jax.config.read("jax_disable_most_optimizations"))
    }


@pytest.mark.slow
def test_sharded_data_is_never_gathered():
    assert "sharded" in run(ROOT / "tests/solver/on_four_devices.py", **quickly())


def test_closed_over_arrays_are_leaves_when_jax_treats_them_as_literals():
    program = (
        "import jax, numpy as np, admjax\n"
        "M, d = np.ones((2, 3)), jax.numpy.ones(3)\n"
        "A = admjax.operators.from_function(lambda x: M @ jax.jit(lambda v: d * v)(x), 3, float)\n"
        "print(jax.tree.map(lambda leaf: 2 * leaf, A).H @ [1, 1])"
    )
    assert run("-c", program, JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS="1") == "[8. 8. 8.]\n"


@pytest.mark.slow
def test_a_batch_across_two_processes():
    printed = run(ROOT / "docs/examples/two_processes.py", **quickly())
    errors = re.findall(r"4 of 4 converged, error (\S+?e-\d\d)", printed)
    assert len(errors) == 2
    assert max(map(float, errors)) < 1e-3


def dense_gradient(A, b, tuned_for):
    method = admjax.Accelerated(tuned_for=tuned_for)
    return jax.grad(lambda A: admjax.lasso(A, b, 0.1, method=method).x.sum())(A)


def imaging(A, b, tuned_for):
    A = ops.Mask(np.eye(8, dtype=bool)) @ ops.DFT((8, 8))
    return admjax.solve(
        A,
        b[0],
        admjax.TV(),
        admjax.Ball(0.1),
        method=admjax.Accelerated(finish=False, tuned_for=tuned_for),
    )


def training_step(A, b, _):
    params, optimizer = learned.init(A, num_layers=3), optax.adam(1e-2)
    slopes = jax.grad(lambda p: jnp.sum(learned.apply(p, A, b) ** 2))(params)
    return optax.apply_updates(params, optimizer.update(slopes, optimizer.init(params))[0])


def filter_network(A, b, _):
    def loss(prior):
        blur = ops.Convolution(A[:2, :2], b.shape)
        return admjax.unroll(blur, b, prior, admjax.Squares(0.1), admjax.ADMM(), 2).sum()

    return jax.grad(loss)(learned.filter_denoiser(jax.random.key(0), 2, size=3))


@pytest.mark.parametrize(("platform", "tuned_for"), [("cuda", "gpu"), ("tpu", "tpu")])
@pytest.mark.parametrize("function", [dense_gradient, imaging, training_step, filter_network])
def test_lowering_for_accelerators(function, platform, tuned_for, monkeypatch):
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((8, 16), (3, 8))]
    flat, plans, solve = (
        jax.jit(lambda A, b: jax.tree.leaves(function(A, b, tuned_for))),
        [],
        driver.solve,
    )
    monkeypatch.setattr(
        driver, "solve", lambda plan, batch: plans.append(plan) or solve(plan, batch)
    )
    with in_32_bits():
        text = jax.export.export(flat, platforms=[platform])(*shapes).mlir_module()
    solves = function in (dense_gradient, imaging)
    assert {plan.device.platform for plan in plans} == ({tuned_for} if solves else set())
    assert not re.search(r"custom_call @\S*callback|stablehlo\.send", text)
    assert "f64" not in text
    # The moves of a dense solve go to tensor cores, and the others multiply no matrices.
    expected = {dense_gradient: {"HIGHEST", "DEFAULT"}, imaging: set()}
    assert precisions(text) == expected.get(function, {"HIGHEST"})


def precisions(text):
    """Those that the matrix products of a lowered program ask for."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {"HIGHEST" if p.count("HIGHEST") == 2 else "DEFAULT" for p in products}


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
@pytest.mark.parametrize(
    "build",
    [
        ops.as_operator,
        lambda M: ops.from_function(lambda x: M @ x, 3, M.dtype),
        lambda M: ops.from_function(ops.as_operator(M).apply, 3, M.dtype),
    ],
    ids=["matrix", "function", "function of an operator"],
)
@pytest.mark.cpu
def test_products_ask_for_full_precision_unless_that_only_slows_them(build, platform):
    A, x = build(np.ones((2, 3), np.float32)), np.ones(3, np.float32)
    both_ways = jax.jit(lambda A: A.H @ (A @ x)).trace(A)
    text = both_ways.lower(lowering_platforms=(platform,)).as_text()
    slowed = platform == "cpu" and jax.__version_info__ >= (0, 12, 2)
    assert precisions(text) == {"DEFAULT" if slowed else "HIGHEST"}
