"""The time from launching a server to its first answer."""

import time
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from . import processes
from .client import address, call
from .measure import Plan
from .results import Figure
from .sites import running
from .stage import staged


def until_up(plan: Plan) -> Iterator[Figure]:
    with processes.data_directory() as data:
        yield Figure("Start-up, empty", _seconds(plan, data), "s")
        with processes.sofadb(data) as server, staged(running(server), plan.documents) as stage:
            database = stage.databases[0]
        yield Figure(f"Start-up with {plan.documents:,} documents", _seconds(plan, data), "s")
        with processes.sofadb(data) as server:
            replace(database, servers=[server.url]).check_filled(plan.documents)


def _seconds(plan: Plan, data: str) -> float:
    taken = []
    for _ in range(plan.repetitions):
        began = time.perf_counter()
        with processes.sofadb(data) as server:
            call(f"http://{address(server.url)}", "GET", "/_up")
            taken.append(time.perf_counter() - began)
    return median(taken)
