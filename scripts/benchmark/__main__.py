"""Measure SofaDB, with auth and fsync on, as a share of an empty aiohttp handler's rate.

A wrong answer fails the run; a missed target is only reported. Data goes under TMPDIR, which
must be on a real disk for the cost of fsync to show. docs/performance.md has the method.
"""

import os
import platform
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

from . import chart, postgres, processes, report, sites
from .errors import BenchmarkError
from .measure import Plan
from .options import parse
from .pouchdb import POUCHDB
from .results import Results, load
from .workloads import GROWTH
from .works import WORKS
from .wrk import Request, replaying


def main() -> None:
    options = parse(__doc__)
    try:
        results = load(options.load) if options.load else _run(options)
        if options.chart:
            options.chart.write_text(chart.draw(results))
    except (BenchmarkError, OSError) as error:
        sys.exit(f"scripts/bench: {error}")


def _run(options: Namespace) -> Results:
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    results = Results(f"{machine}, Python {platform.python_version()}", options.documents)
    print(f"{results.documents:,} documents; {results.machine}", flush=True)
    with ExitStack() as stack:
        # What was measured before a failure is kept.
        if options.json:
            stack.callback(results.save, options.json)
        for line in _measure(options, results, stack):
            print(line, flush=True)
    return results


def _measure(options: Namespace, results: Results, stack: ExitStack) -> Iterator[str]:
    """Adds to the results, and yields the lines of the report."""
    subjects, server = _subjects(options, stack), stack.enter_context(processes.baseline())
    baseline = replaying([server.url], [Request("GET")], options.slice_seconds)
    plan = Plan(
        sites.LEVELDB,
        options.documents,
        options.slices,
        options.slice_seconds,
        options.repetitions,
        options.revisions,
        options.edits,
        stack.enter_context(baseline),
        options.members,
    )
    if works := [WORKS[name] for name in options.workload if name in WORKS]:
        for subject in subjects:
            yield report.heading(subject.name)
            for work in works:
                results.rates.append(rate := work.measure(replace(plan, subject=subject)))
                yield report.rate_row(rate)
    for name in filter(GROWTH.__contains__, options.workload):
        yield f"\n{name}"
        for figure in GROWTH[name](plan):
            results.figures.append(figure)
            yield report.figure_row(figure)


def _subjects(options: Namespace, stack: ExitStack) -> list[sites.Subject]:
    ours = [sites.LEVELDB]
    if options.store:
        ours = stack.enter_context(postgres.subjects(options.store, options.servers or [1]))
    return [*ours, *map(sites.against, options.against), *([POUCHDB] if options.peer else [])]


if __name__ == "__main__":
    main()
