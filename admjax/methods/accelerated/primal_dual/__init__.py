"""ADM on h(x) + Σ fᵢ(Kᵢx), with a penalty ρᵢ and a dual variable λᵢ for each term.

With an exact `metric` M this is the classical method. With a scalar one it is PADM, or PDHG.
It offers the same functions as `douglas_rachford`.
"""

from admjax.methods.accelerated.primal_dual.answer import costs, point, signal
from admjax.methods.accelerated.primal_dual.balance import REBALANCED, rebalance, steer
from admjax.methods.accelerated.primal_dual.iteration import step, sweep
from admjax.methods.accelerated.primal_dual.start import init, resume, with_step
from admjax.methods.accelerated.primal_dual.state import penalties, weights

__all__ = [
    "REBALANCED",
    "costs",
    "init",
    "penalties",
    "point",
    "rebalance",
    "resume",
    "signal",
    "steer",
    "step",
    "sweep",
    "weights",
    "with_step",
]
