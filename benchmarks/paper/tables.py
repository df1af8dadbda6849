"""Tables 1 to 3: the work that each solver does, and the error that it leaves."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import admjax
from admjax.problem.fidelity import Fidelity
from benchmarks import hadamard
from benchmarks.hadamard import CELLS, Instance
from benchmarks.paper import peers, published
from benchmarks.paper.report import Cell, Settings, markdown, progress
from benchmarks.paper.setting import (
    METHODS,
    MU,
    NOISY_TOL,
    SIGMA,
    hadamard_operator,
    ideal_ball,
    relative_error,
)

RUNS = 50
SOLVERS = (*METHODS, "SPGL1", "FISTA")


@dataclass(frozen=True)
class Table:
    """One of the paper's tables. `count` names the field of a `Solution` that it reports."""

    title: str
    published: dict[str, list[tuple[float, float]]]
    solvers: tuple[str, ...]
    fidelity: Callable[[Instance], Fidelity]
    count: str = "operator_calls"
    sigma: float = SIGMA
    tol: float = NOISY_TOL


TABLES = (
    Table(
        "Table 1", published.LASSO, (*METHODS, "FISTA"), lambda _: admjax.Squares(MU), "iterations"
    ),
    Table("Table 2", published.BPDN, (*METHODS, "SPGL1"), ideal_ball),
    Table(
        "Table 3",
        published.BASIS_PURSUIT,
        ("DADM", "Accelerated", "SPGL1"),
        lambda _: admjax.Exact(),
        sigma=0.0,
        tol=1e-6,
    ),
)


def run(settings: Settings) -> str:
    reports = []
    for table in TABLES:
        cells = settings.cells(CELLS[: len(table.published["DADM"])])
        reports.append(_report(table, cells, _measure(table, cells, settings)))
    return "\n\n".join(reports)


def _solve(
    table: Table, instance: Instance, names: list[str]
) -> Iterator[tuple[str, int, np.ndarray]]:
    """Yield each solver's name, count and answer."""
    model = hadamard_operator(instance), instance.b, admjax.L1(), table.fidelity(instance)

    @functools.cache
    def solution(name: str) -> admjax.Solution:
        return admjax.solve(*model, method=METHODS[name](), stop="change", tol=table.tol)

    for name in names:
        if name == "SPGL1":
            yield name, *peers.run_spgl1(instance)
        elif name == "FISTA":
            # FISTA's first steps are about as short as RelChg's tolerance, so it gets another goal.
            yield name, *peers.run_fista(instance, MU, float(solution("DADM").objective))
        else:
            yield name, int(getattr(solution(name), table.count)), np.asarray(solution(name).x)


def _measure(table: Table, cells: Sequence[Cell], settings: Settings) -> dict[str, np.ndarray]:
    """Return each solver's mean count and error, with a row for each cell."""
    names, results = [name for name in table.solvers if name in settings.solvers], defaultdict(list)
    for (m, k), seed in progress(table.title, cells, range(settings.runs(RUNS))):
        instance = hadamard.problem(m, k, table.sigma, seed)
        for name, count, x in _solve(table, instance, names):
            results[name].append((count, relative_error(x, instance.x)))
    shape = len(cells), -1, 2
    return {name: np.reshape(rows, shape).mean(axis=1) for name, rows in results.items()}


def _report(table: Table, cells: Sequence[Cell], measured: dict[str, np.ndarray]) -> str:
    paper = {name: np.array(row[: len(cells)]) for name, row in table.published.items()}
    rows = [
        [f"{name}, {source}", *(f"{count:.1f} / {error:.2e}" for count, error in figures[name])]
        for name in dict.fromkeys([*table.solvers, *paper])
        for source, figures in (("paper", paper), ("measured", measured))
        if name in figures
    ]
    header = ["m/n, k/m", *(f"{m}, {k}" for m, k in cells)]
    title = f"{table.title}: {table.count.replace('_', ' ')} / relative error."
    ratios = [
        _ratios(name, measured[name] / paper[name])
        for name in METHODS
        if name in paper and name in measured
    ]
    return "\n\n".join([title, markdown(header, rows), *ratios])


def _ratios(name: str, ratios: np.ndarray) -> str:
    ratios = ratios[: published.RECOVERED]
    low, high = ratios.min(axis=0), ratios.max(axis=0)
    return (
        f"{name} over the paper's, in the first {len(ratios)} cells: "
        f"counts {low[0]:.2f}–{high[0]:.2f}, errors {low[1]:.2f}–{high[1]:.2f}."
    )
