"""Sparse recovery in JAX, by the alternating direction method of Yang and Zhang."""

from admjax import _pytree, learned, operators, transforms
from admjax.methods.accelerated.method import Accelerated
from admjax.methods.admm import ADMM
from admjax.methods.base import Costs, Method
from admjax.methods.paper.dadm import DADM
from admjax.methods.paper.padm import PADM
from admjax.models import basis_pursuit, bpdn, l1l1, lasso, lasso_path, solve
from admjax.problem import functions as _functions
from admjax.problem.fidelities.absolute import Absolute
from admjax.problem.fidelities.ball import Ball
from admjax.problem.fidelities.exact import Exact
from admjax.problem.fidelities.huber import Huber
from admjax.problem.fidelities.squares import Squares
from admjax.problem.fidelity import Fidelity
from admjax.problem.model import Point, Problem
from admjax.problem.regularizer import Cone, Regularizer
from admjax.problem.regularizers.box import Box
from admjax.problem.regularizers.denoiser import Denoiser
from admjax.problem.regularizers.groups import GroupL2
from admjax.problem.regularizers.l1 import L1
from admjax.problem.regularizers.nuclear import Nuclear
from admjax.problem.regularizers.ridge import Ridge
from admjax.problem.regularizers.total_variation import TV
from admjax.selection.cross_validation import CrossValidation, lasso_cv
from admjax.selection.grid import mu_grid
from admjax.selection.refit import refit
from admjax.selection.reweighted import reweighted_l1
from admjax.solver.history import History
from admjax.solver.solution import ConvergenceWarning, Solution, Status
from admjax.solver.unroll import unroll

__version__ = "0.1.0"

_pytree.register_for_export(
    Solution, History, CrossValidation, operators.Operator, _functions.Convex, Method
)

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
    "Cone",
    "ConvergenceWarning",
    "Costs",
    "CrossValidation",
    "Denoiser",
    "Exact",
    "Fidelity",
    "GroupL2",
    "History",
    "Huber",
    "Method",
    "Nuclear",
    "Point",
    "Problem",
    "Regularizer",
    "Ridge",
    "Solution",
    "Squares",
    "Status",
    "basis_pursuit",
    "bpdn",
    "l1l1",
    "lasso",
    "lasso_cv",
    "lasso_path",
    "learned",
    "mu_grid",
    "operators",
    "refit",
    "reweighted_l1",
    "solve",
    "transforms",
    "unroll",
]
