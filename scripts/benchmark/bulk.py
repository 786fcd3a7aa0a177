"""Many documents a request: in through `_bulk_docs`, and out through `_changes`."""

from concurrent.futures import ThreadPoolExecutor

import msgspec

from . import documents
from .client import send
from .documents import document, document_id
from .errors import BenchmarkError
from .measure import Measurement, Plan, Turns, timed
from .stage import Database, Stage, check_written, post_batches

_FEED = "/_changes?include_docs=true"


class _Change(msgspec.Struct):
    id: str
    doc: msgspec.Raw


class _Feed(msgspec.Struct):
    results: list[_Change]


def insert(plan: Plan, stage: Stage) -> Turns:
    return (insert_into(plan, stage.new_databases()) for _ in range(plan.repetitions))


def insert_into(plan: Plan, databases: list[Database]) -> Measurement:
    batches, count = documents.batches(plan.documents), plan.documents * len(databases)
    answers, seconds = timed(
        post_batches, databases, batches, len(databases[0].servers) * len(databases)
    )
    check_written(answers, count)
    for database in databases:
        database.check_filled(plan.documents)
    return Measurement(count, seconds)


def changes(plan: Plan, stage: Stage) -> Turns:
    """One reader on each server takes the whole feed. It is parsed after the clock has stopped."""

    def download() -> list[bytes]:
        with ThreadPoolExecutor(len(stage.urls)) as pool:
            return list(pool.map(lambda url: send(url, "GET", _FEED), stage.urls))

    def read() -> Measurement:
        feeds, seconds = timed(download)
        for feed in feeds:
            check_feed(feed, plan.documents)
        return Measurement(plan.documents * len(feeds), seconds)

    return (read() for _ in range(plan.repetitions))


def check_feed(feed: bytes, count: int) -> None:
    rows = sorted(msgspec.json.decode(feed, type=_Feed).results, key=lambda row: row.id)
    if [row.id for row in rows] != list(map(document_id, range(count))):
        raise BenchmarkError("the feed does not list each document once")
    for number in documents.sample(count):
        documents.check(msgspec.json.decode(rows[number].doc), document(number))
