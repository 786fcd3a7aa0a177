"""Reductions kept for blocks of a view's rows, so that a query reads only the rows at its edges.

A block runs from its start to the next block's. A change to a row spoils its block, and a spoiled
block is simply read row by row until it has been reduced again.
"""

from bisect import bisect_left
from collections.abc import AsyncIterator, Iterable

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.database import Database
from sofadb.database.layout import Block, IndexKeys
from sofadb.query.collation import AFTER
from sofadb.query.reducers import Reducer
from sofadb.storage.contract import PAGE_BYTES, Reader, Row, pages

BLOCK_ROWS = 500
_BLOCK_BYTES = 2 * PAGE_BYTES
SPOILED = b""

Stretch = tuple[bytes, bytes, bytes]
"""A start, a stop, and what is stored for them if they are a block's, or else `SPOILED`."""


async def stretches(
    reader: Reader, keys: IndexKeys, start: bytes, stop: bytes, descending: bool = False
) -> AsyncIterator[Stretch]:
    """A range of places, cut wherever a block starts."""
    blocks = _stored(reader, keys, start, stop, descending)
    # Unless the range is open, it may end in the middle of its last block.
    last_is_whole = stop == AFTER
    if descending:
        whole = last_is_whole
        async for place, stored in blocks:
            yield place, stop, stored if whole else SPOILED
            stop, whole = place, True
        if start < stop:
            yield start, stop, SPOILED
    else:
        current = SPOILED
        async for place, stored in blocks:
            if start < place:
                yield start, place, current
            start, current = place, stored
        if start < stop:
            yield start, stop, current if last_is_whole else SPOILED


async def _stored(
    reader: Reader, keys: IndexKeys, start: bytes, stop: bytes, descending: bool
) -> AsyncIterator[Row]:
    async for rows in pages(reader, keys.blocks + start, keys.blocks + stop, descending):
        for key, stored in rows:
            yield key.removeprefix(keys.blocks), stored


async def spoiled(reader: Reader, keys: IndexKeys, places: Iterable[bytes]) -> dict[bytes, bytes]:
    """The writes that spoil the blocks of these places, of which there is at least one."""
    ordered = sorted(places)
    before = await reader.scan(keys.blocks, keys.blocks + ordered[0] + b"\0", 1, True)
    first = before[0][0].removeprefix(keys.blocks) if before else b""
    return {
        keys.blocks + start: SPOILED
        async for start, stop, _ in stretches(reader, keys, first, ordered[-1] + b"\0")
        if bisect_left(ordered, start) < bisect_left(ordered, stop)
    }


async def refresh(database: Database, keys: IndexKeys, reducer: Reducer) -> None:
    """Reduce the spoiled blocks again. Stops if the index moves on."""
    packed = await database.store.get(keys.state)
    if packed is None or (state := layout.unpack_index_state(packed)).dropping:
        return
    async for start, stop, stored in stretches(database.store, keys, b"", AFTER):
        rest: bytes | None = start if stored == SPOILED else None
        while rest is not None:
            writes, rest = await _reduced(database, keys, reducer, rest, stop)
            # Starts may change, which a step that was planned against the old ones must notice.
            before, state = packed, replace(state, steps=state.steps + 1)
            writes[keys.state] = packed = layout.pack(state)
            if not await database.commit(writes, {keys.state: before}):
                return


async def _reduced(
    database: Database, keys: IndexKeys, reducer: Reducer, start: bytes, stop: bytes
) -> tuple[dict[bytes, bytes | None], bytes | None]:
    """The block at `start`, or if it has grown, two and where the spoiled rest begins."""
    rows: list[Row] = []
    size, overgrown = 0, False
    async for page in pages(database.store, keys.rows + start, keys.rows + stop):
        rows += page
        size += sum(len(value) for _, value in page)
        if overgrown := len(rows) > 2 * BLOCK_ROWS or (size > _BLOCK_BYTES and len(rows) > 2):
            break
    if not rows:
        return {keys.blocks + start: None}, None
    writes: dict[bytes, bytes | None] = {}
    parts, rest = {start: rows}, None
    if overgrown:
        cut = min(BLOCK_ROWS, (len(rows) - 1) // 2)
        second, rest = (rows[n][0].removeprefix(keys.rows) for n in (cut, 2 * cut))
        parts = {start: rows[:cut], second: rows[cut : 2 * cut]}
        writes[keys.blocks + rest] = SPOILED
    batches = [[layout.unpack_index_row(value) for _, value in part] for part in parts.values()]
    reductions = await reducer.run(database.shared.javascript, batches)
    for place, batch, reduction in zip(parts, batches, reductions, strict=True):
        writes[keys.blocks + place] = layout.pack(Block(batch[0].key, batch[-1].key, reduction))
    return writes, rest
