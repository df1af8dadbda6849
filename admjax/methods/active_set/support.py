"""The exact solve on a support: Newton's method for the lasso or basis pursuit, with a real x.

Once the signs of x are known, the optimum solves a linear system in the Gram matrix of its columns.
A step solves that, drops the entries that change sign, and adds those that violate the dual
constraint. The matrices are in 32-bit, and act only on moves, so an answer is exact to a few
roundings of its distance from the start. Starting again from it gains as many digits again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._control import while_loop
from admjax._indexing import places_of, take
from admjax._numerics import NOISE, matmul, norm, ratio
from admjax._pytree import pytree, static
from admjax.methods.active_set.base import NARROW_EPSILON
from admjax.operators import Operator
from admjax.problem.fidelities.squares import Squares
from admjax.problem.model import Problem
from admjax.problem.regularizers.weights import charged

# Signs that are still changing after this many steps were too far from the answer's.
MAX_STEPS = 8


@pytree
class System:
    """A with unit columns, in 32-bit, their `lengths`, any A*A, and the `sizes` of its solves."""

    A: Array
    lengths: Array
    gram: Array | None
    sizes: tuple[int, ...] = static()

    def times_gram(self, v: Array) -> Array:
        m, n = self.A.shape
        if self.gram is None or n > 2 * m:
            return matmul(matmul(self.A, v), self.A)
        return matmul(v, self.gram)


class State(NamedTuple):
    """x, and the `signs` of the entries of A*y that are held at their bound.

    `pulls` are A*r and, for basis pursuit, −A*y. `moves` are those of x and of the q for which y
    moves by Aq. `wrong` counts the signs that the last step changed.
    """

    x: Array
    signs: Array
    pulls: Array
    moves: Array
    wrong: Array
    steps: Array


def system(A: Operator, sizes: tuple[int, ...], gram: bool) -> System:
    """What the members of a batch share."""
    columns: Any = A.column_set()
    lengths = jnp.sqrt(jnp.where(columns.energies > 0, columns.energies, 1))
    unit = (A.matrix() / lengths[None]).astype(np.float32)
    return System(unit, lengths, matmul(unit.T, unit) if gram else None, sizes)


def solve(
    problem: Problem, shared: System, x: Array, r: Array, y: Array, wanted: Array
) -> tuple[tuple[Array, Array, Array], Array, Array]:
    """Take steps from x, its residual r and y, until the signs hold or seem to be lost.

    Return the new x, r and y, whether the signs hold, and the uses of A.
    """
    A, F, count = problem.A, problem.fidelity, jnp.zeros((), np.int32)
    pulls = jnp.stack([A.adjoint(a) for a in ([r] if isinstance(F, Squares) else [r, -y])])
    last = _mend_signs(
        problem, shared, State(x, jnp.sign(x), pulls, 0 * pulls, count + wanted, count)
    )
    r -= A.apply(last.moves[0])
    y = r * ratio(1, F.mu) if isinstance(F, Squares) else y + A.apply(last.moves[1])
    holds = (last.steps > 0) & (last.wrong == 0)
    return (last.x, r, y), holds, (2 * last.steps + 2) * len(pulls)


@jax.custom_batching.sequential_vmap
def _mend_signs(problem: Problem, shared: System, state: State) -> State:
    """The members of a batch take turns, since each chooses the size of its own systems."""

    def going(now: State) -> Array:
        fits = jnp.count_nonzero(now.signs) <= shared.sizes[-1]
        return (now.wrong > 0) & fits & (now.steps < MAX_STEPS)

    return while_loop(going, functools.partial(step, problem, shared), state)


def step(problem: Problem, shared: System, state: State) -> State:
    """Solve on the support, and mend its signs."""
    h, lengths, signs = problem.regularizer, shared.lengths, state.signs
    weights = charged(jnp.asarray(h.dual_radius()))
    mu = jnp.asarray(problem.fidelity.dual_curvature())
    bounds = signs * weights
    targets = jnp.stack([mu * bounds, -bounds])[: len(state.pulls)]
    sides = jnp.where(signs[None] == 0, 0, (state.pulls - targets) / lengths[None])
    units = jnp.max(jnp.abs(sides), 1, keepdims=True)
    held = _Support(shared, signs != 0)
    moves = held.solve((sides * ratio(1, units)).astype(np.float32)) * units

    x, noise = state.x + moves[0] / lengths, jnp.zeros_like(mu)
    if not _is_lasso(problem):  # An entry of x or of A*r within the rounding of the move is zero.
        noise = NOISE * NARROW_EPSILON * norm(moves[0] + state.moves[0] * lengths)
    ahead = lengths * jnp.where((weights == 0) & (problem.admit(x) == x), jnp.abs(x), x * signs)
    moves = moves.at[0].set(jnp.where(ahead > noise, moves[0], -state.x * lengths))
    images = held.times_gram((moves * ratio(1, units)).astype(np.float32))
    pulls = state.pulls - images * units * lengths[None]

    z = pulls[0] * ratio(1, mu) if _is_lasso(problem) else -pulls[1]
    new = jnp.where((signs == 0) & (h.prox_dual(z, 1.0) != z), jnp.sign(z), signs)
    if not _is_lasso(problem):  # What the support cannot fit points to an entry that it lacks.
        left = jnp.where(signs == 0, h.dual_norms(pulls[0]) * weights / lengths, 0)
        lacking = (left > noise) & (left == jnp.max(left)) & jnp.all(ahead >= -noise)
        new = jnp.where(lacking, jnp.sign(pulls[0]), new)
    new = jnp.where(ahead < -noise, 0, new)
    wrong, moves = jnp.sum(new != signs, dtype=np.int32), state.moves + moves / lengths[None]
    return State(jnp.where(ahead > noise, x, 0), new, pulls, moves, wrong, state.steps + 1)


def _is_lasso(problem: Problem) -> bool:
    return isinstance(problem.fidelity, Squares)


class _Support:
    """The columns that are `chosen`. Work on them is done in the least size that has room."""

    def __init__(self, shared: System, chosen: Array) -> None:
        self.shared, self.chosen = shared, chosen
        self.sizes = shared.sizes
        self.places, self.slots = places_of(chosen, self.sizes[-1])
        self.used = self.places < len(chosen)

    def solve(self, sides: Array) -> Array:
        """Solve with their Gram matrix, for each of `sides`."""
        shared, sides = self.shared, take(sides.T, self.places)

        def of_size(size: int) -> Array:
            index, used = self.places[:size], self.used[:size]
            if shared.gram is None:
                columns = take(shared.A.T, index)
                gram = matmul(columns, columns.T)
            else:
                gram = take(take(shared.gram, index).T, index)
            gram = jnp.where(used[:, None] & used[None], gram, np.eye(size, dtype=np.float32))
            with jax.debug_nans(False):  # NaN is how Cholesky's factorisation says that it failed.
                factor = jax.lax.linalg.cholesky(gram.T, symmetrize_input=False)
                solution = jax.scipy.linalg.cho_solve((factor, True), sides[:size])
                return jnp.pad(solution, ((0, self.sizes[-1] - size), (0, 0)))

        return jnp.where(self.chosen[None], take(self._switch(of_size), self.slots).T, 0)

    def times_gram(self, moves: Array) -> Array:
        """A*A times each of `moves`, which are zero on the other columns."""
        A, gram = self.shared.A, self.shared.gram
        moves = jnp.where(self.used[None], take(moves.T, self.places).T, 0)

        def of_size(size: int) -> Array:
            rows = take(A.T if gram is None else gram, self.places[:size])
            return jnp.stack([matmul(move, rows) for move in moves[:, :size]])

        images = self._switch(of_size)
        return matmul(images, A) if gram is None else images

    def _switch(self, work: Callable[[int], Array]) -> Array:
        choice = jnp.sum(self.slots[-1] >= np.array(self.sizes[:-1], np.int32), dtype=np.int32)
        return jax.lax.switch(choice, [functools.partial(work, size) for size in self.sizes])
