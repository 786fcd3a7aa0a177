"""Checking tops against the feed, the conflict index and the log of purges."""

from collections.abc import AsyncIterator

from sofadb.database import layout
from sofadb.database.layout import Change, Top
from sofadb.database.upkeep.check import history
from sofadb.database.upkeep.check.audit import Audit
from sofadb.errors import Damaged
from sofadb.history.revision import Revision
from sofadb.merge.clash import to_path
from sofadb.merge.entries import Entry, lookup
from sofadb.pacing import sized


async def top(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    doc_id, stored = rest.decode(), layout.unpack_top(value)
    if stored.lacks_entries:
        stored = (await audit.history(doc_id)).stored or stored
    audit.counted.count(stored.kept.revision, 1)
    async for problem in _top(audit, doc_id, stored):
        yield f"document {doc_id!r}: {problem}"


async def _top(audit: Audit, doc_id: str, stored: Top) -> AsyncIterator[str]:
    keys, revision = audit.keys, stored.kept.revision
    if audit.state and not 0 < stored.seq <= audit.state.seq:
        yield f"its sequence number is {stored.seq}, and the database's {audit.state.seq}"
    row = await audit.reader.get(keys.change(stored.seq))
    expected = Change(stored.seq, doc_id, revision.id, revision.deleted, stored.finished)
    if row is None or layout.unpack_change(row) != expected:
        yield f"the feed does not show its top at {stored.seq}"
    if _is_conflicted(revision) and not await audit.has(keys.conflict(doc_id)):
        yield "it has conflict entries, but is not in the conflict index"
    if await audit.has(keys.revision(doc_id, revision.id)):
        yield f"its top {revision.id} is also filed in its history"
    async for problem in history.revision(audit, doc_id, stored, stored.kept):
        yield problem
    if revision.body is None:
        yield f"its top {revision.id} has no body"
        return
    for problem in await sized(revision.size, _content, revision):
        yield problem
    kept = await audit.history(doc_id)
    for head in () if stored.thin else revision.heads:
        if await kept.with_body(head) is None:
            yield f"the head {head} of its top is missing or has no body"


def _content(revision: Revision) -> list[str]:
    if type(revision.data) is not dict:
        return ["its top's body is not an object"]
    return [
        f"the conflict entry of {entry.rev} does not apply to its top"
        for entry in revision.entries
        if not _applies(entry, revision)
    ]


def _applies(entry: Entry, revision: Revision) -> bool:
    """As strictly as a client's JSON Patch would. The merge's own code makes missing parents."""
    data = revision.data
    for operation in entry.patch:
        *way, name = to_path(operation.path)
        parent = lookup(data, tuple(way))
        if type(parent) is not dict or (operation.op != "add" and name not in parent):
            return False
        if operation.op == "remove":
            del parent[name]
        else:
            parent[name] = operation.value
    return True


def _is_conflicted(revision: Revision) -> bool:
    return bool(revision.conflicts) and not revision.deleted


async def change(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    seq, doc_id = int.from_bytes(rest), layout.unpack_change(value).id
    try:
        stored = (await audit.history(doc_id)).stored
    except Damaged as error:
        yield f"document {doc_id!r}: it is damaged: {error.cause}"
        return
    if stored is None or stored.seq != seq:
        yield f"the feed has a stray row for {doc_id!r} at {seq}"


async def conflict(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    history = await audit.history(rest.decode())
    if not (history.top and _is_conflicted(history.top)):
        yield f"the conflict index has a stray row for {history.id!r}"


async def purge(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    number, doc_id = int.from_bytes(rest), value.decode()
    if audit.state and not 0 <= audit.state.purges - number < layout.PURGES_KEPT:
        yield f"the log of purges has a stray row for {doc_id!r} at {number}"
