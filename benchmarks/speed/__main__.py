"""Race admjax against its peers: `python -m benchmarks.speed [race ...]`, on an idle machine."""

import os
import platform
from importlib.metadata import version

import jax

from benchmarks.speed import costs, dense, growth, pursuit
from benchmarks.timing import chosen

RACES = {
    "growth": growth.main,  # First, since its processes inherit this one's peak of memory.
    "hadamard": pursuit.main,
    "batch": dense.batch,
    "pursuit-batch": dense.pursuit_batch,
    "single": dense.single,
    "path": dense.path,
    "iteration": costs.iteration,
    "transforms": costs.transforms,
    "stragglers": costs.stragglers,
}
PACKAGES = "jax", "scipy", "numba", "spgl1", "scikit-learn", "celer", "skglm"


def main() -> None:
    """Print a table for each race."""
    names = chosen(__doc__, RACES)
    jax.config.update("jax_enable_x64", True)
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX on {jax.devices()[0].device_kind}")
    print(", ".join(f"{package} {version(package)}" for package in PACKAGES))
    for name in names:
        print(f"\n## {name}", flush=True)
        RACES[name]()


if __name__ == "__main__":
    main()
