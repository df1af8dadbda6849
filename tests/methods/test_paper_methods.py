"""PADM and DADM against the equations of Yang and Zhang, transcribed in NumPy."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import admjax
from admjax import DADM, PADM
from admjax import operators as ops

M, N, STEPS = 12, 32, 11
DELTA, MU, NU = 0.1, 0.05, 0.6
FIDELITIES = {
    "bp": admjax.Exact(),
    "bpdn": admjax.Ball(DELTA),
    "lasso": admjax.Squares(MU),
    "l1l1": admjax.Absolute(NU),
}


def gaussian(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


rng = np.random.default_rng(0)
ROWS = np.sort(rng.choice(N, M, replace=False))
FOURIER = np.fft.fft(np.eye(N), norm="ortho")[ROWS]
GENERAL = gaussian(rng, M, N) / 6
WEIGHTS = rng.uniform(0.5, 1.5, N)
SIGNAL = np.bincount([3, 11, 20], [1.0, 2.0, 1.5], N)
NOISE = 0.01 * gaussian(rng, M) + np.eye(M)[4] / 2


@dataclass(frozen=True)
class Case:
    """One of the eight models, with weights and complex data."""

    model: str
    nonneg: bool = False
    orthonormal: bool = True

    def __str__(self):
        return self.model + "+" * self.nonneg + ("" if self.orthonormal else "-general")

    @property
    def matrix(self):
        return FOURIER if self.orthonormal else GENERAL

    @property
    def b(self):
        return self.matrix @ SIGNAL + NOISE

    def arguments(self, A=None):
        if A is None:
            A = ops.partial_dft(N, ROWS) if self.orthonormal else GENERAL
        return A, self.b, admjax.L1(WEIGHTS, self.nonneg), FIDELITIES[self.model]

    def as_iterated(self):
        """A, b, the weights, and which entries must be ≥ 0. Section 3 augments them for ℓ1/ℓ1."""
        A, b, w, signed = self.matrix, self.b, WEIGHTS, np.full(N, self.nonneg)
        if self.model != "l1l1":
            return A, b, w, signed
        A, b = np.hstack([A, NU * np.eye(M)]) / np.hypot(1, NU), NU * b / np.hypot(1, NU)
        return A, b, np.append(w, np.ones(M)), np.append(signed, np.zeros(M, bool))

    def signal(self, x):
        return x[:N] / NU if self.model == "l1l1" else x


CASES = [Case(*c) for c in itertools.product(FIDELITIES, (False, True), (True, False))]
# Each of the eight models once, and each fidelity with both kinds of rows.
EIGHT = [case for case in CASES if case.nonneg != case.orthonormal]
LASSO, GENERAL_LASSO = Case("lasso"), Case("lasso", orthonormal=False)

both_methods = pytest.mark.parametrize("method", [PADM, DADM])


class Iterate(NamedTuple):
    """x and y, with the pair whose distance is the dual residual: z, and A* of `dual`."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    dual: np.ndarray


def onto_ball(v, radius):
    return v if norm(v) <= radius else v * radius / norm(v)


def onto_dual_set(v, w, signed):
    return np.where(signed, np.minimum(v.real, w) + 1j * v.imag, v / np.maximum(abs(v) / w, 1))


def shrink(v, threshold, signed):
    free = np.maximum(abs(v) - threshold, 0) * np.exp(1j * np.angle(v))
    return np.where(signed, np.maximum(v.real - threshold, 0), free)


def padm(case, beta=None, tau=None, gamma=1.199):
    A, b, w, signed = case.as_iterated()
    beta, tau = beta or 2 * M / norm(b, 1), tau or 0.8 / norm(A, 2) ** 2
    mu = MU * (case.model == "lasso")
    x, y = np.zeros_like(A[0]), np.zeros_like(b)
    while True:
        v = y / beta - (A @ x - b)
        r = onto_ball(v, DELTA) if case.model == "bpdn" else mu * beta / (1 + mu * beta) * v
        trial = y - beta * (A @ x + r - b)
        g = A.conj().T @ (A @ x + r - b - y / beta)
        z = onto_dual_set((x - tau * g) * beta / tau, w, signed)
        x = shrink(x - tau * g, w * tau / beta, signed)
        y = y - gamma * beta * (A @ x + r - b)
        yield Iterate(x, y, z, trial)


