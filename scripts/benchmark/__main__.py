"""Measure SofaDB, with auth and fsync on, against another server or an empty aiohttp handler.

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
from .options import LEVELDB, parse
from .pouchdb import POUCHDB
from .results import Results, load
from .workloads import GROWTH
from .works import WORKS
from .wrk import Request, replaying

_CALM_SLICES = 10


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
    if options.against:
        results = replace(results, reference=sites.name_of(options.against[0]))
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
    plan = Plan(
        sites.LEVELDB,
        options.documents,
        options.slices,
        options.slice_seconds,
        options.repetitions,
        options.revisions,
        options.edits,
        options.members,
        _CALM_SLICES * options.slice_seconds,
    )
    if works := [WORKS[name] for name in options.workload if name in WORKS]:
        subjects, baseline = _subjects(options, stack), None
        if not options.against:
            urls = [stack.enter_context(processes.baseline()).url]
            baseline = stack.enter_context(replaying(urls, [Request("GET")], plan.slice_seconds))
        yield report.heading(results.reference)
        for work in works:
            results.rates.extend(rates := work.measure(plan, subjects, baseline))
            yield from (f"\n{work.title}", *map(report.rate_row, rates))
    for name in filter(GROWTH.__contains__, options.workload):
        yield f"\n{name}"
        for figure in GROWTH[name](plan):
            results.figures.append(figure)
            yield report.figure_row(figure)


def _subjects(options: Namespace, stack: ExitStack) -> list[sites.Subject]:
    """The first of `--against` is the reference, and so comes first."""
    subjects = list(map(sites.against, options.against))
    for store in options.store:
        if store == LEVELDB:
            subjects += map(sites.leveldb, options.kind)
        else:
            servers = options.servers or [1]
            subjects += stack.enter_context(postgres.subjects(store, servers, options.kind))
    return [*subjects, *([POUCHDB] if options.peer else [])]


if __name__ == "__main__":
    main()
