"""ADM as a neural network: a few layers, with their parameters fitted to examples."""

from admjax.learned.descent import minimize
from admjax.learned.filters import filter_denoiser
from admjax.learned.loss import nmse_db
from admjax.learned.network import apply
from admjax.learned.parameters import init
from admjax.learned.training import fit
from admjax.learned.tuning import tune_dadm

__all__ = ["apply", "filter_denoiser", "fit", "init", "minimize", "nmse_db", "tune_dadm"]
