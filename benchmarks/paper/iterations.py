"""Sections 4.3 and 4.4: the error, and the objective or the misfit, iteration by iteration."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admjax
from admjax.operators import Operator
from benchmarks import hadamard
from benchmarks.paper import peers
from benchmarks.paper.report import Cell, Settings, panels, progress
from benchmarks.paper.setting import (
    METHODS,
    SIGMA,
    hadamard_operator,
    ideal_ball,
    relative_error,
)

RUNS = 10
STEPS = 300
CELLS = ((0.3, 0.1), (0.2, 0.2))
# Each model's mu. None is BPδ.
MODELS = {"QPμ, μ = 1e-3": 1e-3, "QPμ, μ = 1e-4": 1e-4, "BPδ": None}


def run(settings: Settings) -> str:
    return "\n\n".join(_plot(cell, settings) for cell in settings.cells(CELLS))


def _plot(cell: Cell, settings: Settings) -> str:
    title, runs = "m/n = {}, k/m = {}".format(*cell), settings.runs(RUNS)
    curves: dict[str, dict[str, list[Array]]] = {model: defaultdict(list) for model in MODELS}
    for model, seed in progress(title, MODELS, range(runs)):
        instance, mu = hadamard.problem(*cell, SIGMA, seed), MODELS[model]
        A = hadamard_operator(instance)
        for name, xs in _iterates(A, instance, mu):
            curves[model][name].append(_measure(A, instance.b, mu, xs, instance.x))

    figure, axes = panels(2, len(MODELS), sharex=True)
    for column, (model, mu) in zip(axes.T, MODELS.items(), strict=True):
        for name, each in curves[model].items():
            for axis, curve in zip(column, np.mean(each, axis=0), strict=True):
                axis.loglog(np.arange(1, STEPS + 1), curve, label=name, linewidth=1)
        column[0].set_title(model, fontsize="medium")
        column[0].set_ylabel("relative error")
        column[1].set(xlabel="iteration", ylabel="‖Ax − b‖" if mu is None else "objective")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle(f"{title}, mean of {runs}", fontsize="medium")
    return settings.save(figure, "iterations_{}_{}".format(*cell))


def _iterates(
    A: Operator, instance: hadamard.Instance, mu: float | None
) -> Iterator[tuple[str, Array | np.ndarray]]:
    fidelity = ideal_ball(instance) if mu is None else admjax.Squares(mu)
    for name, method in METHODS.items():
        yield name, admjax.unroll(A, instance.b, admjax.L1(), fidelity, method(), STEPS)
    if mu is not None:
        for name, momentum in (("FISTA", True), ("IST", False)):
            yield (
                name,
                np.array(list(itertools.islice(peers.thresholding(instance, mu, momentum), STEPS))),
            )


@jax.jit
def _measure(A: Operator, b: Array, mu: float | None, xs: Array, truth: Array) -> Array:
    def one(x: Array) -> Array:
        misfit = jnp.linalg.norm(A @ x - b)
        fit = misfit if mu is None else jnp.abs(x).sum() + misfit**2 / (2 * mu)
        return jnp.stack([relative_error(x, truth), fit])

    return jax.lax.map(one, xs).T