def dadm(case, beta=None, gamma=1.618):
    A, b, w, signed = case.as_iterated()
    At, beta, mu = A.conj().T, beta or norm(b, 1) / M, MU * (case.model == "lasso")
    x, y = np.zeros_like(A[0]), np.zeros_like(b)
    while True:
        z = onto_dual_set(At @ y + x / beta, w, signed)
        v = A @ z - (A @ x - b) / beta
        g = mu * y + A @ x - b + beta * A @ (At @ y - z)
        if case.orthonormal and case.model == "bpdn":
            y = v - onto_ball(v, DELTA / beta)
        elif case.orthonormal:
            y = beta / (mu + beta) * v
        elif case.model == "bpdn":
            # The paper leaves this case to analogy: the same step length, then the prox of δ‖y‖.
            steepest = g + (DELTA * y / norm(y) if y.any() else -onto_ball(g, DELTA))
            alpha = norm(steepest) ** 2 / (beta * norm(At @ steepest) ** 2)
            y = y - alpha * g - onto_ball(y - alpha * g, alpha * DELTA)
        else:
            y = y - np.vdot(g, g) / np.vdot(g, mu * g + beta * A @ (At @ g)) * g
        x = x - gamma * beta * (z - At @ y)
        yield Iterate(x, y, z, y)


TRANSCRIPTIONS = {PADM: padm, DADM: dadm}


def transcribed(method, case, steps=STEPS, **parameters):
    return list(itertools.islice(TRANSCRIPTIONS[method](case, **parameters), steps))


def stepped(method, problem):
    state = method.init(problem)
    for _ in range(STEPS):
        state = method.step(problem, state)
        yield state


def assert_same(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-11)


@both_methods
@pytest.mark.parametrize("case", CASES, ids=str)
def test_init_and_step_follow_the_equations(method, case):
    states = stepped(method(), admjax.Problem(*case.arguments()))
    for state, expected in zip(states, transcribed(method, case), strict=True):
        assert_same(state.x, expected.x)
        assert_same(state.y, expected.y)
        assert_same(state.z, expected.z)


@pytest.mark.parametrize(
    ("method", "parameters"),
    [(PADM, {"beta": 3.0, "tau": 0.4, "gamma": 1.5}), (DADM, {"beta": 0.2, "gamma": 1.1})],
)
def test_given_parameters_replace_the_defaults(method, parameters):
    *_, state = stepped(method(**parameters), admjax.Problem(*LASSO.arguments()))
    assert_same(state.x, transcribed(method, LASSO, **parameters)[-1].x)


@both_methods
@pytest.mark.parametrize("case", [Case("l1l1", nonneg=True, orthonormal=False)], ids=str)
def test_unroll_follows_the_equations(method, case):
    expected = [case.signal(iterate.x) for iterate in transcribed(method, case)]
    xs = admjax.unroll(*case.arguments(), method(), STEPS)
    assert_same(xs, np.real(expected) if case.nonneg else expected)


@both_methods
@pytest.mark.parametrize("case", EIGHT, ids=str)
def test_solver_returns_the_last_iterate(method, case):
    # A few steps run sooner than they compile. The tests of the stopping rules run compiled.
    with jax.disable_jit(), pytest.warns(admjax.ConvergenceWarning):
        sol = admjax.solve(*case.arguments(), method=method(), stop="change", tol=0, max_iter=STEPS)
    last = transcribed(method, case)[-1]
    x = case.signal(last.x)
    assert (sol.status, sol.iterations) == (admjax.Status.MAX_ITER, STEPS)
    assert_same(sol.x, np.maximum(x.real, 0) if case.nonneg else x)
    assert_same(sol.y, last.y / (np.hypot(1, NU) if case.model == "l1l1" else 1))


