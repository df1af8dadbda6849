"""Decide how a batch is solved, from shapes, kinds, dtypes and the device alone.

`_tuning.py` passes the device on to the kernels that have two forms. Whether to factorise is
written in `problem/scaling.py`, since a loop of a user's own needs it too, and the plan records it.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admjax._programs import rounded_up
from admjax._pytree import is_concrete
from admjax._tuning import default_platform
from admjax.certificate.free import is_opaque
from admjax.certificate.repair import is_possible
from admjax.methods.accelerated.method import Accelerated
from admjax.methods.active_set.newton import on_dual
from admjax.methods.base import Method
from admjax.operators.matrices import svd
from admjax.operators.matrices.dense import Dense
from admjax.problem.canonical import canonical
from admjax.problem.fidelities.absolute import Absolute
from admjax.problem.fidelities.ball import Ball
from admjax.problem.fidelities.exact import Exact
from admjax.problem.fidelities.huber import Huber
from admjax.problem.fidelities.squares import Squares
from admjax.problem.model import Problem
from admjax.problem.regularizers.l1 import L1
from admjax.problem.scaling import COPIES, choose_factorisation, copy_calls, is_small
from admjax.solver.batch import Batch, Task, owned

WORKING_SETS, EXACT_SOLVE, DESCENT = "working sets", "exact solve", "descent"

# Steps between estimates of the error. Fewer spend more on checking, and more overshoot.
BLOCK = 8
# Vectors up to this long stay in a CPU's cache. With longer ones, the time of a step is that of its
# passes over memory.
CACHED = 2**14
# On vectors up to this long, XLA's simpler code for a CPU is as fast as its usual, and Newton's
# method by products gains on the iteration.
SHORT = 2**13

# A plain call pads the rows of a matrix, which vary the more often, and its columns by such steps.
LEAST_STEPS = 16, 8
# A wide matrix with more entries than this is left as it is, since its copy could take as long as
# its solve.
PADDED_ENTRIES = 2**22

# A dense product needs this many members in a chunk to be quick.
DENSE_CHUNK = 64
# A step of a whole chunk costs about as much as this share of its members, stepped one by one.
TAIL_SHARE = 1 / 4

# With fewer entries than this, factorising A takes a few milliseconds: too few to compile for.
LARGE = 2**17
# With less of the short side than this for each member, a factorisation costs no more than the
# rounds on an active set would.
LEAST_SIDE = 64
# A batch shares its products with all of A, but working sets still pay from this many columns on.
BATCH_COLUMNS = 4096
# The iteration takes about this many products for a hard lasso.
HARD_CALLS = 400
# Working sets may spend this many times that and the factorisation, as their products are cheaper.
SETS_BUDGET = 4
# The largest set has this many columns for each row, of which ℓ1 uses at most one. Or it has this
# share of all the columns, which costs little beside a product with A.
SET_COLUMNS = 1.5
CHEAP_SHARE = 1 / 8
# Each size is compiled, so there are few. They are shares of the largest set, and of the short side
# of A, which no unique support exceeds.
SET_SHARES = 1 / 8, 1 / 4, 1 / 2, 1
SUPPORT_SHARES = 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1
# The exact solve repays compiling it from this many entries of A, times members.
EXACT_ENTRIES = 2**22
# In 32-bit it saves only the factorisation. That pays with this much of the short side a member.
NARROW_SIDE = 16
# A dense copy holds at most 128 MiB in 64-bit.
MAX_ENTRIES = 2**24

# An answer is polished if the cube of the short side of A, times the members, is at most this.
POLISH_WORK = 2**24

# The iteration runs for as long as this many Newton steps would take, within this range of steps.
TYPICAL_STEPS = 30
PATIENCE_RANGE = 96, 3000
# Newton's method may then do this many times the work that the iteration has done.
BUDGET = 8
# Without a copy, its step takes about this many of conjugate gradients, each costing an iteration.
STEP_COST = 30

# The rest are an accelerator's, sized for an H100. So many entries of x and y, over all the members
# of a chunk, keep it busy. Below that, the time of a step is mostly that of its launches.
FULL_DEVICE = 2**21
# A wide lasso with more entries than this begins with descent. A smaller one is quick to factorise.
DESCENT_ENTRIES = 2**14
# For one lasso whose matrix holds more than this, working sets spare enough passes over memory.
SETS_ENTRIES = 2**25
# Descent takes this many steps between estimates, as they are cheaper than the iteration's. It may
# take as long as the factorisation and the iteration would, within this range of steps.
DESCENT_BLOCK = 16
DESCENT_RANGE = 128, 640


class Device(NamedTuple):
    """Where a solve runs, and across how many such devices its batch may be sharded."""

    platform: str
    shares: int

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"


class FirstStage(NamedTuple):
    """The active-set solver that comes before the iteration.

    Its sets have these `sizes`, and it may use A `budget` times. `gram` says to form A*A.
    """

    name: str
    sizes: tuple[int, ...]
    budget: float
    gram: bool = False


class Newton(NamedTuple):
    """Whether Newton's method works on a dense copy, and the time of its step in iterations."""

    copies: bool
    cost: float

    @property
    def earliest(self) -> float:
        """The iterations after which its budget is enough for a typical solve."""
        return TYPICAL_STEPS * self.cost / BUDGET

    @property
    def patience(self) -> int:
        """The iterations after which it is first worth trying."""
        return int(max(np.clip(TYPICAL_STEPS * self.cost, *PATIENCE_RANGE), self.earliest))


