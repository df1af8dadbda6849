"""A batch of lassos, forward and backward, against cvxpylayers and jaxopt."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import admjax
from benchmarks.gradients.problems import Task, gaussian
from benchmarks.timing import TOLERANCES, cheapest, table

# The relative error that is allowed in the loss, and in its gradient in b and in mu.
ACCURACY = 1e-2
# A peer that is still wrong in a run of this many seconds is given up.
LIMIT = 20.0
# cvxpylayers takes the members one at a time on each core. It is timed on this many, and scaled up.
SAMPLE = 4
Solver = Callable[..., jax.Array]


def exact(task: Task) -> tuple[np.ndarray, ...]:
    """The loss and its gradients, in closed form on the supports of tight solves."""
    X = np.asarray(admjax.lasso(task.A, task.b, task.parameter, tol=1e-12).x)
    of_b, of_mu = np.zeros_like(task.b), 0.0
    for i, (x, error) in enumerate(zip(X, X - task.truth, strict=True)):
        columns = task.A[:, x != 0]
        pull = np.linalg.solve(columns.T @ columns, 2 * error[x != 0])
        of_b[i], of_mu = columns @ pull, of_mu - pull @ np.sign(x[x != 0])
    return np.sum((X - task.truth) ** 2), of_b, np.asarray(of_mu)


def by_admjax(A: Any, b: Any, mu: Any, tol: Any) -> jax.Array:
    return admjax.lasso(A, b, mu, tol=tol).x


def by_jaxopt(A: Any, b: Any, mu: Any, tol: Any, linear_tol: float) -> jax.Array:
    """FISTA with the exact step size, and implicit differentiation by conjugate gradients."""
    step = 1 / jnp.linalg.eigvalsh(A @ A.T)[-1]
    solver = jaxopt.ProximalGradient(
        lambda x, b: jnp.sum((A @ x - b) ** 2) / 2,
        jaxopt.prox.prox_lasso,
        stepsize=lambda _: step,
        maxiter=100_000,
        tol=tol,
        implicit_diff_solve=functools.partial(jaxopt.linear_solve.solve_normal_cg, tol=linear_tol),
    )
    return jax.vmap(lambda b: solver.run(jnp.zeros_like(A[0]), mu, b).params)(b)


def by_cvxpylayers(A: np.ndarray, method: str, mode: str) -> Solver:
    """The layer is built once, outside the timing, with A as a constant."""
    x, b, mu = cp.Variable(A.shape[1]), cp.Parameter(len(A)), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(mu * cp.norm1(x) + cp.sum_squares(A @ x - b) / 2))
    layer = CvxpyLayer(problem, [b, mu], [x], solver=cp.DIFFCP)  # Others ignore these options.

    def solve(_: Any, b: Any, mu: Any, tol: float) -> jax.Array:
        names = ("eps",) if method == "SCS" else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        options = {"solve_method": method, "mode": mode} | dict.fromkeys(names, tol)
        return layer(b, mu, solver_args=options)[0]

    return solve


def seconds(
    task: Task, right: Any, solver: Solver, dtype: Any, tolerances: Any, jit: bool = True
) -> tuple[float, Any]:
    """The time of the loss with its gradients, at the loosest tolerance that is accurate."""

    def loss(b: Any, mu: Any, A: Any, truth: Any, tol: Any) -> jax.Array:
        return jnp.sum((solver(A, b, mu, tol) - truth) ** 2)

    def accurate(found: Any) -> bool:
        pairs = zip(jax.tree.leaves(found), right, strict=True)
        return all(np.linalg.norm(a - b) <= ACCURACY * np.linalg.norm(b) for a, b in pairs)

    both = jax.value_and_grad(loss, (0, 1))
    data = [jnp.asarray(a, dtype) for a in (task.b, task.parameter, task.A, task.truth)]
    run = functools.partial(jax.jit(both) if jit else both, *data)
    with warnings.catch_warnings(action="ignore"):
        run(tolerances[0])
        return cheapest(run, tolerances, accurate, budget=2.0, limit=LIMIT)


def main() -> None:
    """Print each solver's time, and its ratio to admjax's with default settings."""
    task = gaussian(admjax.Squares, 64)
    race = functools.partial(seconds, task, exact(task))
    found = {
        "admjax, 32-bit, default": race(by_admjax, np.float32, [None]),
        "admjax, 32-bit": race(by_admjax, np.float32, TOLERANCES),
        "admjax, 64-bit, default": race(by_admjax, np.float64, [None]),
    }
    for bits, floor in (32, 1e-6), (64, 1e-9):
        tolerances = [tol for tol in TOLERANCES if tol >= floor]
        solvers = (functools.partial(by_jaxopt, linear_tol=tol) for tol in (1e-2, 1e-3, 1e-4, 1e-5))
        times = [race(solver, f"float{bits}", tolerances) for solver in solvers]
        found[f"jaxopt, {bits}-bit"] = min(times, key=lambda pair: pair[0])
    some = task._replace(b=task.b[:SAMPLE], truth=task.truth[:SAMPLE])
    for method, mode in itertools.product(("SCS", "Clarabel"), ("lsqr", "dense")):
        solver = by_cvxpylayers(task.A, method, mode)
        time, tol = seconds(some, exact(some), solver, np.float64, TOLERANCES[2::2], jit=False)
        found[f"cvxpylayers, {method}, {mode}"] = time * len(task.b) / SAMPLE, tol
    ours = found["admjax, 32-bit, default"][0]
    rows = [(name, tol, time, time / ours) for name, (time, tol) in found.items()]
    table(("solver", "tolerance", "seconds", "ratio"), rows)