@pytest.mark.parametrize("gamma", [0.5, 1.0, 1.618])
def test_dadm_shrinks_the_residual_of_basis_pursuit_geometrically(gamma):
    case = Case("bp")
    residual = -case.b
    for state in stepped(DADM(gamma=gamma), admjax.Problem(*case.arguments())):
        residual = (1 - gamma) * residual
        assert_same(case.matrix @ state.x - case.b, residual)


@functools.cache
def counted(orthonormal):
    """A case's operator, with a list that grows each time that it or its adjoint really runs."""
    matrix, calls = Case("lasso", orthonormal=orthonormal).matrix, []

    def product(matrix, v):
        jax.debug.callback(lambda _: calls.append(None), v)
        return jnp.asarray(matrix) @ v

    forward, adjoint = (functools.partial(product, a) for a in (matrix, matrix.conj().T))
    return ops.from_function(forward, N, complex, adjoint, orthonormal), calls


def count(calls, run):
    calls.clear()
    result = jax.block_until_ready(run())
    jax.effects_barrier()
    return result, len(calls)


def solve_counted(method, stop, tol, case):
    A, calls = counted(case.orthonormal)
    return count(
        calls, lambda: admjax.solve(*case.arguments(A), method=method(), stop=stop, tol=tol)
    )


def relative_change(_, before, after):
    return norm(after.x - before.x) / norm(before.x) if before.x.any() else np.inf


def lasso_residual(case, _, iterate):
    (x, _, z, y), A, b = iterate, case.matrix, case.b
    primal = WEIGHTS @ abs(x) + MU * norm(y) ** 2 / 2
    dual = np.vdot(b, y).real - MU * norm(y) ** 2 / 2
    return max(
        norm(A @ x + MU * y - b) / norm(b),
        norm(A.conj().T @ y - z) / np.sqrt(M),
        abs(dual - primal) / primal,
    )


def lasso_objective(case, x):
    return WEIGHTS @ abs(x) + norm(case.matrix @ x - case.b) ** 2 / (2 * MU)


RULES = {"change": relative_change, "residual": lasso_residual}
# A whole solve takes seconds to compile, so the tests of the loop share these two.
compiled_solves = pytest.mark.parametrize(
    ("method", "stop", "case"),
    [(PADM, "change", LASSO), (DADM, "residual", GENERAL_LASSO)],
    ids=["PADM-change", "DADM-residual-general"],
)
both_lassos = pytest.mark.parametrize("case", [LASSO, GENERAL_LASSO], ids=str)


@both_methods
@both_lassos
def test_change_and_residual_follow_the_equations(method, case):
    problem = admjax.Problem(*case.arguments())
    *_, before, after = stepped(method(), problem)
    pair = transcribed(method, case)[-2:]
    assert_same(method().change(problem, before, after), relative_change(case, *pair))
    assert_same(method().residual(problem, after), lasso_residual(case, *pair))


@compiled_solves
@pytest.mark.parametrize("tol", [3e-2, 1e-3, 1e-5])
def test_rules_stop_where_the_transcription_does(method, stop, case, tol):
    pairs = enumerate(itertools.pairwise(TRANSCRIPTIONS[method](case)), start=2)
    steps, last = next((k, pair[1]) for k, pair in pairs if RULES[stop](case, *pair) < tol)
    sol, _ = solve_counted(method, stop, tol, case)
    assert sol.converged
    assert sol.iterations == steps
    assert_same(sol.x, last.x)


@compiled_solves
def test_solution_reports_the_true_gap(method, stop, case):
    sol, _ = solve_counted(method, stop, 1e-2, case)
    x, y = np.asarray(sol.x), np.asarray(sol.y)
    y = y / max(1, np.max(abs(case.matrix.conj().T @ y) / WEIGHTS))
    primal, dual = lasso_objective(case, x), np.vdot(case.b, y).real - MU * norm(y) ** 2 / 2
    optimum = lasso_objective(case, transcribed(DADM, case, 2000)[-1].x)
    assert_same(sol.objective, primal)
    assert 0 < (primal - optimum) / primal <= sol.gap <= (primal - dual) / primal + 1e-11


@compiled_solves
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_operator_calls_are_the_real_ones(method, stop, case, tol):
    sol, calls = solve_counted(method, stop, tol, case)
    assert sol.operator_calls == calls