@jax.tree_util.register_static
class Plan(NamedTuple):
    """How a batch is solved.

    Attributes:
        device, shape: The device that it was made for, and the batch's shape followed by A's.
        before, after: The active-set solvers that come before and after the iteration, if any.
        support: The most entries of x on which an answer is polished, or 0 if it is not.
        opaque: Whether every certificate must move y, since a regularizer has only a prox.
        factorisation: How the iteration gets a spectrum of A: by an "svd" or a "cholesky" of a
            dense copy, as "known" to the operator, or "none", which makes its step linearised.
        block: The steps between estimates of the error.
        unrolled: Whether they are written out, with no loop.
        picture: Whether x is so large that a step should spare passes over memory.
        in_turn: Whether members with their own set-up are solved in turn, and not together.
        path: The number of values that are solved in order, each from the answer before it.
        shares: The number of devices whose members are scheduled separately.
        chunk, tail: The members that step together, and how many may be left to step alone.
        rare_chunk: The members that go through one of the rarer stages together.
        simple_code: Whether a plain call asks XLA for simpler code, which compiles sooner.
    """

    device: Device
    shape: tuple[int, ...]
    before: FirstStage | None
    after: Newton | None
    support: int
    opaque: bool
    factorisation: str
    block: int
    unrolled: bool
    picture: bool
    in_turn: bool
    path: int
    shares: int
    chunk: int
    tail: int
    rare_chunk: int
    simple_code: bool

    @property
    def stages(self) -> tuple[str, ...]:
        """Their names, in order. Each runs only for the members that the last leaves unsolved."""
        first = () if self.before is None else (self.before.name,)
        return *first, "iteration", *(() if self.after is None else ("Newton's method",))


def device_of(tree: Any, method: Method) -> Device:
    """Go by where the arrays are. Under `jit` that is not known, and the default device counts."""
    leaves = jax.tree.leaves(tree)
    held = [a for a in leaves if isinstance(a, jax.Array) and is_concrete(a) and a.committed]
    platform = next(iter(held[0].devices())).platform if held else default_platform()
    platform = (isinstance(method, Accelerated) and method.tuned_for) or platform
    if is_concrete(leaves):
        return Device(platform, max((len(a.devices()) for a in held), default=1))
    inside_shard_map = jax.sharding.get_abstract_mesh().manual_axes
    return Device(platform, 1 if inside_shard_map else jax.device_count())


def padded_shape(task: Task) -> tuple[int, int] | None:
    """The shape to which a plain call pads A, if zeros are known to change nothing."""
    problem, h = task.problem, task.problem.regularizer
    known = type(problem.fidelity) in (Squares, Exact, Ball, Absolute, Huber)
    if not (type(problem.A) is Dense and known and type(task.method) is Accelerated):
        return None
    m, n = problem.A.shape
    if task.rule != "gap" or m * n > (svd.MAX_ENTRIES if m > n else PADDED_ENTRIES):
        return None
    rows, columns = map(rounded_up, (m, n), LEAST_STEPS)
    if problem.analyses or type(h.function) is not L1 or h.box is not None:
        columns = n
    # A tall matrix is solved in another way than a wide one, so each stays what it is.
    return (rows, min(columns, rows - 1)) if m > n else (min(rows, columns), columns)


def make_plan(batch: Batch, device: Device) -> Plan:
    """Return the plan. It is worked out from abstract values, once for each kind of batch."""
    leaves, structure = jax.tree.flatten(batch)
    return _plan(structure, tuple(map(jax.typeof, leaves)), device)


@functools.lru_cache(maxsize=1024)
def _plan(structure: Any, types: tuple[Any, ...], device: Device) -> Plan:
    batch = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types])
    return jax.eval_shape(functools.partial(_choose, device=device), batch)


