"""What must hold for each family of rows: tops, the feed, histories, attachments and indexes."""

import hashlib
from collections.abc import AsyncIterator, Callable
from typing import TypeAlias

import msgspec
from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.checksums import Sums
from sofadb.database.entries import EntryRows
from sofadb.database.history import StoredHistory
from sofadb.database.layout import (
    Blob,
    Change,
    Digests,
    HistoryPart,
    IndexKeys,
    IndexState,
    Kept,
    Keys,
    Metadata,
    State,
    Top,
)
from sofadb.errors import BadRequest, Damaged, NotFound, Unavailable
from sofadb.history.attachments import all_stubs
from sofadb.history.conflicts import NO_CONFLICTS, Conflicts
from sofadb.history.revision import Revision, generation
from sofadb.merge.clash import to_path
from sofadb.merge.entries import Entry, lookup
from sofadb.pacing import sized
from sofadb.storage.contract import Reader, Store, get_all, pages, prefix_range
from sofadb.wire.encodings import spell_digest
from sofadb.wording.system import os_cause

UNREADABLE = (msgspec.DecodeError, ValueError, TypeError, LookupError, BadRequest)
"""What decoding a damaged key or value may raise."""


class Audit:
    """One database under check. `reader` is the snapshot, and `store` the present."""

    def __init__(
        self, store: Store, reader: Reader, metadata: Metadata, state: State | None
    ) -> None:
        self.store = store
        self.reader = reader
        self.metadata = metadata
        self.keys = Keys(metadata.uid)
        self.state = state
        self.counted = State()
        self._history: StoredHistory | None = None

    async def has(self, key: bytes) -> bool:
        return await self.reader.get(key) is not None

    async def history(self, doc_id: str) -> StoredHistory:
        """The last one is kept, since a history's rows come together and a top may be large."""
        if self._history is None or self._history.id != doc_id:
            packed = await self.reader.get(self.keys.top(doc_id))
            top = None if packed is None else layout.unpack_top(packed)
            if top and top.lacks_entries:
                rows = EntryRows(self.reader, self.keys, doc_id)
                if (revision := await rows.expanded(top.kept.revision)) is None:
                    raise LookupError("a conflict entry of its top is missing")
                top.kept.revision = revision
            self._history = StoredHistory(self.reader, self.keys, doc_id, top)
        return self._history


Rule: TypeAlias = Callable[[Audit, bytes, bytes], AsyncIterator[str]]
"""The problems of one row, given its key without the family's prefix, and its value."""


