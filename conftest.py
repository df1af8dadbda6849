"""Strict JAX settings for the tests, and for the examples in docstrings."""

import gc
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pytest

import admjax

# Or else the first process would take most of a GPU's memory, and leave the others none.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# A script, which looking for doctests would run.
collect_ignore = ["tests/solver/on_four_devices.py"]


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--fast-compile", action="store_true", help="turn XLA's optimisers down")
    parser.addoption("--as-gpu", action="store_true", help="give every solve the GPU's plan")


def pytest_configure(config: pytest.Config) -> None:
    """The tests' problems are small, so nearly all of their time is compilation."""
    # JAX's caches hold millions of objects, which the collector would go through over and over.
    gc.set_threshold(50_000, 20, 100)
    if config.getoption("--as-gpu"):
        jax.default_backend = lambda: "gpu"
    if config.getoption("--fast-compile"):
        jax.config.update("jax_disable_most_optimizations", True)
        older = jax.__version_info__ < (0, 11)
        os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 " + (
            "--xla_cpu_use_fusion_emitters=false"
            if older
            else "--xla_disable_hlo_passes=tree_reduction_rewriter"
        )


@pytest.fixture(autouse=True, scope="module")
def _room_for_code() -> None:
    """Linux allows a process 65,530 memory maps, and the tests' own `jit`s keep every program."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _device(request: pytest.FixtureRequest) -> Iterator[None]:
    """A test of the CPU's own plan runs on the CPU, whatever else the machine has."""
    pinned = request.node.get_closest_marker("cpu") and jax.default_backend() != "cpu"
    with jax.default_device("cpu" if pinned else None):
        yield


@pytest.fixture(autouse=True)
def _examples(request: pytest.FixtureRequest, doctest_namespace: dict[str, Any]) -> Iterator[None]:
    """Examples get their names, and run in 32-bit, as they do for a reader."""
    doctest_namespace.update(admjax=admjax, ops=admjax.operators, jax=jax, jnp=jax.numpy, np=np)
    jax.config.update("jax_enable_x64", not isinstance(request.node, pytest.DoctestItem))
    yield
    jax.config.update("jax_enable_x64", True)
