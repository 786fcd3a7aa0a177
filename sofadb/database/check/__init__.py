"""The consistency check: one pass over a snapshot, in which each row vouches for what it names.

To cover a new family of keys, write a `Rule` and add it to `_rules`. Until then its keys are
reported as orphans.
"""

from collections.abc import AsyncIterator

import msgspec

from sofadb.database import layout
from sofadb.database.check import blobs, documents, history, indexes
from sofadb.database.check.audit import UNREADABLE, Audit, Rule, decodes
from sofadb.database.layout import Keys
from sofadb.storage.contract import Reader, Store, pages, prefix_range

_MARKS = (layout.FORMAT_KEY, layout.UUID_KEY, layout.SECRET_KEY)
_COUNTS = ("live", "deleted", "conflicted", "live_bytes")


def _rules(keys: Keys) -> dict[bytes, Rule]:
    return {
        keys.state: decodes(layout.unpack_state),
        keys.tops: documents.top,
        keys.changes: documents.change,
        keys.conflicts: documents.conflict,
        keys.purges: documents.purge,
        keys.histories: history.row,
        keys.locals: decodes(layout.unpack_local),
        keys.notes: decodes(layout.unpack_note),
        keys.blobs: blobs.blob,
        keys.pins: blobs.pin,
        keys.all_uses: blobs.use,
        keys.loose_files: decodes(layout.unpack_time),
        keys.indexes: indexes.state,
        keys.index_parts: indexes.part,
    }


async def check(store: Store) -> AsyncIterator[str]:
    """One line for each problem. It writes nothing, and the store may be in use."""
    async with store.snapshot() as reader:
        found = await reader.get(layout.FORMAT_KEY)
        if found and found.startswith(layout.RESTORING):
            yield "a restore into the store has not finished"
            return
        if found not in layout.READABLE_FORMATS:
            yield f"the store's format is {found!r:.40}; only 1 to {layout.FORMAT} can be checked"
            return
        if not await reader.get(layout.UUID_KEY):
            yield "the store has no uuid"
        owners: dict[bytes, str] = {}
        async for rows in pages(reader, *prefix_range(layout.LISTINGS)):
            for key, packed in rows:
                name = key.removeprefix(layout.LISTINGS).decode(errors="replace")
                async for problem in _listing(store, reader, name, packed, owners):
                    yield f"{name}: {problem}"
        async for problem in _orphans(reader, owners):
            yield problem


async def _listing(
    store: Store, reader: Reader, name: str, packed: bytes, owners: dict[bytes, str]
) -> AsyncIterator[str]:
    try:
        uid = layout.unpack_listing(packed).uid
    except msgspec.DecodeError as error:
        yield f"its listing cannot be read: {error}"
        return
    if owners.setdefault(uid, name) != name:
        yield f"it shares its keys with {owners[uid]}"
        return
    keys = Keys(uid)
    if await reader.get(keys.trash) is not None:
        yield "it is marked for removal"
    try:
        state = layout.unpack_state(await reader.get(keys.state) or b"")
    except msgspec.DecodeError:
        yield "its sequence number and counts are missing or cannot be read"
        state = None
    async for problem in _database(Audit(store, reader, keys, state)):
        yield problem


async def _database(audit: Audit) -> AsyncIterator[str]:
    rules = _rules(audit.keys)
    async for rows in pages(audit.reader, *prefix_range(audit.keys.all)):
        for key, value in rows:
            family, rest = audit.keys.split(key)
            if family not in rules:
                yield f"orphan key {key!r:.200}"
                continue
            try:
                async for problem in rules[family](audit, rest, value):
                    yield problem
            except UNREADABLE as error:
                yield f"the row {key!r:.200}, or one that it names, cannot be read: {error}"
    for count in _COUNTS if audit.state else ():
        stored, counted = getattr(audit.state, count), getattr(audit.counted, count)
        if stored != counted:
            yield f"the count {count!r} is {stored}, but the documents give {counted}"


async def _orphans(reader: Reader, owners: dict[bytes, str]) -> AsyncIterator[str]:
    """Keys outside every database. Whole ranges are stepped over."""
    start = b""
    while rows := await reader.scan(start, layout.END, 1):
        key = rows[0][0]
        start = key + b"\0"
        if key.startswith((layout.LEASES, layout.LISTINGS, layout.TRASH)):
            start = prefix_range(key[:1])[1]
        elif key.startswith(layout.DATABASES):
            keys = Keys(uid := layout.uid_in(key))
            if uid not in owners and await reader.get(keys.trash) is None:
                yield f"orphan keys of a database that is not listed, with the uid {uid.hex()}"
            start = prefix_range(keys.all)[1]
        elif key not in _MARKS:
            yield f"orphan key {key!r:.200}"
