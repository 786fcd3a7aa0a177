"""Measure SofaDB as a share of an empty aiohttp handler's rate.

Steady work alternates with that baseline in short slices, and one-shot work runs between two
slices of it. The ratio shown is the median of the slices' or repetitions' own ratios.
A wrong answer fails the run; a missed target is only reported. Data goes under TMPDIR, which
must be on a real disk for the cost of fsync to show.
"""

import argparse
import math
import sys

from . import processes, report
from .errors import BenchmarkError
from .measure import Plan
from .workloads import WORKLOADS
from .wrk import MIN_SECONDS, Request, replaying


def main() -> None:
    options = _parser().parse_args()
    try:
        _measure(options)
    except (BenchmarkError, OSError) as error:
        sys.exit(f"scripts/bench: {error}")


def _measure(options: argparse.Namespace) -> None:
    with (
        processes.baseline() as server,
        replaying(server.url, [Request("GET", "/")], options.slice_seconds) as baseline,
    ):
        plan = Plan(
            options.documents, options.slices, options.slice_seconds, options.repetitions, baseline
        )
        print(report.heading(plan), flush=True)
        for name in options.workload or WORKLOADS:
            workload = WORKLOADS[name]
            print(report.rows(workload, workload.run(plan)), flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument(
        "--workload",
        action="append",
        choices=WORKLOADS,
        help="run this workload; may be repeated (default: all)",
    )
    parser.add_argument(
        "--documents",
        type=_positive,
        default=20_000,
        metavar="COUNT",
        help="how many documents the database starts with (default: %(default)s)",
    )
    parser.add_argument(
        "--slices",
        type=_positive,
        default=11,
        metavar="COUNT",
        help="how many slices of each steady workload (default: %(default)s)",
    )
    parser.add_argument(
        "--slice-seconds",
        type=_seconds,
        default=1,
        metavar="SECONDS",
        help="how long a slice of work or of the baseline lasts (default: %(default)s)",
    )
    parser.add_argument(
        "--repetitions",
        type=_positive,
        default=3,
        metavar="COUNT",
        help="how many runs of each one-shot workload (default: %(default)s)",
    )
    return parser


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _seconds(text: str) -> float:
    try:
        if MIN_SECONDS <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds from {MIN_SECONDS} up")


if __name__ == "__main__":
    main()
