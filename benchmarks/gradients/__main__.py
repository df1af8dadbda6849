"""Measure derivatives: `python -m benchmarks.gradients [part ...]`, on an idle machine."""

import argparse
import importlib

import jax

PARTS = "costs", "race", "sweep"


def main() -> None:
    """Print a table for each part."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default, all of: {', '.join(PARTS)}")
    names = parser.parse_args().parts or PARTS
    if unknown := set(names) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}")
    jax.config.update("jax_enable_x64", True)
    for name in names:  # Only the race needs the peers installed.
        importlib.import_module(f"benchmarks.gradients.{name}").main()


if __name__ == "__main__":
    main()
