"""Sparse recovery in JAX, by the alternating direction method of Yang and Zhang."""

from admjax import _pytree, learned, operators, transforms
from admjax.methods import base as _methods
from admjax.methods.accelerated.method import Accelerated
from admjax.methods.admm import ADMM
from admjax.methods.paper.dadm import DADM
from admjax.methods.paper.padm import PADM
from admjax.models import basis_pursuit, bpdn, l1l1, lasso, lasso_path, solve
from admjax.problem import functions as _functions
from admjax.problem import sums as _sums  # noqa: F401  It gives regularizers their arithmetic.
from admjax.problem.box import Box
from admjax.problem.denoiser import Denoiser
from admjax.problem.fidelities import Absolute, Ball, Exact, Squares
from admjax.problem.groups import GroupL2
from admjax.problem.l1 import L1
from admjax.problem.model import Problem
from admjax.problem.nuclear import Nuclear
from admjax.problem.regularizer import Regularizer
from admjax.problem.total_variation import TV
from admjax.solver.solution import ConvergenceWarning, Solution, Status
from admjax.solver.unroll import unroll

__version__ = "0.1.0"

_pytree.register_for_export(Solution, operators.Operator, _functions.Convex, _methods.Method)

__all__ = [
    "ADMM",
    "DADM",
    "L1",
    "PADM",
    "TV",
    "Absolute",
    "Accelerated",
    "Ball",
    "Box",
    "ConvergenceWarning",
    "Denoiser",
    "Exact",
    "GroupL2",
    "Nuclear",
    "Problem",
    "Regularizer",
    "Solution",
    "Squares",
    "Status",
    "basis_pursuit",
    "bpdn",
    "l1l1",
    "lasso",
    "lasso_path",
    "learned",
    "operators",
    "solve",
    "transforms",
    "unroll",
]
