"""What a replicator asks of a database: what do you hold, give me records, take these."""

import asyncio
from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.entries import EntryRows
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Top
from sofadb.database.writing.push import Push
from sofadb.database.writing.write import write_many
from sofadb.errors import SofaError, TooLarge
from sofadb.history.conflicts import NO_CONFLICTS, SMALL_BYTES
from sofadb.history.graph import Decision, ancestry
from sofadb.history.revision import Revision
from sofadb.jsontext import parse_as
from sofadb.pacing import breathe, paced, sized, unhurried
from sofadb.scope.scope import Scope
from sofadb.storage.contract import value_pages
from sofadb.wire.document import Limits, check_may_fit
from sofadb.wire.exchange import MAX_GRAPH, Ask, Depth, Holding, Result, refusal
from sofadb.wire.record import Record, check_record, graph_record, left_out, revisions_of

RECORDS_BYTES = 4 << 20
_VERTEX_BYTES = 300
"""About what a revision adds to a record, apart from its data and entries."""
_OPERATION_BYTES = 35
_FEW_BYTES = 1 << 20
_MAX_PUSHED = 100_000


async def holdings(contents: Contents, ids: Sequence[str]) -> list[Holding | None]:
    return [
        _holding(layout.unpack_top(packed)) if packed else None
        async for page in value_pages(contents.reader, [contents.keys.top(each) for each in ids])
        for packed in page
    ]


def _holding(top: Top) -> Holding:
    revision = top.kept.revision
    entries = [digest.hex() for digest in revision.conflicts] if top.lacks_entries else []
    return Holding(revision.id, revision.vector, top.thin, entries)


async def records(scope: Scope, asks: Sequence[Ask], depth: Depth) -> list[Record | None]:
    """Records for the first of `asks`: at least one, and no more once they are large."""
    found: list[Record | None] = []
    spent = 0
    async with scope.snapshot() as contents:
        async for page in contents.tops([ask.id for ask in asks]):
            for doc_id, top in page:
                history = contents.history_of(doc_id, top)
                record, size = await _record(history, asks[len(found)], depth)
                found.append(record)
                if (spent := spent + size) > RECORDS_BYTES:
                    return found
    return found


async def _record(history: StoredHistory, ask: Ask, depth: Depth) -> tuple[Record | None, int]:
    top, have = history.top, ask.have
    if top is None:
        return None, 0
    if not top.parents:
        return graph_record(history.id, [top]), top.size + _VERTEX_BYTES
    heads = [head for rev in top.parents if top.join and (head := await history.get(rev))]
    chosen = {revision.id: revision for revision in (top, *heads)}
    withheld, spent, cost = [], 0, _Cost(by_digest=ask.known is not None)
    first = sum(map(cost.of, chosen.values()))

    def choose(revision: Revision, with_body: bool) -> None:
        nonlocal spent
        if with_body and revision.body is not None and spent > RECORDS_BYTES:
            withheld.append(revision.id)
            with_body = False
        chosen[revision.id] = (
            revision if with_body else replace(revision, body=None, conflicts=NO_CONFLICTS)
        )
        spent += cost.of(chosen[revision.id])

    def is_held(revision: Revision) -> bool:
        return have is not None and (revision.id == have.rev or revision.is_within(have.vector))

    if ask.only is not None:
        async for rev in unhurried(ask.only):
            if rev not in chosen and (revision := await history.with_body(rev)):
                choose(revision, True)
    elif not have or have.rev != top.id:
        async for revision in ancestry(history, top, is_held):
            if revision.id not in chosen:
                choose(revision, depth == "full")
            if len(chosen) >= MAX_GRAPH:
                break
    size = first + spent + len(chosen) * _VERTEX_BYTES
    record = await sized(size, graph_record, history.id, list(chosen.values()), ask.known)
    record.withheld = withheld or msgspec.UNSET
    return record, size


class _Cost:
    """What each further revision adds to a record, and to the work of reading it."""

    def __init__(self, by_digest: bool) -> None:
        self._by_digest = by_digest
        self._again: dict[bytes, int] = {}

    def of(self, revision: Revision) -> int:
        if not self._by_digest or revision.conflicts.size <= SMALL_BYTES:
            return revision.size
        size = len(revision.body or b"")
        for text in revision.conflicts:
            if text not in self._again:
                self._again[text] = _OPERATION_BYTES * text.count(b'{"op":')
                size += len(text)
            size += self._again[text]
        return size


async def push(scope: Scope, texts: Sequence[msgspec.Raw], caller: Caller) -> list[Result]:
    """A malformed record refuses the request. One that cannot be taken refuses only itself."""
    database = scope.database
    now, revisions = database.author.now(), 0

    def read(index: int, text: msgspec.Raw) -> tuple[str, Record | list[Revision] | SofaError]:
        nonlocal revisions
        try:
            if len(text) > _FEW_BYTES:
                outline = parse_as(_Outline, text, "the record")
                _check_room(max(len(outline.revs), len(outline.graph)))
            record = parse_as(Record, text, "the record")
            _check_room(revisions := revisions + max(len(record.revs), len(record.graph or ())))
            check_record(record)
            if not caller.manages:
                _check_joins(record, database.shared.limits)
        except SofaError as error:
            raise error.at(f"records[{index}]") from None
        if record.entries is not msgspec.UNSET:
            return record.id, record
        try:
            return record.id, revisions_of(record, database.shared.limits, now)
        except SofaError as error:
            return record.id, error

    pushes = [
        (doc_id, await _with_entries(scope, found, now) if isinstance(found, Record) else found)
        for doc_id, found in await paced(texts, read)
    ]
    fit = [Push(doc_id, found) for doc_id, found in pushes if not isinstance(found, SofaError)]
    outcomes = iter(await write_many(database, fit, caller))
    await breathe()
    return [
        _result(doc_id, found if isinstance(found, SofaError) else next(outcomes))
        for doc_id, found in pushes
    ]


class _Outline(msgspec.Struct):
    revs: list[msgspec.Raw] = []
    graph: list[msgspec.Raw] = []


def _check_room(revisions: int) -> None:
    if revisions > _MAX_PUSHED:
        raise TooLarge(f"one push may hold {_MAX_PUSHED} revisions at most")


def _check_joins(record: Record, limits: Limits) -> None:
    """A member's join may be larger than a document, but must not cost more to decode."""
    for text in (record.data, *(vertex.data for vertex in record.graph or () if vertex.join)):
        check_may_fit(text, limits, "its data")


async def _with_entries(scope: Scope, record: Record, now: int) -> list[Revision] | SofaError:
    database = scope.database
    rows = EntryRows(scope.contents.reader, database.keys, record.id)
    try:
        stored = await rows.texts(await asyncio.to_thread(left_out, record, database.shared.limits))
        return await asyncio.to_thread(revisions_of, record, database.shared.limits, now, stored)
    except SofaError as error:
        return error


def _result(doc_id: str, outcome: Decision | SofaError) -> Result:
    if isinstance(outcome, SofaError):
        return refusal(doc_id, outcome)
    return Result(doc_id, outcome.status, outcome.rev, outcome.clashes)
