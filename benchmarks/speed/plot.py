"""Every row of every race, in one picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

# For each race, the peer's time over admjax's in each of its rows.
Ratios = dict[str, list[float]]
PLOT = Path("benchmarks/results/races.png")


def draw(ratios: Ratios) -> None:
    """Draw a dot for each row, in red where admjax loses."""
    figure = Figure(figsize=(8, 1.3 + 0.28 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    lines = np.repeat(np.arange(len(ratios)), [len(row) for row in ratios.values()])
    values = np.concatenate(list(ratios.values()))
    wins = values >= 1
    axes.scatter(values[~wins], lines[~wins], c="tab:red", alpha=0.7, label="the peer is faster")
    axes.axvline(1, color="black", linewidth=1, label="equal times")
    axes.scatter(values[wins], lines[wins], c="tab:blue", alpha=0.7, label="admjax is faster")
    figure.legend(loc="outside upper right", ncols=3)
    axes.set_yticks(range(len(ratios)), list(ratios))
    axes.set(xscale="log", xlabel="the peer's time over admjax's", ylim=(len(ratios) - 0.5, -0.5))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.grid(axis="y", alpha=0.3)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)
    print(f"\nSaved {PLOT}")