def decodes(unpack: Callable[[bytes], object]) -> Rule:
    """The rule for rows that name nothing else."""

    async def rule(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
        try:
            unpack(value)
        except UNREADABLE:
            yield f"the value of {rest!r:.200} cannot be read"

    return rule


async def top(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    doc_id, stored = rest.decode(), layout.unpack_top(value)
    if stored.lacks_entries:
        stored = (await audit.history(doc_id)).stored or stored
    audit.counted.count(stored.kept.revision, stored.others, 1)
    async for problem in _top(audit, doc_id, stored):
        yield f"document {doc_id!r}: {problem}"


async def _top(audit: Audit, doc_id: str, stored: Top) -> AsyncIterator[str]:
    keys, revision = audit.keys, stored.kept.revision
    if audit.state and not 0 < stored.seq <= audit.state.seq:
        yield f"its sequence number is {stored.seq}, and the database's {audit.state.seq}"
    row = await audit.reader.get(keys.change(stored.seq))
    shown = revision.id, revision.deleted, stored.finished, stored.others
    if row is None or layout.unpack_change(row) != Change(stored.seq, doc_id, *shown):
        yield f"the feed does not show its top at {stored.seq}"
    if layout.is_conflicted(revision, stored.others) and not await audit.has(keys.conflict(doc_id)):
        yield "it has conflicts, but is not in the conflict index"
    if await audit.has(keys.revision(doc_id, revision.id)):
        yield f"its top {revision.id} is also filed in its history"
    for each in (stored.kept, *layout.unpack_stem(stored.stem).values()):
        async for problem in _revision(audit, doc_id, stored, each):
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
    for rev, deleted in stored.others:
        if (leaf := await kept.with_body(rev)) is None or leaf.deleted != deleted:
            yield f"its leaf {rev} is missing, has no body, or is not as its top says"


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
    if not (history.top and layout.is_conflicted(history.top, history.others)):
        yield f"the conflict index has a stray row for {history.id!r}"


async def purge(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    number, doc_id = int.from_bytes(rest), value.decode()
    if audit.state and not 0 <= audit.state.purges - number < layout.PURGES_KEPT:
        yield f"the log of purges has a stray row for {doc_id!r} at {number}"


async def history_row(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    doc_id, part, name = layout.split_history(rest)
    async for problem in _history_row(audit, await audit.history(doc_id), part, name, value):
        yield f"document {doc_id!r}: {problem}"


async def _history_row(
    audit: Audit, history: StoredHistory, part: HistoryPart | None, name: bytes, value: bytes
) -> AsyncIterator[str]:
    keys = audit.keys
    if history.stored is None or part is None:
        yield f"orphan key in its history: {part or 'unknown'} {name!r:.200}"
    elif part == "revision":
        kept, rev = layout.unpack_kept(value), name.decode()
        if history.stored.stem:
            yield f"{rev} is filed, but the top's stem should be all of its history"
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
        async for problem in _revision(audit, history.id, history.stored, kept):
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


async def _revision(audit: Audit, doc_id: str, top: Top, kept: Kept) -> AsyncIterator[str]:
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


async def blob(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    keys, digest, stored = audit.keys, rest.decode(), layout.unpack_blob(value)
    if not await audit.has(keys.pin(digest)):
        yield f"attachment {digest}: it has no pin, so it would never be swept"
    if stored.file and await audit.has(keys.loose_file(stored.file)):
        yield f"attachment {digest}: its file is on record as loose, so it would be swept"
    try:
        found, sums = await _sums(audit, stored)
        if found != (digest, stored.sha256, stored.length) or stored.sums not in (b"", sums):
            yield f"attachment {digest}: its bytes do not match its digest and length"
    except (Damaged, NotFound, Unavailable, OSError) as error:
        # Files are not part of a snapshot, so this one may have been rightly removed since.
        if await audit.store.get(keys.blob(digest)) == value:
            cause = os_cause(error) if isinstance(error, OSError) else error.reason
            yield f"attachment {digest}: cannot read {keys.file(stored.file)}: {cause}"


async def _sums(audit: Audit, stored: Blob) -> tuple[tuple[str, bytes, int], bytes]:
    md5, sha256 = hashlib.md5(stored.data, usedforsecurity=False), hashlib.sha256(stored.data)
    length, sums = len(stored.data), Sums()
    if stored.file:
        async for chunk in audit.reader.read_file(audit.keys.file(stored.file), 0, stored.length):
            md5.update(chunk)
            sha256.update(chunk)
            sums.update(chunk)
            length += len(chunk)
    return (spell_digest(md5.digest()), sha256.digest(), length), sums.digest()


async def pin(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    if not await audit.has(audit.keys.blob(digest := rest.decode())):
        yield f"attachment {digest}: it has a pin, but is not stored"


async def use(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    """A use may outlive its revision until the next sweep, but never its attachment."""
    digest, doc_id = layout.split_use(rest)
    if not await audit.has(audit.keys.blob(digest)):
        yield f"attachment {digest}: it has a use by {doc_id!r}, but is not stored"


async def index_state(audit: Audit, signature: bytes, value: bytes) -> AsyncIterator[str]:
    """An index that is being dropped may be in any state."""
    stored, name = layout.unpack_index_state(value), f"the index {signature.hex()}"
    if stored.dropping:
        return
    if audit.state and (stored.seq > audit.state.seq or stored.purges > audit.state.purges):
        yield f"{name} is ahead of its database"
    counted = 0
    async for rows in pages(audit.reader, *prefix_range(audit.keys.index(signature).rows)):
        counted += len(rows)
    if counted != stored.rows:
        yield f"{name} counts {stored.rows} rows, but has {counted}"


async def index_part(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    signature, kind, name = layout.split_index(rest)
    keys = audit.keys.index(signature)
    packed = await audit.reader.get(keys.state)
    if packed is None or kind is None:
        yield f"orphan key {audit.keys.index_parts + rest!r:.200}"
        return
    stored = layout.unpack_index_state(packed)
    if stored.dropping:
        return
    if kind == "row":
        problems = _row(audit, keys, name, value)
    elif kind == "back":
        problems = _back(audit, keys, stored, name.decode(), value)
    elif kind == "block":
        problems = _block(audit, keys, keys.blocks(name[0]), name[1:], value)
    else:
        return
    async for problem in problems:
        yield f"the index {signature.hex()} {problem}"


async def _row(audit: Audit, keys: IndexKeys, place: bytes, value: bytes) -> AsyncIterator[str]:
    doc_id, number = layout.unpack_index_row(value).id, layout.row_number(place)
    back = await audit.reader.get(keys.back(doc_id))
    if back is None or layout.unpack_places(back)[number : number + 1] != [place]:
        yield f"has a row of {doc_id!r} that the document's list of rows lacks"


async def _back(
    audit: Audit, keys: IndexKeys, stored: IndexState, doc_id: str, value: bytes
) -> AsyncIterator[str]:
    for place in layout.unpack_places(value):
        if not await audit.has(keys.rows + place):
            yield f"lacks a row of {doc_id!r}"
    if audit.state is None or stored.purges < audit.state.purges:
        return
    packed = await audit.reader.get(audit.keys.top(doc_id))
    top = None if packed is None else layout.unpack_top(packed)
    if top is None or (top.kept.revision.deleted and top.seq <= stored.seq):
        yield f"has rows of {doc_id!r}, which is not a live document"


async def _block(
    audit: Audit, keys: IndexKeys, level: bytes, start: bytes, value: bytes
) -> AsyncIterator[str]:
    if not value:
        return
    block, reader = layout.unpack_block(value), audit.reader
    later = await reader.scan(level + start + b"\0", level + layout.END, 1)
    stop = later[0][0].removeprefix(level) if later else layout.END
    edges = [
        layout.unpack_index_row(row).key
        for backwards in (False, True)
        for _, row in await reader.scan(keys.rows + start, keys.rows + stop, 1, backwards)
    ]
    if (edges or [b"", b""]) != [block.first, block.last]:
        yield f"has a reduction from {block.first!r:.80} that is not of the rows there"
