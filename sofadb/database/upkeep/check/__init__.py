"""The consistency check: one pass over a snapshot, in which each row vouches for what it names.

To cover a new family of keys, write a `Rule` and add it to `_rules`. Until then its keys are
reported as orphans. Damage is one more problem, and the check goes on behind it.
"""

from collections.abc import AsyncIterator

import msgspec

from sofadb.database import layout
from sofadb.database.layout import Keys
from sofadb.database.upkeep.check import rules, sharing
from sofadb.database.upkeep.check.rules import UNREADABLE, Audit, Rule, decodes
from sofadb.errors import Damaged
from sofadb.storage.contract import (
    TORN_KEY,
    DamagedPage,
    Reader,
    Row,
    Store,
    prefix_range,
    surviving_pages,
)

_MARKS = (layout.FORMAT_KEY, layout.UUID_KEY, layout.SECRET_KEY, TORN_KEY)
_COUNTS = ("live", "deleted", "conflicted", "live_bytes")


def _rules(keys: Keys) -> dict[bytes, Rule]:
    return {
        keys.state: decodes(layout.unpack_state),
        keys.tops: _top,
        keys.changes: rules.change,
        keys.conflicts: rules.conflict,
        keys.purges: rules.purge,
        keys.histories: rules.history_row,
        keys.locals: decodes(layout.unpack_local),
        keys.all_own_locals: decodes(layout.unpack_local),
        keys.names: sharing.index_row,
        keys.all_uploads: sharing.upload,
        keys.all_expected: decodes(layout.unpack_expected),
        keys.blobs: rules.blob,
        keys.pins: rules.pin,
        keys.all_uses: rules.use,
        keys.loose_files: decodes(layout.unpack_time),
        keys.indexes: rules.index_state,
        keys.index_parts: rules.index_part,
    }


async def _top(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    for rule in (rules.top, sharing.top):
        async for problem in rule(audit, rest, value):
            yield problem


async def check(store: Store) -> AsyncIterator[str]:
    """One line for each problem. It writes nothing, and the store may be in use."""
    async with store.snapshot() as reader:
        async for problem in _guarded(_store(store, reader)):
            yield problem


async def _store(store: Store, reader: Reader) -> AsyncIterator[str]:
    try:
        found, uuid = await reader.get(layout.FORMAT_KEY), await reader.get(layout.UUID_KEY)
    except Damaged as error:
        yield f"the store's format and uuid cannot be read: {error.cause}"
    else:
        if found and found.startswith(layout.RESTORING):
            yield "a restore into the store has not finished"
            return
        if found not in layout.READABLE_FORMATS:
            yield f"the store's format is {found!r:.40}; only 1 to {layout.FORMAT} can be checked"
            return
        if not uuid:
            yield "the store has no uuid"
    owners: dict[bytes, str] = {}
    async for row in _rows(reader, *prefix_range(layout.METADATA)):
        if isinstance(row, str):
            yield row
            continue
        name = row[0].removeprefix(layout.METADATA).decode(errors="replace")
        async for problem in _guarded(_listed_database(store, reader, name, row[1], owners)):
            yield f"{name}: {problem}"
    async for problem in _orphans(reader, owners):
        yield problem


async def _guarded(problems: AsyncIterator[str]) -> AsyncIterator[str]:
    try:
        async for problem in problems:
            yield problem
    except Damaged as error:
        yield f"damage keeps the rest from being checked: {error.cause}"


async def _rows(reader: Reader, start: bytes, stop: bytes) -> AsyncIterator[Row | str]:
    """The rows that can be read, and a problem for each stretch of damaged pages."""
    was_damaged = False
    async for page in surviving_pages(reader, start, stop):
        if isinstance(page, DamagedPage) and not was_damaged:
            yield f"rows after the key {start!r:.200} are damaged: {page.cause}"
        was_damaged = isinstance(page, DamagedPage)
        for row in page.rows if isinstance(page, DamagedPage) else page:
            start = row[0]
            yield row


async def _listed_database(
    store: Store, reader: Reader, name: str, packed: bytes, owners: dict[bytes, str]
) -> AsyncIterator[str]:
    try:
        uid = (metadata := layout.unpack_metadata(packed)).uid
    except msgspec.DecodeError:
        yield "its listing cannot be read"
        return
    if owners.setdefault(uid, name) != name:
        yield f"it shares its keys with {owners[uid]}"
        return
    keys = Keys(uid)
    if await reader.get(keys.trash) is not None:
        yield "it is marked for removal"
    try:
        state = layout.unpack_state(await reader.get(keys.state) or b"")
    except (msgspec.DecodeError, Damaged):
        yield "its sequence number and counts are missing or cannot be read"
        state = None
    if state and state.edition != metadata.edition:
        yield f"its sharing is of edition {metadata.edition}, and its counts of {state.edition}"
    async for problem in _database(Audit(store, reader, metadata, state)):
        yield problem


async def _database(audit: Audit) -> AsyncIterator[str]:
    by_family = _rules(audit.keys)
    async for row in _rows(audit.reader, *prefix_range(audit.keys.all)):
        if isinstance(row, str):
            yield row
            continue
        key, value = row
        family, rest = audit.keys.split(key)
        if family not in by_family:
            yield f"orphan key {key!r:.200}"
            continue
        try:
            async for problem in by_family[family](audit, rest, value):
                yield problem
        except UNREADABLE:
            yield f"the row {key!r:.200}, or one that it names, cannot be read"
        except Damaged as error:
            yield f"the row {key!r:.200} names one that is damaged: {error.cause}"
    for count in _COUNTS if audit.state else ():
        stored, counted = getattr(audit.state, count), getattr(audit.counted, count)
        if stored != counted:
            yield f"the count {count!r} is {stored}, but the documents give {counted}"


async def _orphans(reader: Reader, owners: dict[bytes, str]) -> AsyncIterator[str]:
    """Keys outside every database. All are read, since damage anywhere stops a compaction."""
    edges = [edge for uid in sorted(owners) for edge in prefix_range(Keys(uid).all)]
    edges += prefix_range(layout.METADATA)
    last_uid = None
    for start, stop in zip([b"", *edges[1::2]], [*edges[::2], layout.END], strict=True):
        async for row in _rows(reader, start, stop):
            if isinstance(row, str):
                yield row
            elif (key := row[0]).startswith(layout.DATABASES):
                uid = layout.uid_in(key)
                if uid != last_uid and await reader.get(Keys(uid).trash) is None:
                    yield f"orphan keys of a database that is not listed, with the uid {uid.hex()}"
                last_uid = uid
            elif key not in _MARKS and not key.startswith((layout.LEASES, layout.TRASH)):
                yield f"orphan key {key!r:.200}"