@both_methods
@pytest.mark.parametrize("case", EIGHT, ids=str)
def test_a_step_takes_two_operator_calls(method, case):
    A, calls = counted(case.orthonormal)
    problem = admjax.Problem(*case.arguments(A))
    state = method().init(admjax.Problem(*case.arguments()))
    _, taken = count(calls, lambda: method().step(problem, state))
    assert taken == method().costs(problem, warm=False).step == 2


def test_padm_estimates_the_largest_eigenvalue_from_above():
    state = jax.jit(PADM.init)(PADM(), admjax.Problem(*GENERAL_LASSO.arguments(counted(False)[0])))
    assert 0.76 < state.tau * norm(GENERAL, 2) ** 2 <= 0.8


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (DADM(gamma=1.619), "0 < `gamma` <"),
        (DADM(gamma=0.0), "0 < `gamma` <"),
        (DADM(gamma=np.nan), "0 < `gamma` <"),
        (DADM(beta=-1.0), "`beta` must be positive"),
        (PADM(gamma=1.2), "gamma < 2"),
        (PADM(gamma=-1.0), "`gamma` must be positive"),
        (PADM(beta=1.0, tau=1.0, gamma=1.0), "gamma < 2"),
        (PADM(beta=1.0, tau=0.0), "`tau` must be positive"),
        (PADM(beta=np.inf, tau=0.5), "`beta` must be positive"),
    ],
)
def test_parameters_outside_the_convergence_conditions_raise(method, message):
    with jax.disable_jit(), pytest.raises(ValueError, match=message):
        admjax.solve(*LASSO.arguments(), method=method, stop="change")


@both_methods
def test_a_regularizer_without_a_simple_prox_raises(method):
    with pytest.raises(ValueError, match="simple prox"):
        admjax.solve(GENERAL, LASSO.b, admjax.TV(), admjax.Exact(), method=method())


@both_methods
def test_bpdn_without_orthonormal_rows_reaches_the_optimum(method):
    # The paper gives no equations for DADM here, so weak duality is the judge.
    case = Case("bpdn", orthonormal=False)
    problem, step = admjax.Problem(*case.arguments()), jax.jit(method.step)
    state = method().init(problem)
    for _ in range(2000):
        state = step(method(), problem, state)
    x, y = np.asarray(state.x), np.asarray(state.y)
    assert norm(GENERAL @ x - case.b) <= DELTA + 1e-9
    assert np.all(abs(GENERAL.conj().T @ y) <= WEIGHTS + 1e-9)
    assert_allclose(WEIGHTS @ abs(x), np.vdot(case.b, y).real - DELTA * norm(y), rtol=1e-9)


def test_dadm_stops_on_the_gap_of_the_model_and_not_of_its_augmented_form():
    case, tol = Case("l1l1", nonneg=True, orthonormal=False), 1e-7
    sol = admjax.solve(*case.arguments(), method=DADM(), tol=tol)
    x, y = np.asarray(sol.x), np.asarray(sol.y)
    assert sol.converged
    assert x.min() >= 0
    assert max(np.max((GENERAL.conj().T @ y).real / WEIGHTS), NU * abs(y).max()) <= 1 + 1e-12
    primal = WEIGHTS @ x + norm(GENERAL @ x - case.b, 1) / NU
    assert_allclose(primal, np.vdot(case.b, y).real, rtol=tol)


@both_methods
def test_the_gap_stops_a_cold_start_and_a_warm_one_sooner(method):
    A, b, *model = LASSO.arguments()
    optimum = lasso_objective(LASSO, transcribed(DADM, LASSO, 2000)[-1].x)
    nearby = admjax.solve(A, 1.001 * b, *model, method=method())
    cold, warm = (admjax.solve(A, b, *model, method=method(), init=i) for i in (None, nearby))
    for sol in cold, warm:
        assert sol.converged
        assert -1e-12 <= 1 - optimum / lasso_objective(LASSO, sol.x) <= sol.gap <= 1e-6
    assert 0 < warm.iterations < cold.iterations
    assert admjax.solve(A, b, *model, method=method(), init=warm).iterations == 0
