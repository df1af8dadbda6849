"""What the parts cost: an iteration, a transform, a straggler and a gradient."""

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
from benchmarks.speed.dense import problems
from benchmarks.timing import side_by_side, table

SIZES = {2**13: 200, 2**20: 8}


@functools.partial(jax.jit, static_argnums=0)
def _repeat(f: Callable[..., jax.Array], count: int, x: jax.Array, *others: Any) -> jax.Array:
    """Apply f over and over in one program, as a solver does."""
    return jax.lax.fori_loop(0, count, lambda _, x: f(x, *others), x)


def _both_ways(x: jax.Array, A: ops.Operator) -> jax.Array:
    return A.H @ (A @ x)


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
    """256 basis pursuits, of which one has no sparse answer, with the Newton finish off and on."""
    (A, easy, _), rows = problems(250, 500, 256), []
    hard = np.random.default_rng(1).standard_normal(250)
    mixed = np.vstack([easy[:-1], hard])
    for finish in False, True:
        options = {"method": admjax.Accelerated(finish=finish), "max_iter": 3000}
        runs = [
            functools.partial(admjax.basis_pursuit, A, b, **options) for b in (easy, hard, mixed)
        ]
        with warnings.catch_warnings(action="ignore", category=admjax.ConvergenceWarning):
            times, counts = side_by_side(*runs), runs[2]().iterations
        slower = float(counts[-1] / np.median(counts))
        rows.append((finish, slower, *times, times[2] / (times[0] + times[1])))
    table(("finish", "× iterations", "easy s", "hard s", "together s", "ratio"), rows)


def gradients() -> None:
    """A solve with its implicit gradient in b, against the solve alone."""
    A, _, noisy = problems(250, 500, 64)
    problem = hadamard.problem(0.2, 0.1, 1e-3, 0)
    fast = ops.partial_wht(problem.x.size, problem.rows, problem.perm)
    cases = {
        "lasso, 250×500": (admjax.lasso, A, noisy[0], 0.03),
        "lasso, batch of 64": (admjax.lasso, A, noisy, 0.03),
        "lasso, n = 8192": (admjax.lasso, fast, problem.b, 3e-3),
        "BPδ, n = 8192": (admjax.bpdn, fast, problem.b, np.linalg.norm(problem.noise)),
    }
    rows = []
    for name, (solver, *data) in cases.items():

        def loss(A: Any, b: Any, parameter: Any, solver: Any = solver) -> jax.Array:
            return jnp.sum(jnp.cos(solver(A, b, parameter).x - 1))

        functions = jax.jit(loss), jax.jit(jax.value_and_grad(loss, (1, 2)))
        alone, both = side_by_side(
            *(functools.partial(f, *jax.device_put(data)) for f in functions)
        )
        rows.append((name, 1e3 * alone, 1e3 * both, both / alone))
    table(("problem", "solve ms", "with gradient ms", "ratio"), rows)
