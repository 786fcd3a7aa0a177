"""The consistency check's rules for indexes. One that is being dropped may be in any state."""

from collections.abc import AsyncIterator

from sofadb.database import layout
from sofadb.database.layout import IndexKeys, IndexState
from sofadb.database.upkeep.check.audit import Audit
from sofadb.storage.contract import pages, prefix_range


async def state(audit: Audit, signature: bytes, value: bytes) -> AsyncIterator[str]:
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


async def part(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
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
    else:
        problems = _block(audit, keys, name, value)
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


async def _block(audit: Audit, keys: IndexKeys, start: bytes, value: bytes) -> AsyncIterator[str]:
    if not value:
        return
    block, reader = layout.unpack_block(value), audit.reader
    later = await reader.scan(keys.blocks + start + b"\0", prefix_range(keys.blocks)[1], 1)
    stop = later[0][0].removeprefix(keys.blocks) if later else layout.END
    edges = [
        layout.unpack_index_row(row).key
        for backwards in (False, True)
        for _, row in await reader.scan(keys.rows + start, keys.rows + stop, 1, backwards)
    ]
    if edges != [block.first, block.last]:
        yield f"has a reduction from {block.first!r:.80} that is not of the rows there"
