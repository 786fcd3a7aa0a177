"""`/_metrics`: the server's numbers, gathered when Prometheus asks for them."""

import asyncio
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate

from aiohttp import web
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.exposition import generate_latest
from prometheus_client.utils import floatToGoString

from sofadb.errors import NotFound
from sofadb.http.call import Call
from sofadb.pacing import breathe
from sofadb.replication.local import LocalPeer
from sofadb.replication.replicator import Replicator
from sofadb.replication.scheduler import Task
from sofadb.service import MERGE_BOUNDS, Meter, Service, Span, Window

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


class _Gathered:
    """A collector cannot wait for the store, so it is handed what was read beforehand."""

    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> list[Metric]:
        return self._families


async def metrics(call: Call) -> web.Response:
    server, service = call.server, call.service
    families = [
        *_work(service.meter),
        *await _databases(service),
        *await _replications(service, server.scheduler.tasks()),
        *server.registry.collect(),
    ]
    text = await asyncio.to_thread(generate_latest, _Gathered(families))
    return web.Response(body=text, headers={"Content-Type": _TEXT_FORMAT})


def _work(meter: Meter) -> Iterator[Metric]:
    writes = CounterMetricFamily("sofadb_writes", "Writes to documents.", labels=["status"])
    for status, count in meter.writes.items():
        writes.add_metric([status], count)
    yield writes
    buckets = list(zip(map(floatToGoString, MERGE_BOUNDS), accumulate(meter.merges), strict=True))
    yield HistogramMetricFamily(
        "sofadb_merge_seconds", "How long three-way merges took.", buckets, meter.merge_seconds
    )


async def _databases(service: Service) -> list[Metric]:
    labels = ["database"]
    live = GaugeMetricFamily("sofadb_documents", "Live documents.", labels=labels)
    conflicted = GaugeMetricFamily(
        "sofadb_open_conflicts", "Live documents with conflict entries.", labels=labels
    )
    async for names in service.databases(Span(), Window(0, sys.maxsize)):
        for name in names:
            with suppress(NotFound):
                state = await (await service.database(name)).counts()
                live.add_metric([name], state.live)
                conflicted.add_metric([name], state.conflicted)
        await breathe()
    return [live, conflicted]


async def _replications(service: Service, tasks: list[Task]) -> list[Metric]:
    labels = ["id", "source", "target"]
    lag, failing, refused = (
        GaugeMetricFamily(f"sofadb_replication_{name}", meaning, labels=labels)
        for name, meaning in [
            ("lag_changes", "At most how many changes have yet to reach the target."),
            ("failing", "1 while the replication waits to try again."),
            ("failed_documents", "Documents that the target refused."),
        ]
    )
    for task in tasks:
        replicator = task.replicator
        names = [task.id, replicator.source.name, replicator.target.name]
        if (behind := await _lag(service, replicator)) is not None:
            lag.add_metric(names, behind)
        failing.add_metric(names, replicator.trouble is not None)
        refused.add_metric(names, replicator.summary.failed)
    return [lag, failing, refused]


async def _lag(service: Service, replicator: Replicator) -> int | None:
    """`pending` stands still while the target is away, so a source that is here is asked afresh."""
    if isinstance(replicator.source, LocalPeer) and isinstance(replicator.seq, int):
        with suppress(NotFound):
            state = await (await service.database(replicator.source.name)).counts()
            return max(0, state.seq - replicator.seq)
    return replicator.pending
