"""Fit only DADM's β and γ, so that the result is still a method that converges."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admjax._inputs import as_count
from admjax._numerics import magnitude
from admjax._precision import promoting
from admjax._pytree import pytree, static
from admjax.learned import examples, optimizers
from admjax.learned.descent import minimize
from admjax.learned.loss import nmse_db
from admjax.learned.parameters import LEARNING_RATE, Params
from admjax.methods.paper.dadm import DADM
from admjax.operators import Operator, as_operator
from admjax.problem.fidelities.exact import Exact
from admjax.problem.fidelity import Fidelity
from admjax.problem.regularizer import Regularizer
from admjax.problem.regularizers.l1 import L1
from admjax.solver.unroll import unroll

# The paper's γ, just below the bound (1 + √5)/2, even after rounding to 32 bits.
MAX_GAMMA = 1.618
# γ starts at 88% of that, where the sigmoid still has some slope.
FIRST_LOGIT = 2.0
# Within this, neither the exponential nor the sigmoid rounds to zero, whatever the optimizer does.
MAX_EXPONENT = 15.0


@promoting
def tune_dadm(
    A: Any,
    b_train: Any,
    x_train: Any = None,
    steps: int = 200,
    *,
    key: Array,
    regularizer: Regularizer | None = None,
    fidelity: Fidelity | None = None,
    num_iterations: int = 50,
    optimizer: Any = None,
    batch_size: int = 32,
    progress: bool = True,
) -> tuple[DADM, Array]:
    """Return a `DADM` tuned to these examples, for any solver's `method=`, and the losses.

    The loss is the NMSE in dB, averaged over the first `num_iterations` iterates. β stays positive
    and γ below (1 + √5)/2. β has the units of x, so the method suits data of this scale.

    The model is basis pursuit, unless `regularizer` or `fidelity` say otherwise. The remaining
    arguments are those of `fit`.

    >>> rng = np.random.default_rng(0)
    >>> A = ops.partial_wht(32, rng.permutation(32)[:16])
    >>> x = rng.normal(size=(32, 32)) * (rng.random((32, 32)) < 0.1)
    >>> method, losses = admjax.learned.tune_dadm(
    ...     A, A @ x, x, steps=60, key=jax.random.key(0), progress=False
    ... )
    >>> print(type(method).__name__, 0 < method.gamma <= 1.618, losses[-1] < losses[0])
    DADM True True
    """
    steps, num_iterations = as_count("steps", steps), as_count("num_iterations", num_iterations)
    A = as_operator(A)
    model = L1() if regularizer is None else regularizer, Exact() if fidelity is None else fidelity
    problem, batches = examples.read(
        A, b_train, x_train, model, batch_size=batch_size, steps=steps, key=key
    )
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(problem.fidelity)):
        raise ValueError("`fidelity` must have one value of its parameter for all the examples.")

    first = next(batches)
    size = jnp.mean(magnitude(first[0]))
    objective = Objective(A, *model, jnp.where(size > 0, size, 1), num_iterations)
    params = {"log_beta": jnp.zeros_like(size), "logit_gamma": jnp.full_like(size, FIRST_LOGIT)}
    optimizer = optimizers.default(LEARNING_RATE, steps) if optimizer is None else optimizer
    data = itertools.chain([first], batches)
    params, losses = minimize(
        objective, params, data, steps, key=key, optimizer=optimizer, progress=progress
    )
    return objective.method(params), losses


@pytree
class Objective:
    """The error of DADM's first iterates. `unit` is the paper's β, from which tuning starts."""

    A: Operator
    regularizer: Regularizer
    fidelity: Fidelity
    unit: Array
    num_iterations: int = static()

    def method(self, params: Params) -> DADM:
        """Map any two real numbers into the range where DADM converges."""
        held = {name: jnp.clip(v, -MAX_EXPONENT, MAX_EXPONENT) for name, v in params.items()}
        beta = self.unit * jnp.exp(held["log_beta"])
        return DADM(beta, MAX_GAMMA * jax.nn.sigmoid(held["logit_gamma"]))

    def __call__(self, params: Params, batch: examples.Batch) -> Array:
        (b, x), method = batch, self.method(params)
        xs = unroll(self.A, b, self.regularizer, self.fidelity, method, self.num_iterations)
        return jnp.mean(nmse_db(xs, x))
