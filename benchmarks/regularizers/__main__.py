"""Race the nuclear norm and joint sparsity against PyProximal and spgl1.

Run it as `python -m benchmarks.regularizers [race ...]`. All solvers work in 64-bit, and get the
fewest iterations that bring the objective within the accuracy of the optimum. "certified" is
admjax's time to reach that accuracy and prove it, with no knowledge of the optimum.
"""

import argparse
from collections.abc import Callable

import jax

from benchmarks.race import HEADER, Race, rows
from benchmarks.regularizers import joint_sparsity, low_rank
from benchmarks.timing import table

RACES: dict[str, Callable[[], Race]] = {
    "robust-pca": low_rank.robust_pca,
    "joint-exact": lambda: joint_sparsity.partial_dct(noisy=False),
    "joint-noisy": lambda: joint_sparsity.partial_dct(noisy=True),
    "joint-dense": joint_sparsity.dense,
}


def main() -> None:
    """Print a table, with a row for each race and accuracy."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", help=f"any of {', '.join(RACES)}; by default all")
    parser.add_argument(
        "--step-factor", type=float, default=1.0, help="scale the peers' steps, to check the tuning"
    )
    args = parser.parse_args()
    if unknown := set(args.races) - set(RACES):
        parser.error(f"no race is called {min(unknown)}: choose from {', '.join(RACES)}")
    jax.config.update("jax_enable_x64", True)
    names = args.races or RACES
    table(HEADER, (row for name in names for row in rows(name, RACES[name](), args.step_factor)))


if __name__ == "__main__":
    main()
