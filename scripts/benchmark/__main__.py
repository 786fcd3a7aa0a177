"""Measure SofaDB as a share of an empty aiohttp handler's rate in the same run.

A wrong answer fails the run; a missed target is only reported. Data goes under TMPDIR, which
must be on a real disk for the cost of fsync to show.
"""

import argparse
import sys

from . import report, servers
from .errors import BenchmarkError
from .workloads import WORKLOADS, Size, Workload, empty_handler


def main() -> None:
    options = _parser().parse_args()
    workloads = [WORKLOADS[name] for name in options.workload or WORKLOADS]
    try:
        _measure(workloads, Size(options.documents, options.duration))
    except (BenchmarkError, OSError) as error:
        sys.exit(f"scripts/bench: {error}")


def _measure(workloads: list[Workload], size: Size) -> None:
    print(report.heading(size), flush=True)
    with servers.baseline() as url:
        baseline = empty_handler(url, size)
    print(report.baseline_row(baseline), flush=True)
    for workload in workloads:
        with servers.sofadb() as url:
            measurement = workload.run(url, size)
        print(report.workload_row(workload, measurement, baseline), flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument(
        "--workload",
        action="append",
        choices=WORKLOADS,
        help="run this workload; may be repeated (default: all)",
    )
    parser.add_argument(
        "--duration",
        type=_positive,
        default=10,
        metavar="SECONDS",
        help="how long each workload runs (default: %(default)s)",
    )
    parser.add_argument(
        "--documents",
        type=_positive,
        default=20_000,
        metavar="COUNT",
        help="how many documents the database starts with (default: %(default)s)",
    )
    return parser


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


if __name__ == "__main__":
    main()
