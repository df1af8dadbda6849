"""Measure derivatives: `python -m benchmarks.gradients [part ...]`, on an idle machine."""

import importlib

import jax

from benchmarks.timing import chosen

PARTS = "costs", "race", "sweep"


def main() -> None:
    """Print a table for each part."""
    names = chosen(__doc__, PARTS)
    jax.config.update("jax_enable_x64", True)
    for name in names:  # Only the race needs the peers installed.
        importlib.import_module(f"benchmarks.gradients.{name}").main()


if __name__ == "__main__":
    main()