def _choose(batch: Batch, device: Device) -> Plan:
    task, given, cpu = batch.example, batch.task.problem, device.is_cpu
    problem, method, members = canonical(task.problem), task.method, batch.count(batch.axes()[1])
    A, tunes = problem.A, isinstance(method, Accelerated)
    # Work is done piece by piece only on one CPU. An accelerator or other devices would idle.
    serial = cpu and device.shares == 1 and 0 not in batch.shape

    factorisation = _factorisation(problem, method, cpu)
    before, path = _first_stage(batch, problem, factorisation, cpu, serial)
    newton = tunes and task.rule == "gap"
    after = _newton(problem, factorisation, method.finish) if newton else None
    together = members if before is not None else members // path
    shares = math.gcd(together, device.shares) if together else 1
    chunk, tail, rare_chunk = _chunks(problem, together // shares, cpu, after)
    lengths = *A.shape, *(leaf.size for leaf in jax.tree.leaves(A) if np.ndim(leaf) == 1)
    by_sets = before is not None and before.name != DESCENT
    return Plan(
        device,
        batch.shape + A.shape,
        before,
        after,
        _support(problem, factorisation, members) if newton and method.finish else 0,
        is_opaque(problem),
        factorisation,
        block=BLOCK,
        # The paper's rules test each step, and a denoiser takes far longer than a trip.
        unrolled=not cpu and task.rule == "gap" and problem.regularizer.has_value,
        picture=A.shape[1] > CACHED,
        # Under `vmap`, an active set would be solved in every one of its sizes. And members with
        # their own sample weights share no products.
        in_turn=by_sets or (serial and bool(owned(given.samples))),
        path=path,
        shares=shares,
        chunk=chunk,
        tail=tail,
        rare_chunk=rare_chunk,
        simple_code=cpu and max(lengths) <= SHORT,
    )


def _factorisation(problem: Problem, method: Method, cpu: bool) -> str:
    """With Ax = b, the penalty is no part of the y-step. So one Cholesky factor serves them all."""
    A, allowed = problem.A, method.factorize if isinstance(method, Accelerated) else True
    chosen = choose_factorisation(problem, allowed)
    equations = isinstance(problem.fidelity, Exact) and not problem.analyses
    suits = equations and A.shape[0] <= A.shape[1] and not A.factorized
    return "cholesky" if chosen == "svd" and suits and not cpu else chosen


def _first_stage(
    batch: Batch, problem: Problem, factorisation: str, cpu: bool, serial: bool
) -> tuple[FirstStage | None, int]:
    """Return any solver to try before the iteration, and the number of values on the path."""
    task, given, (of_groups, of_members) = batch.task, batch.task.problem, batch.axes()
    members, path = batch.count(of_members), 1 if batch.path is None else batch.shape[batch.path]
    # While an accelerator has room, all the values of a path take no longer than the hardest.
    room = not cpu and members * sum(problem.A.shape) <= FULL_DEVICE
    path = 1 if room else path
    allowed = type(task.method) is Accelerated and task.method.finish and task.rule == "gap"
    if not allowed or 0 in batch.shape:
        return None, path
    if (room or not (cpu or factorisation == "svd")) and (steps := _descent(problem, members)):
        return steps, 1
    add_up = serial and owned((given.A, given.samples)) and min(problem.A.shape) >= LEAST_SIDE
    matrices = batch.count(of_groups) if add_up else 1

    # For working sets, one b with several parameters is a path too, unless each has its own start.
    one_b = all(b.lead[axis] == 1 for b in owned(given.b) for axis in of_members)
    several = any(own.lead[axis] > 1 for own in owned(given.fidelity) for axis in of_members)
    values = members if one_b and several and task.start is None and not room else path
    if sets := _working_sets(problem, matrices, members // values, values, serial):
        return sets, values
    exactly = serial and path == 1 and task.method.factorize
    return _exact_solve(problem, matrices, members) if exactly else None, path


def _has_columns(problem: Problem) -> bool:
    """Tell whether the problem can be restricted to some of its columns."""
    A, h = problem.A, problem.regularizer
    return not problem.analyses and h.restrictable and A.trusted and A.column_set() is not None


def _descent(problem: Problem, count: int) -> FirstStage | None:
    """It suits lassos on an accelerator. `count` of them share A. A narrow table is polished."""
    A, (m, n) = problem.A, problem.A.shape
    large = min(m, n) > LEAST_SIDE and m * n > (DESCENT_ENTRIES if m < n else LARGE)
    huge = count == 1 and sum(leaf.size for leaf in jax.tree.leaves(A)) > SETS_ENTRIES
    if huge or not (large and isinstance(problem.fidelity, Squares) and _has_columns(problem)):
        return None
    # An eigendecomposition takes as long as half a step for each row, unless the steps are long.
    factorising = min(m, n) / 2 / (1 + 2 * count * (m + n) / FULL_DEVICE)
    least, most = DESCENT_RANGE
    return FirstStage(DESCENT, A.in_shape[:1], min(least + factorising, most))


def _working_sets(
    problem: Problem, matrices: int, count: int, values: int, serial: bool
) -> FirstStage | None:
    """They suit a large lasso or `Ball`. `count` problems share A, each at so many `values`."""
    F, m, n = problem.fidelity, problem.A.out_shape[0], problem.A.in_shape[0]
    ridge = problem.regularizer.curvature is not None
    suits = isinstance(F, Squares) or (isinstance(F, Ball) and not ridge)
    pays = count == 1 or (serial and (min(m, n) >= LEAST_SIDE * count or n >= BATCH_COLUMNS))
    if not (suits and pays and matrices * m * n > LARGE and _has_columns(problem)):
        return None
    largest = min(max(SET_COLUMNS * m, CHEAP_SHARE * n), n / 2)
    sizes = sorted({math.ceil(share * largest) for share in SET_SHARES} | {n})
    factorising = min(m, n) / 2 / count  # In products with A, which cost 2mn operations each.
    budget = SETS_BUDGET * (factorising + HARD_CALLS) + HARD_CALLS * (values - 1)
    return FirstStage(WORKING_SETS, tuple(sizes), budget)


def _exact_solve(problem: Problem, matrices: int, count: int) -> FirstStage | None:
    """It suits a batch of real lassos or basis pursuits on a dense matrix."""
    A, h, (m, n) = problem.A, problem.regularizer, problem.A.shape
    linear = h.separable and h.curvature is None and isinstance(problem.fidelity, Squares | Exact)
    dense = A.stored and svd.affordable(m, n) and not jnp.iscomplexobj(problem.b)
    large = m * n >= LEAST_SIDE**2 and matrices * count * m * n > EXACT_ENTRIES
    pays = problem.b.dtype == np.float64 or count * NARROW_SIDE <= min(m, n)
    if not (linear and dense and large and pays and _has_columns(problem)):
        return None
    sizes = sorted({math.ceil(share * min(m, n)) for share in SUPPORT_SHARES})
    # A*A pays if the members' own Gram matrices, at the second of those sizes, would be as large.
    gram = n**2 <= min(max(count * (SUPPORT_SHARES[1] * min(m, n)) ** 2, m * n), MAX_ENTRIES)
    return FirstStage(EXACT_SOLVE, tuple(sizes), 2 * HARD_CALLS, gram)  # Its products are 32-bit.


def _support(problem: Problem, factorisation: str, members: int) -> int:
    """A polish suits a real table with a smooth fidelity."""
    A, (m, n) = problem.A, problem.A.shape
    table = A.trusted and (A.stored or (factorisation in COPIES and A.squared() is not None))
    smooth = problem.fidelity.smooth and not (problem.analyses or jnp.iscomplexobj(problem.b))
    known = is_possible(problem)
    most = round((POLISH_WORK / max(members, 1)) ** (1 / 3))
    if not (table and smooth and known):
        return 0
    if m > n:
        return n if n <= max(most, LEAST_SIDE) else 0
    # A support that fills most of a wide matrix costs more to solve on than the iteration takes.
    return min(n, 2 * m, most // 2) if m <= most else 0


def _newton(problem: Problem, factorisation: str, may_copy: bool) -> Newton | None:
    """Use a dense copy if that is small enough. Else use products, if the step is linearised."""
    A, (m, n) = problem.A, problem.A.shape
    parts = 2 if jnp.iscomplexobj(problem.b) else 1
    unknowns = parts * (m if on_dual(problem) else n)
    length = parts * (m + n + sum(W.shape[0] for W, _ in problem.analyses))
    fits = unknowns <= svd.MAX_SHORT_SIDE and unknowns * length <= MAX_ENTRIES
    # A matrix-free operator is copied only if it is small.
    if may_copy and fits and (is_small(A) or not copy_calls(A)):
        # Both are operations at the speed of a matrix product, as measured on a CPU.
        newton = unknowns * length * (2 * unknowns + 100) + unknowns**3 + 1e6
        step = 16 * parts**2 * m * n * (A.stored or factorisation in COPIES) + 300 * length + 1e5
        return Newton(True, newton / step)
    suits = factorisation == "none" and not problem.analyses and min(m, n) <= SHORT
    return Newton(False, STEP_COST) if suits else None


def _chunks(problem: Problem, count: int, cpu: bool, after: Newton | None) -> tuple[int, int, int]:
    """The members in a chunk, those that are left to step alone, and those in a rarer stage."""
    m, n = problem.A.shape
    if not cpu:
        chunks = math.ceil(count / max(FULL_DEVICE // (m + n), 1))
        chunk = count and math.ceil(count / chunks)
        copies = min(m, n) * (m + n) if after is not None and after.copies else 1
        return chunk, 0, min(chunk, max(MAX_ENTRIES // copies, 1))
    chunk = min(max(CACHED // (m + n), DENSE_CHUNK if problem.A.stored else 1), count)
    return chunk, max(1, int(TAIL_SHARE * min(chunk, DENSE_CHUNK))), 1
