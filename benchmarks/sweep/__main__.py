"""Hold `converged` and `gap` to an independent solver: `python -m benchmarks.sweep`.

It exits with 1 if any claim is false.
"""

import argparse
import collections
import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from tqdm import tqdm

from admjax import Status
from benchmarks.sweep.check import KINDS, TOL, Result, check_all
from benchmarks.timing import table

HEADER = "problems", "cut short", "the rest converged", "others", "false", "wrong x", "no reference"


def _summary(results: list[Result]) -> tuple[object, ...]:
    whole = [result for result in results if not result.cut]
    counts = collections.Counter(result.status.description for result in whole)
    share = counts.pop("converged", 0) / len(whole)
    others = ", ".join(f"{count} {word}" for word, count in counts.items()) or "none"
    false, unchecked = sum(r.false for r in results), sum(np.isnan(r.error) for r in results)
    cut, wrong = len(results) - len(whole), sum(result.inaccurate for result in whole)
    return len(results), cut, f"{share:.1%}", others, false, wrong, unchecked


def main() -> None:
    """Print each problem that was not solved, and a table of outcomes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help="by default, all")
    parser.add_argument("--each", type=int, default=110, help="problems of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    kinds = [kind for kind in KINDS if kind.family in (args.families or [kind.family])]
    run, results = functools.partial(check_all, range(args.first, args.first + args.each)), []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for some in tqdm(pool.map(run, kinds), total=len(kinds), disable=None):
            results += some
            for result in some:
                failed = result.inaccurate or result.status != Status.CONVERGED
                if result.false or (failed and not result.cut):
                    print("FALSE" if result.false else "flagged", result, flush=True)

    rows = []
    for bits in TOL:
        part = [result for result in results if result.kind.bits == bits]
        for family in dict.fromkeys(kind.family for kind in kinds):
            rows.append((bits, family, *_summary([r for r in part if r.kind.family == family])))
        rows.append((bits, "all", *_summary(part)))
    table(("bits", "family", *HEADER), rows)
    sys.exit(any(result.false for result in results))


if __name__ == "__main__":
    main()
