"""What a long history costs: in the time of a write, and on disk."""

import random
import time
from base64 import b85encode
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from statistics import median

import msgspec

from . import documents, processes
from .client import Connection, call
from .documents import document
from .errors import BenchmarkError
from .measure import Plan, timed
from .results import Figure
from .sites import running
from .stage import staged

_YOUNG = 10
_WRITES = 100
_BATCH = 1000
_TEXT_BYTES = 100_000


def deep_write(plan: Plan) -> Iterator[Figure]:
    """Writes alternate between the old document and young ones, so that drift cancels."""
    with staged(plan.subject) as stage, closing(Connection(stage.urls[0])) as connection:
        url = stage.databases[0].admin_url
        rev = _grow(url, "old", plan.revisions)
        young_revs = [_grow(url, f"young-{turn}", _YOUNG) for turn in range(_WRITES)]
        old, young = [], []
        for turn, young_rev in enumerate(young_revs):
            data = document(0) | {"edit": -turn}
            young.append(timed(_put, connection, f"young-{turn}", young_rev, data)[1])
            rev, seconds = timed(_put, connection, "old", rev, data)
            old.append(seconds)
        documents.check(call(url, "GET", "/old"), data)
    if not rev.startswith(f"{plan.revisions + _WRITES}-"):
        raise BenchmarkError(f"the old document should not be at revision {rev}")
    title = f"A write at revision {plan.revisions:,} against revision {_YOUNG}"
    detail = f"{1000 * median(old):.2f} ms against {1000 * median(young):.2f} ms"
    yield Figure(title, median(old) / median(young), "times", detail=detail)


def disk(plan: Plan) -> Iterator[Figure]:
    """Each edit replaces a few characters of one long random string."""
    rng = random.Random(0)
    text = b85encode(rng.randbytes(_TEXT_BYTES)).decode()[:_TEXT_BYTES]
    title = f"Disk for {plan.edits:,} edits to 100 KB"
    with (
        processes.data_directory() as data,
        processes.sofadb(data) as server,
        staged(running(server)) as stage,
        closing(Connection(stage.urls[0])) as connection,
    ):
        url, empty = stage.databases[0].admin_url, _size(data)
        rev = call(url, "PUT", "/text", {"text": text})["rev"]
        for _ in range(plan.edits):
            place = rng.randrange(_TEXT_BYTES - 8)
            text = text[:place] + rng.randbytes(4).hex() + text[place + 8 :]
            rev = _put(connection, "text", rev, {"text": text})
        yield Figure(title, (_size(data) - empty) / 1e6, "MB")
        call(url, "POST", "/_compact")
        while call(url, "GET")["compact_running"]:
            time.sleep(0.1)
        documents.check(call(url, "GET", "/text"), {"text": text})
        yield Figure(f"{title}, after _compact", (_size(data) - empty) / 1e6, "MB")


def _grow(url: str, name: str, revisions: int) -> str:
    """A line of revisions, each with its body. They come as a replica's, which is far quicker."""
    data = document(0)
    for start in range(1, revisions + 1, _BATCH):
        docs = [
            {"_id": name, "_revisions": _link(number), **data, "edit": number}
            for number in range(start, min(start + _BATCH, revisions + 1))
        ]
        if refused := call(url, "POST", "/_bulk_docs", {"new_edits": False, "docs": docs}):
            raise BenchmarkError(f"a revision was refused: {refused[0]}")
    return str(call(url, "GET", f"/{name}")["_rev"])


def _link(number: int) -> dict[str, object]:
    return {"start": number, "ids": [f"{each:032x}" for each in (number, number - 1) if each]}


def _put(connection: Connection, name: str, rev: str, data: dict[str, object]) -> str:
    answer = connection.send("PUT", f"/{name}?rev={rev}", msgspec.json.encode(data))
    return str(msgspec.json.decode(answer)["rev"])


def _size(directory: str) -> int:
    total = 0
    for path in Path(directory).rglob("*"):
        with suppress(FileNotFoundError):  # LevelDB deletes files as it goes.
            total += path.stat().st_size
    return total
