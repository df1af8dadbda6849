"""Polish the best point before it is certified."""

import jax.numpy as jnp

from admjax._pytree import select
from admjax.methods.active_set.polish import solve
from admjax.problem.fidelity import allows_all
from admjax.problem.model import Start
from admjax.solver.batch import Task
from admjax.solver.run import ITERATE, RUNNING, VERIFY, Run
from admjax.solver.stages.iterate import INFORMATIVE


def polish(size: int, task: Task, run: Run) -> Run:
    """Solve on an active set of up to `size` entries. If it holds, that answer has an error of 0.

    If not, a run that came only in the hope of it goes back to the iteration.
    """
    problem, goal = run.iterated(task.problem), jnp.minimum(run.goal, task.tol)
    wanted = (run.stage == VERIFY) & (run.status == RUNNING) & (run.iterations < task.max_iter)
    x, r, holds, calls = solve(problem, run.best, size, run.reach, run.outlying, wanted)
    early = wanted & ~holds & (goal <= run.error) & (run.error < run.goal)

    # While the gap says nothing, a lower cost is progress even if the active set is not yet right.
    F = problem.fidelity
    cost = problem.regularizer.value(x) + F.value(r)
    lower = wanted & (run.error > INFORMATIVE) & (cost < run.objective) & allows_all(F)
    best, cost = select(holds | lower, (Start(x, F.slope(r)), cost), (run.best, run.objective))
    return run.update(
        best=best,
        objective=cost,
        error=jnp.where(holds, 0, run.error),
        # Should the certificate refuse it, the next try waits for a better point.
        goal=jnp.where(holds & (run.error < goal), run.error / 2, goal),
        calls=run.calls + calls,
        stage=jnp.where(early, ITERATE, run.stage),
    )
