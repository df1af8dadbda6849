"""Race on pictures: `python -m benchmarks.imaging [race ...] [--bits 32] [--data PATH]`.

Each peer has its best step, and gets the fewest iterations that bring the objective within the
accuracy of the optimum. "certified" is admjax's time to reach that accuracy and prove it, with no
knowledge of the optimum. The race "mri" needs a scan: see `benchmarks.imaging.mri`.
"""

import argparse
import functools
from pathlib import Path

import jax

from benchmarks.imaging import mri, tomography, total_variation
from benchmarks.race import HEADER, rows
from benchmarks.timing import table

RACES = {
    "denoising": total_variation.denoising,
    "colour": functools.partial(total_variation.denoising, colour=True),
    "deblurring": total_variation.deblurring,
    "tomography": functools.partial(tomography.sparse_views, "noisy"),
    "clean-tomography": functools.partial(tomography.sparse_views, "clean"),
}


def main() -> None:
    """Print a table, with a row for each race and accuracy."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", help=f"any of {', '.join(RACES)}, mri; by default all")
    parser.add_argument("--bits", type=int, choices=[32, 64], default=64, help="for every solver")
    parser.add_argument("--data", type=Path, help="the k-space, or its folder")
    parser.add_argument(
        "--step-factor", type=float, default=1.0, help="scale the peers' steps, to check the tuning"
    )
    args = parser.parse_args()
    races = RACES | ({"mri": functools.partial(mri.wavelet_race, args.data)} if args.data else {})
    if unknown := set(args.races) - set(races):
        parser.error(f"there is no race {min(unknown)}: choose from {', '.join(races)}")
    jax.config.update("jax_enable_x64", True)
    built = ((name, races[name](f"float{args.bits}")) for name in args.races or races)
    table(HEADER, (row for name, race in built for row in rows(name, race, args.step_factor)))


if __name__ == "__main__":
    main()
