"""What the parts cost: a call, an iteration, a transform and a straggler."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import admjax
from admjax import operators as ops
from benchmarks import hadamard
from benchmarks.speed.lasso import problems
from benchmarks.timing import side_by_side, table

SIZES = {2**13: 200, 2**20: 8}


@functools.partial(jax.jit, static_argnums=0)
def _repeat(f: Callable[..., jax.Array], count: int, x: jax.Array, *others: Any) -> jax.Array:
    """Apply f over and over in one program, as a solver does."""
    return jax.lax.fori_loop(0, count, lambda _, x: f(x, *others), x)


def _both_ways(x: jax.Array, A: ops.Operator) -> jax.Array:
    return A.H @ (A @ x)


def call() -> None:
    """What a plain call adds to a tiny solve under `jit`, with a matrix and with a transform."""
    (A, _, (b,)), case = problems(20, 50, 1), hadamard.problem(0.3, 0.1, 1e-3, 0, 64)
    tiny = {"20×50": (A, b), "WHT, n = 64": (ops.partial_wht(64, case.rows, case.perm), case.b)}
    rows = []
    for name, data in tiny.items():
        solvers = admjax.lasso, jax.jit(admjax.lasso)
        plain, jitted = side_by_side(*(functools.partial(f, *data, 0.05) for f in solvers))
        rows.append((name, 1e3 * plain, 1e3 * jitted, 1e3 * (plain - jitted)))
    table(("A", "plain ms", "under jit ms", "fixed cost ms"), rows)


def iteration() -> None:
    """The time of more iterations, checks included, against as many pairs of operator calls."""
    rows = []
    for n, count in SIZES.items():
        problem, count = hadamard.problem(0.2, 0.2, 1e-3, 0, n), max(count, 32)
        A, b, x = (
            ops.partial_wht(n, problem.rows, problem.perm),
            *jax.device_put((problem.b, problem.x)),
        )
        solve = functools.partial(admjax.basis_pursuit, A, b)
        with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
            short, long, bare = side_by_side(
                functools.partial(solve, max_iter=8),
                functools.partial(solve, max_iter=8 + count),
                functools.partial(_repeat, _both_ways, count, x, A.prepared()),
            )
        rows.append((n, 1e6 * (long - short) / count, 1e6 * bare / count, (long - short) / bare))
    table(("n", "iteration µs", "two operator calls µs", "ratio"), rows)


def transforms() -> None:
    """The transforms inside a compiled loop, and called one at a time, against their peers."""
    peers = {
        "wht": hadamard.fwht,
        "dct": functools.partial(scipy.fft.dct, norm="ortho"),
    }
    rows = []
    for name, peer in peers.items():
        for n, count in SIZES.items():
            x, f = np.random.default_rng(0).standard_normal(n), getattr(admjax.transforms, name)
            held = jnp.asarray(x)
            looped, alone, theirs = side_by_side(
                functools.partial(_repeat, f, count, held),
                functools.partial(jax.jit(f), held),
                functools.partial(peer, x),
            )
            rows.append((name, n, 1e6 * theirs, looped / count / theirs, alone / theirs))
    table(("transform", "n", "peer µs", "ratio in a loop", "ratio for one call"), rows)


def stragglers() -> None:
    """256 basis pursuits, of which one has no sparse answer, on leading axes and under `vmap`."""
    (A, easy, _), rows = problems(250, 500, 256), []
    hard = np.random.default_rng(1).standard_normal(250)
    mixed = np.vstack([easy[:-1], hard])
    for finish in False, True:
        method = admjax.Accelerated(finish=finish)
        solve = functools.partial(admjax.basis_pursuit, method=method, max_iter=3000)
        runs = [functools.partial(solve, A, b) for b in (easy, hard, mixed)]
        runs.append(functools.partial(jax.vmap(solve, (None, 0)), A, mixed))
        with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
            times = side_by_side(*runs)
        rows.append((finish, *times, times[3] / times[2]))
    table(("finish", "easy s", "hard s", "together s", "vmap s", "vmap / together"), rows)
