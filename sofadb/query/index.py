"""One index in the store, brought up to date from the feed a step at a time.

Each step commits its rows together with its position, and expects the position that it started
from. So a crash loses one step at most, and two servers that both build cannot corrupt it.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.database import Database
from sofadb.database.layout import IndexKeys, IndexRow, IndexState, State
from sofadb.query import blocks
from sofadb.query.definitions import Definition
from sofadb.storage.contract import PAGE_ROWS, Reader, get_all, pages, prefix_range, value_pages
from sofadb.wire.document import DESIGN

Writes = dict[bytes, bytes | None]


class Index:
    def __init__(self, database: Database, definition: Definition) -> None:
        self.database = database
        self.definition = definition
        self.keys = database.keys.index(definition.signature)

    async def step(self) -> IndexState | None:
        """Do a little of what is left. Returns the position then, or None if nothing was left."""
        database = self.database
        packed, goal = await database.store.get(self.keys.state), await database.contents.state()
        state = layout.unpack_index_state(packed) if packed else IndexState(purges=goal.purges)
        if state.dropping:
            await drop(database, self.keys)
            return IndexState()
        if state.purges < goal.purges:
            ids, state = await self._purged(state, goal)
        elif state.seq < goal.seq or packed is None:
            page = await anext(database.contents.changes(state.seq), None)
            ids = [change.id for change in page or ()]
            # The rows of a page that is too large to take whole are left for the next step.
            ids = ids[: len(await anext(value_pages(database.store, self._tops(ids)), []))]
            state = replace(state, seq=page[len(ids) - 1].seq if page else goal.seq)
        else:
            return None
        writes, rows = await self._reindexed(ids)
        state = replace(state, rows=state.rows + rows, steps=state.steps + 1)
        writes[self.keys.state] = layout.pack(state)
        await database.commit(writes, {self.keys.state: packed})
        return state

    def _tops(self, ids: Sequence[str]) -> list[bytes]:
        return [self.database.keys.top(doc_id) for doc_id in ids]

    async def _purged(self, state: IndexState, goal: State) -> tuple[list[str], IndexState]:
        store, keys = self.database.store, self.database.keys
        if not state.recheck and (doc_id := await store.get(keys.purge(state.purges + 1))):
            return [doc_id.decode()], replace(state, purges=state.purges + 1)
        # The list of purges does not reach back this far, so every document is looked at again.
        start, stop = prefix_range(self.keys.backs)
        upto, cursor = state.recheck or (goal.purges, start)
        rows = await store.scan(cursor, stop, PAGE_ROWS)
        if not rows:
            return [], replace(state, purges=upto, recheck=None)
        ids = [key.removeprefix(self.keys.backs).decode() for key, _ in rows]
        return ids, replace(state, recheck=(upto, rows[-1][0] + b"\0"))

    async def _reindexed(self, ids: list[str]) -> tuple[Writes, int]:
        """What replaces these documents' rows, and by how many the index grows."""
        database, keys = self.database, self.keys
        writes: Writes = {}
        places: list[bytes] = []
        backs = await get_all(database.store, [keys.back(doc_id) for doc_id in ids])
        for doc_id, back in zip(ids, backs, strict=True):
            if back:
                places += layout.unpack_places(back)
                writes[keys.back(doc_id)] = None
        writes |= dict.fromkeys(keys.rows + place for place in places)
        removed = len(places)
        if not self.definition.includes_designs:
            ids = [doc_id for doc_id in ids if not doc_id.startswith(DESIGN)]
        async for page in database.contents.tops(ids):
            docs = [(each, top) for each, top in page if top and not top.kept.revision.deleted]
            emitted = await self.definition.emit(database.shared.javascript, docs) if docs else []
            for (doc_id, _), rows in zip(docs, emitted, strict=True):
                own = [layout.row_place(row[0], doc_id, number) for number, row in enumerate(rows)]
                for place, (_, key, value) in zip(own, rows, strict=True):
                    writes[keys.rows + place] = layout.pack(IndexRow(doc_id, key, value))
                if own:
                    writes[keys.back(doc_id)] = layout.pack(own)
                places += own
        if self.definition.reducer and places:
            writes |= await blocks.spoiled(database.store, keys, places)
        return writes, len(places) - 2 * removed


async def stored_state(reader: Reader, keys: IndexKeys) -> IndexState | None:
    packed = await reader.get(keys.state)
    state = layout.unpack_index_state(packed) if packed else None
    return None if state is None or state.dropping else state


async def drop(database: Database, keys: IndexKeys) -> None:
    """Every commit expects the mark, so that a drop cannot eat into a build that follows it."""
    packed = await database.store.get(keys.state)
    mark = layout.pack(IndexState(dropping=True))
    if packed is None or not await database.commit({keys.state: mark}, {keys.state: packed}):
        return
    async for rows in pages(database.store, *prefix_range(keys.all)):
        if not await database.commit({key: None for key, _ in rows}, {keys.state: mark}):
            return
    await database.commit({keys.state: None}, {keys.state: mark})
