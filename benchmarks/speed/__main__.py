"""Race admjax against its peers: `python -m benchmarks.speed [race ...]`, on an idle machine."""

import os
import platform
from importlib.metadata import version

import jax

from benchmarks.speed import batches, costs, cross_validation, growth, large, plot, pursuit
from benchmarks.timing import chosen

RACES = {
    "growth": growth.main,  # First, since its processes inherit this one's peak of memory.
    "hadamard": pursuit.main,
    "batch": batches.lassos,
    "pursuit-batch": batches.pursuits,
    "single": large.single,
    "sparse": large.sparse,
    "path": large.path,
    "groups": large.groups,
    "cv": cross_validation.main,
    "call": costs.call,
    "iteration": costs.iteration,
    "transforms": costs.transforms,
    "stragglers": costs.stragglers,
}
PACKAGES = "jax", "scipy", "numba", "spgl1", "scikit-learn", "celer", "skglm"


def main() -> None:
    """Print a table for each race, and plot the ratios."""
    names = chosen(__doc__, RACES)
    jax.config.update("jax_enable_x64", True)
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX on {jax.devices()[0].device_kind}")
    print(", ".join(f"{package} {version(package)}" for package in PACKAGES))
    ratios: plot.Ratios = {}
    for name in names:
        print(f"\n## {name}", flush=True)
        ratios |= RACES[name]() or {}
    if ratios:
        plot.draw(ratios)


if __name__ == "__main__":
    main()
