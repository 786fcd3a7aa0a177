"""One index in the store, brought up to date from the feed a step at a time.

Each step commits its rows together with its position, and expects the position that it started
from. So a crash loses one step at most, and two servers that both build cannot corrupt it.
"""

import asyncio
from typing import NamedTuple

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.contents import state_from
from sofadb.database.database import Database
from sofadb.database.layout import IndexKeys, IndexRow, IndexState, Keys, State
from sofadb.query import blocks
from sofadb.query.definitions import Definition, Emitted
from sofadb.storage.contract import PAGE_ROWS, Reader, get_all, pages, prefix_range
from sofadb.wire.document import DESIGN

Writes = dict[bytes, bytes | None]


class _Page(NamedTuple):
    """Documents to index. Their rows are on their way, since JavaScript runs in another process."""

    ids: list[str]
    rows: asyncio.Task[dict[str, Emitted]]


class Index:
    def __init__(self, database: Database, definition: Definition) -> None:
        self.database = database
        self.definition = definition
        self.keys = database.keys.index(definition.signature)
        self._ahead: tuple[tuple[int, int], int, _Page] | None = None
        """The `seq` and `purges` that the next step should start from, its end, and its page."""

    async def step(self) -> IndexState | None:
        """Do a little of what is left. Returns the position then, or None if nothing was left."""
        database = self.database
        packed, goal = await database.store.get(self.keys.state), await database.contents.state()
        state = layout.unpack_index_state(packed) if packed else IndexState(purges=goal.purges)
        if self._ahead and self._ahead[0] != (state.seq, goal.purges):
            self.stop()
        if state.dropping:
            await drop(database, self.keys)
            return IndexState()
        if state.purges < goal.purges:
            ids, state = await self._purged(state, goal)
            page = self._begin(ids)
        elif state.seq < goal.seq or packed is None:
            seq, page = self._ahead[1:] if self._ahead else await self._changed(state.seq, goal)
            state, self._ahead = replace(state, seq=seq), None
        else:
            return None
        try:
            if state.seq < goal.seq and state.purges == goal.purges and not self._ahead:
                self._ahead = (state.seq, goal.purges), *await self._changed(state.seq, goal)
            writes, rows = await self._reindexed(page)
        finally:
            _abandon(page)
        state = replace(state, rows=state.rows + rows, steps=state.steps + 1)
        writes[self.keys.state] = layout.pack(state)
        await database.commit(writes, {self.keys.state: packed})
        return state

    def stop(self) -> None:
        """Drop what was begun for the next step."""
        if self._ahead:
            _abandon(self._ahead[2])
            self._ahead = None

    async def _changed(self, since: int, goal: State) -> tuple[int, _Page]:
        """The next page of the feed, and where it ends."""
        contents = self.database.contents
        if not (changes := await anext(contents.changes(since), None)):
            return goal.seq, self._begin([])
        ids = [change.id for change in changes]
        # The rest of a page that is too large to take whole is left for the next step.
        tops = await contents.reader.get_many(list(map(contents.keys.top, ids)))
        return changes[len(tops) - 1].seq, self._begin(ids[: len(tops)], tops)

    def _begin(self, ids: list[str], tops: list[bytes | None] | None = None) -> _Page:
        return _Page(ids, asyncio.create_task(self._emit(ids, tops)))

    async def _emit(self, ids: list[str], tops: list[bytes | None] | None) -> dict[str, Emitted]:
        contents, definition = self.database.contents, self.definition
        rows: dict[str, Emitted] = {}
        async for page in contents.tops(ids) if tops is None else contents.unpacked(ids, tops):
            if docs := [
                (doc_id, top)
                for doc_id, top in page
                if top and not top.kept.revision.deleted
                if definition.includes_designs or not doc_id.startswith(DESIGN)
            ]:
                emitted = await definition.emit(self.database.shared.javascript, docs)
                rows |= {doc_id: own for (doc_id, _), own in zip(docs, emitted, strict=True)}
        return rows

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

    async def _reindexed(self, page: _Page) -> tuple[Writes, int]:
        """What replaces these documents' rows, and by how many the index grows."""
        store, keys = self.database.store, self.keys
        writes: Writes = {}
        places: list[bytes] = []
        backs = await get_all(store, [keys.back(doc_id) for doc_id in page.ids])
        for doc_id, back in zip(page.ids, backs, strict=True):
            if back:
                places += layout.unpack_places(back)
                writes[keys.back(doc_id)] = None
        writes |= dict.fromkeys(keys.rows + place for place in places)
        removed = len(places)
        for doc_id, rows in (await page.rows).items():
            own = []
            for number, (collated, key, value) in enumerate(rows):
                own.append(place := layout.row_place(collated, doc_id, number))
                writes[keys.rows + place] = layout.pack(IndexRow(doc_id, key, value))
            if own:
                writes[keys.back(doc_id)] = layout.pack(own)
            places += own
        if self.definition.reducer and places:
            writes |= await blocks.spoiled(store, keys, places)
        return writes, len(places) - 2 * removed


def _abandon(page: _Page) -> None:
    """Nobody needs its rows any more, nor to hear why there are none."""
    page.rows.cancel()
    page.rows.add_done_callback(lambda done: done.cancelled() or done.exception())


async def stored_state(reader: Reader, keys: IndexKeys) -> IndexState | None:
    return _usable(await reader.get(keys.state))


async def states(reader: Reader, keys: Keys, index: IndexKeys) -> tuple[State, IndexState | None]:
    """Those of a database and of its index, in one read."""
    goal, packed = await reader.get_many([keys.state, index.state])
    return state_from(goal), _usable(packed)


def _usable(packed: bytes | None) -> IndexState | None:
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
