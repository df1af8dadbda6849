"""Fit the network's parameters to examples."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from admjax._inputs import as_count
from admjax._precision import promoting
from admjax._pytree import pytree, static
from admjax.learned import examples, network, optimizers, parameters
from admjax.learned.descent import minimize
from admjax.learned.loss import Loss, as_shares, nmse_db, over_layers
from admjax.learned.parameters import LEARNING_RATE, Params
from admjax.problem.fidelities.exact import Exact
from admjax.problem.regularizers.l1 import L1

# Layer-by-layer training reaches full depth after this share of the steps, and then fine-tunes.
GROWING_SHARE = 0.5


@promoting
def fit(
    params: Params,
    A: Any,
    b_train: Any,
    x_train: Any = None,
    steps: int = 1000,
    *,
    key: Array,
    optimizer: Any = None,
    batch_size: int = 32,
    loss: Loss = nmse_db,
    layer_weights: Any = None,
    layerwise: bool = False,
    shrinkage: network.Shrinkage | None = None,
    real: bool = False,
    progress: bool = True,
) -> tuple[Params, Array]:
    """Train the network. Return its new parameters, and the loss at each step.

    Args:
        params: From `init`, or from an earlier `fit`.
        A: A matrix or an operator. A dense one is factorised once.
        b_train: Measurements, with the examples along the leading axis. Or a function that takes a
            key and returns a batch (b, x), which is called once a step, outside `jit`.
        x_train: The true signals, if `b_train` is an array.
        steps: The number of updates.
        key: Chooses the batches. The same key gives the same result.
        optimizer: Any of optax's. The default is Adam, with clipping and a cosine decay.
        batch_size: How many examples a step draws from the arrays.
        loss: `loss(estimate, x)` returns one number, for one layer's output on a batch.
        layer_weights: The weight of each layer's loss in the mean. The default is 1, 2, 3, …
        layerwise: Spend the first half of the steps on the loss of layer 1, then of layer 2, and so
            on. Each stage trains that layer and those before it.
        shrinkage: As for `apply`.
        real: As for `apply`.
        progress: Whether to show a progress bar.

    >>> rng = np.random.default_rng(0)
    >>> A = rng.normal(size=(16, 32))
    >>> x = rng.normal(size=(200, 32)) * (rng.random((200, 32)) < 0.1)
    >>> params = admjax.learned.init(A, num_layers=4)
    >>> trained, losses = admjax.learned.fit(
    ...     params, A, x @ A.T, x, steps=40, key=jax.random.key(0), progress=False
    ... )
    >>> error = lambda p: admjax.learned.nmse_db(admjax.learned.apply(p, A, x @ A.T)[-1], x)
    >>> print(losses.shape, error(trained) < error(params))
    (40,) True
    """
    steps = as_count("steps", steps)
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of (estimate, x), but is {loss!r}.")
    problem, batches = examples.read(
        A, b_train, x_train, (L1(real=real), Exact()), batch_size=batch_size, steps=steps, key=key
    )
    params = network.read(params, problem, shrinkage)
    shares = as_shares(layer_weights, parameters.depth(params)).astype(problem.b.real.dtype)
    stages = zip(batches, _schedule(shares, steps, layerwise), strict=True)
    objective = Objective(network.build(problem, shrinkage, parameters.is_adaptive(params)), loss)
    optimizer = optimizers.default(LEARNING_RATE, steps) if optimizer is None else optimizer
    return minimize(
        objective, params, stages, steps, key=key, optimizer=optimizer, progress=progress
    )


@pytree
class Objective:
    """The loss over the layers. Their shares are data, so a new stage does not recompile."""

    network: network.Layers
    loss: Loss = static()

    def __call__(self, params: Params, stage: tuple[examples.Batch, Array]) -> Array:
        (b, x), shares = stage
        return over_layers(self.loss, network.run(self.network, params, b), x, shares)


def _schedule(shares: np.ndarray, steps: int, layerwise: bool) -> Iterator[np.ndarray]:
    """The shares of the layers in the loss, at each step."""
    growing = int(GROWING_SHARE * steps) if layerwise else 0
    alone = np.eye(len(shares), dtype=shares.dtype)
    for step in range(steps):
        yield alone[step * len(shares) // growing] if step < growing else shares
