"""What PouchDB devices do all day: a first pull, and pushes of what they made offline."""

import secrets
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import msgspec

from . import documents
from .client import Connection, call
from .documents import document, document_id
from .errors import BenchmarkError
from .measure import Measurement, Plan, Turns, timed
from .stage import Stage

_BATCH = 100
_PULLING, _PUSHING = 2, 4
_MAX_PUSHED = 10_000
_GENERATIONS = 3


class _Leaf(msgspec.Struct):
    rev: str


class _Change(msgspec.Struct):
    id: str
    changes: list[_Leaf]


class _Feed(msgspec.Struct):
    results: list[_Change]
    last_seq: int | str


def pull(plan: Plan, stage: Stage) -> Turns:
    urls = [stage.urls[n % len(stage.urls)] for n in range(max(_PULLING, len(stage.urls)))]

    def all_at_once() -> list[tuple[int, list[bytes]]]:
        with ThreadPoolExecutor(len(urls)) as pool:
            return list(pool.map(_count_pulled, urls))

    for _ in range(plan.repetitions):
        pulled, seconds = timed(all_at_once)
        for count, sample in pulled:
            check_pulled(count, sample, plan.documents)
        yield Measurement(plan.documents * len(urls), seconds)


def pulled_pages(url: str) -> Iterator[bytes]:
    """The requests of a new device, but for its readings of the checkpoint. Gives `_bulk_get`'s."""
    checkpoint, since, last = f"/_local/{secrets.token_hex(8)}", "0", dict[str, Any]()
    with closing(Connection(url)) as connection:
        while True:
            text = connection.send("GET", f"/_changes?style=all_docs&since={since}&limit={_BATCH}")
            feed = msgspec.json.decode(text, type=_Feed)
            if not feed.results:
                return
            wanted = [
                {"id": row.id, "rev": leaf.rev} for row in feed.results for leaf in row.changes
            ]
            body, since = msgspec.json.encode({"docs": wanted}), str(feed.last_seq)
            yield connection.send("POST", "/_bulk_get?revs=true&latest=true", body)
            saved = connection.send(
                "PUT", checkpoint, msgspec.json.encode(last | {"last_seq": since})
            )
            last = {"_rev": msgspec.json.decode(saved)["rev"]}


def docs_in(page: bytes) -> list[dict[str, Any]]:
    return [
        each["ok"] for result in msgspec.json.decode(page)["results"] for each in result["docs"]
    ]


def _count_pulled(url: str) -> tuple[int, list[bytes]]:
    """Only the first and last pages are decoded, after the clock has stopped."""
    count, sample = 0, list[bytes]()
    for page in pulled_pages(url):
        count += page.count(b'"_revisions"')
        sample[1:] = [page]
    return count, sample


def check_pulled(count: int, sample: list[bytes], expected: int) -> None:
    if count != expected:
        raise BenchmarkError(f"a device should pull {expected} documents, but got {count}")
    for doc in (doc for page in sample for doc in docs_in(page)):
        line = doc.pop("_revisions")
        if doc["_rev"] != f"{line['start']}-{line['ids'][0]}":
            raise BenchmarkError(f"document {doc['_id']} came with another's ancestors")
        documents.check(doc, document(int(doc["_id"].removeprefix("doc-"))))


def push(plan: Plan, stage: Stage) -> Turns:
    """Each document is new to the server, and was edited twice on its device."""
    count = min(plan.documents, _MAX_PUSHED)
    urls = [stage.urls[n % len(stage.urls)] for n in range(max(_PUSHING, len(stage.urls)))]

    def all_at_once(shares: list[list[tuple[bytes, bytes]]]) -> list[int]:
        with ThreadPoolExecutor(len(urls)) as pool:
            return list(pool.map(_push_pages, urls, shares))

    for _ in range(plan.repetitions):
        prefix = secrets.token_hex(4)
        made = [_edited(prefix, number) for number in range(count)]
        batches = [made[start : start + _BATCH] for start in range(0, count, _BATCH)]
        shares = [batches[n :: len(urls)] for n in range(len(urls))]
        missing, seconds = timed(all_at_once, [list(map(_requests, share)) for share in shares])
        if sum(missing) != count:
            raise BenchmarkError(f"{count} revisions were new, but {sum(missing)} were asked for")
        for url, share in zip(urls, shares, strict=True):
            for doc in (batch[-1] for batch in share):
                if call(url, "GET", f"/{doc['_id']}?revs=true") != doc:
                    raise BenchmarkError(f"document {doc['_id']} is not what was pushed")
        yield Measurement(count, seconds)


def _edited(prefix: str, number: int) -> dict[str, Any]:
    ids = [secrets.token_hex(16) for _ in range(_GENERATIONS)]
    own = {"_id": f"{prefix}-{document_id(number)}", "_rev": f"{_GENERATIONS}-{ids[0]}"}
    return own | {"_revisions": {"start": _GENERATIONS, "ids": ids}} | document(number)


def _requests(docs: list[dict[str, Any]]) -> tuple[bytes, bytes]:
    leaves = {doc["_id"]: [doc["_rev"]] for doc in docs}
    return msgspec.json.encode(leaves), msgspec.json.encode({"docs": docs, "new_edits": False})


def _push_pages(url: str, pages: list[tuple[bytes, bytes]]) -> int:
    """Returns how many documents the server asked for."""
    missing = 0
    with closing(Connection(url)) as connection:
        for leaves, docs in pages:
            missing += connection.send("POST", "/_revs_diff", leaves).count(b'"missing"')
            if refused := msgspec.json.decode(connection.send("POST", "/_bulk_docs", docs)):
                raise BenchmarkError(f"a push was refused: {refused[0]}")
    return missing
