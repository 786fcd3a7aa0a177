"""Checking a document's revisions against its arrival index, receipts and attachments."""

from collections.abc import AsyncIterator

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Digests, HistoryPart, Kept, Top
from sofadb.database.upkeep.check.audit import Audit
from sofadb.history.attachments import all_stubs
from sofadb.history.conflicts import NO_CONFLICTS, Conflicts
from sofadb.history.revision import generation
from sofadb.pacing import sized
from sofadb.storage.contract import get_all


async def row(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    doc_id, part, name = layout.split_history(rest)
    async for problem in _row(audit, await audit.history(doc_id), part, name, value):
        yield f"document {doc_id!r}: {problem}"


async def _row(
    audit: Audit, history: StoredHistory, part: HistoryPart | None, name: bytes, value: bytes
) -> AsyncIterator[str]:
    keys = audit.keys
    if history.stored is None or part is None:
        yield f"orphan key in its history: {part or 'unknown'} {name!r:.200}"
    elif part == "revision":
        kept, rev = layout.unpack_kept(value), name.decode()
        if kept.revision.id != rev:
            yield f"{kept.revision.id} is filed as {rev}"
        indexed = await audit.reader.get(keys.arrival(history.id, kept.arrival))
        if indexed != name or kept.arrival == history.stored.kept.arrival:
            yield f"{rev} has no place of its own in the arrival index"
        if type(kept.revision.conflicts) is Digests:
            for digest in await _unprotected(audit, history, kept):
                yield f"{rev} names the conflict entry {digest.hex()}, which is not kept for it"
            whole = await history.entry_rows.expanded(kept.revision)
            kept.revision = whole or replace(kept.revision, conflicts=NO_CONFLICTS)
        if kept.frame:
            used = await audit.reader.get(keys.frame_use(history.id, kept.frame))
            kept = await history.frames.expanded(kept)
            if kept.revision.body is None or int.from_bytes(used or b"") < kept.arrival:
                yield f"{rev} differs from the frame {kept.frame}, which is not kept for it"
        async for problem in revision(audit, history.id, history.stored, kept):
            yield problem
    elif part == "arrival":
        arrival, rev = int.from_bytes(name), value.decode()
        packed = await audit.reader.get(keys.revision(history.id, rev))
        if packed is None or layout.unpack_kept(packed).arrival != arrival:
            yield f"the arrival index has a stray row for {rev} at {arrival}"
    elif part == "receipt":
        written = await history.get(value.decode())
        if written is None or written.key != name.decode():
            yield f"a stray receipt names {value.decode()}"
    elif part in ("frame", "frame use"):
        number = int.from_bytes(name)
        other = (keys.frame_use if part == "frame" else keys.frame)(history.id, number)
        if number > history.stored.frame or not await audit.has(other):
            yield f"the {part} {number} is stray"
    elif part == "entry":
        if Conflicts([value]).digests != [name]:
            yield f"the conflict entry {name.hex()} does not match its digest"
        if not (
            name in history.stored.kept.revision.conflicts.digests
            or await audit.has(keys.entry_use(history.id, name))
        ):
            yield f"the conflict entry {name.hex()} has no use on record, so it would never go"
    elif part == "entry use":
        if not await audit.has(keys.entry(history.id, name)):
            yield f"the conflict entry {name.hex()} has a use, but is not stored"
    elif part == "base":
        base = layout.unpack_revision(value)
        if keys.base(history.id, frozenset(base.parents)) != keys.bases(history.id) + name:
            yield f"the base {base.id} is filed under other heads"
    else:
        layout.unpack_secrets(value)


async def _unprotected(audit: Audit, history: StoredHistory, kept: Kept) -> list[bytes]:
    """The entries of an old revision that are gone, or that a pruning could take from it."""
    assert history.stored
    top, digests = history.stored.kept, kept.revision.conflicts
    stored = await history.entry_rows.texts(digests)
    uses = await get_all(audit.reader, [audit.keys.entry_use(history.id, each) for each in digests])
    vouched = set(top.revision.conflicts.digests if kept.arrival < top.arrival else ())
    return [
        digest
        for digest, used in zip(digests, uses, strict=True)
        if digest not in stored
        or not (digest in vouched or int.from_bytes(used or b"") >= kept.arrival)
    ]


async def revision(audit: Audit, doc_id: str, top: Top, kept: Kept) -> AsyncIterator[str]:
    """What holds for the top and for every other revision."""
    keys, each = audit.keys, kept.revision
    if not 0 < kept.arrival <= top.arrivals:
        yield f"{each.id} has the arrival number {kept.arrival}, of {top.arrivals} given out"
    if generation(each.id) <= max(map(generation, each.parents), default=0):
        yield f"the generation of {each.id} is not above its parents'"
    if each.key and not await audit.has(keys.receipt(doc_id, each.key)):
        yield f"{each.id} has an idempotency key, but no receipt"
    for stub in await sized(each.size, all_stubs, each):
        packed = await audit.reader.get(keys.blob(stub.digest))
        if packed is None or layout.unpack_blob(packed).length != stub.length:
            yield f"{each.id} names {stub.digest} of {stub.length} bytes, which is not stored"
        if not await audit.has(keys.use(stub.digest, doc_id)):
            yield f"{each.id} names {stub.digest}, but that use is not on record"
