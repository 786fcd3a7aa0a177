"""How long reads wait while the server does heavy work."""

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgspec

from . import documents, queries
from .client import Connection
from .documents import document, document_id
from .measure import Plan, p99_ms
from .merges import MEGABYTE, Race
from .results import Figure
from .stage import check_written, post_batches, staged

_INTERVAL_SECONDS = 0.002
_READERS = 32
"""They take turns, so that a read waits for the server and not for the read before it."""


def under_work(plan: Plan) -> Iterator[Figure]:
    with staged(plan.subject, plan.documents) as stage:
        url, database, count = stage.urls[0], stage.databases[0], plan.documents

        def during(title: str, work: Callable[[], object]) -> Figure:
            waits = _reads(url, count, work)
            detail = f"{len(waits):,} reads, the slowest {1000 * max(waits):.1f} ms"
            return Figure(f"p99 of reads {title}", p99_ms(waits), "ms", detail=detail)

        yield during("at rest", lambda: time.sleep(plan.slice_seconds))

        others, batches = stage.new_databases(), documents.batches(count)
        answers: list[bytes] = []
        yield during("during a bulk load", lambda: answers.extend(post_batches(others, batches, 1)))
        check_written(answers, count)

        yield during("during an index build", lambda: queries.build_mango(database, count))

        races = [Race(others[0].urls[0], f"race-{turn}", MEGABYTE) for turn in range(plan.slices)]
        yield during("during merges of 1 MB", lambda: list(map(Race.merge, races)))
        for race in races:
            race.check()


def _reads(url: str, count: int, work: Callable[[], object]) -> list[float]:
    """A wait counts from when its read was due, or a long stall would count as one slow read."""
    began = time.perf_counter()

    def read(reader: int) -> list[float]:
        rng, due = random.Random(reader), began + reader * _INTERVAL_SECONDS
        waits: list[float] = []
        answers = {}
        with closing(Connection(url)) as connection:
            while not waits or not ended.done() or due < ended.result():
                time.sleep(max(0, due - time.perf_counter()))
                number = rng.randrange(count)
                answers[number] = connection.send("GET", f"/{document_id(number)}")
                waits.append(time.perf_counter() - due)
                due += _READERS * _INTERVAL_SECONDS
        for number, answer in answers.items():
            documents.check(msgspec.json.decode(answer), document(number))
        return waits

    with ThreadPoolExecutor(1 + _READERS) as pool:
        ended = pool.submit(lambda: (work(), time.perf_counter())[1])
        return [wait for waits in pool.map(read, range(_READERS)) for wait in waits]
