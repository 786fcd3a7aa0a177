"""Reductions kept for blocks of a view's rows, so that a query reads only the rows at its edges.

A block runs from its start to the next block's. A change to a row spoils its block, and a spoiled
block is simply read row by row until it has been reduced again.
"""

from bisect import bisect_right
from collections.abc import Iterable

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.database import Database
from sofadb.database.layout import Block, IndexKeys
from sofadb.query.collation import AFTER
from sofadb.query.reducers import Reducer
from sofadb.storage.contract import PAGE_BYTES, Reader, Row, pages, prefix_range

BLOCK_ROWS = 500
_BLOCK_BYTES = 2 * PAGE_BYTES
SPOILED = b""

Stretch = tuple[bytes, bytes, bytes]
"""A block's start, its stop, and what is stored for it."""


async def directory(reader: Reader, keys: IndexKeys) -> list[Stretch]:
    stored = {b"": SPOILED}
    async for rows in pages(reader, *prefix_range(keys.blocks)):
        stored.update((key.removeprefix(keys.blocks), value) for key, value in rows)
    return list(zip(stored, [*list(stored)[1:], AFTER], stored.values(), strict=True))


async def spoiled(reader: Reader, keys: IndexKeys, places: Iterable[bytes]) -> dict[bytes, bytes]:
    starts = [start for start, _, _ in await directory(reader, keys)]
    return {keys.blocks + starts[bisect_right(starts, place) - 1]: SPOILED for place in places}


async def refresh(database: Database, keys: IndexKeys, reducer: Reducer) -> None:
    """Reduce the spoiled blocks again. Stops if the index moves on."""
    packed = await database.store.get(keys.state)
    if packed is None or (state := layout.unpack_index_state(packed)).dropping:
        return
    for start, stop, stored in await directory(database.store, keys):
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
    reductions = await reducer.run(database.javascript, batches)
    for place, batch, reduction in zip(parts, batches, reductions, strict=True):
        writes[keys.blocks + place] = layout.pack(Block(batch[0].key, batch[-1].key, reduction))
    return writes, rest
