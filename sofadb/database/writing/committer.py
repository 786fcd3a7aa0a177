"""Group commit: all the updates that are waiting go to the store together, with one sync.

Sequence numbers are given out here. Each commit expects the State that it counted from, so they
become visible in order even when several servers share the store.
"""

import asyncio
from collections import deque
from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.layout import Change, Keys, State, Top
from sofadb.database.sharing import index
from sofadb.errors import NotFound
from sofadb.history.revision import Revision
from sofadb.storage.contract import Store, Values, get_all
from sofadb.wire.document import DESIGN

_GROUP_UPDATES = 2000
_GATHER_TURNS = 8
_WORTH_A_SYNC = 64
"""A batch of this many updates goes at once, and is synced while the others are drafted."""


class Move(msgspec.Struct, frozen=True, gc=False):
    """A document's Top is replaced. The feed, the counts and the indexes of Tops follow."""

    id: str
    key: bytes
    old: Top | None
    new: Top | None
    """As it is to be stored. None if the document is purged."""
    top: Revision | None
    """The new revision with all its entries, as the counts need it."""
    purged: bool = False
    edition: int = 0
    """Of the sharing that it was drafted under."""
    ends_edition: bool = False


class Update(msgspec.Struct, gc=False):
    """Writes to one database that commit together, or not at all."""

    keys: Keys
    writes: Values
    expect: Values
    move: Move | None = None
    committed: bool = False


class Committer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: deque[tuple[Sequence[Update], asyncio.Future[None]]] = deque()
        self._task: asyncio.Task[None] | None = None
        self._writers = 0
        """How many were waiting or answered when the last commit ended."""

    def commit(self, updates: Sequence[Update]) -> asyncio.Future[None]:
        """Set `committed` on each, unless an expectation failed or its database is gone."""
        done = asyncio.get_running_loop().create_future()
        self._waiting.append((updates, done))
        if self._task is None:
            self._task = asyncio.create_task(self._drain())
        return done

    async def commit_one(self, keys: Keys, writes: Values, expect: Values) -> bool:
        """False if an expectation failed. Raises `NotFound` if the database is gone."""
        update = Update(keys, writes, expect)
        await self.commit([update])
        if not update.committed and await self._store.get(keys.state) is None:
            raise NotFound("the database was deleted")
        return update.committed

    async def finish(self) -> None:
        if self._task:
            await self._task

    async def _drain(self) -> None:
        """Ends with its last answer: a program that has that may stop or tear down its loop."""
        while self._waiting:
            await self._gather()
            group: list[Update] = []
            futures = []
            while self._waiting and len(group) < _GROUP_UPDATES:
                updates, done = self._waiting.popleft()
                group += updates
                futures.append(done)
            failure = None
            try:
                await self._commit_group(group)
            except Exception as error:
                failure = error
            for done in futures:
                if done.cancelled():
                    continue
                if failure:
                    done.set_exception(failure)
                else:
                    done.set_result(None)
            self._writers = len(self._waiting) + len(futures)
        self._task = None

    async def _gather(self) -> None:
        """Let those who were last answered write again, and share the next sync.

        This counts turns of the event loop, which take no time unless there is work in them.
        """
        for _ in range(_GATHER_TURNS):
            if len(self._waiting) >= self._writers or len(self._waiting[0][0]) >= _WORTH_A_SYNC:
                return
            await asyncio.sleep(0)

    async def _commit_group(self, group: list[Update]) -> None:
        accepted: list[Update] = []

        def plan(known: Values) -> tuple[Values, Values] | None:
            batch = _Batch(dict(known))
            accepted[:] = [update for update in group if batch.add(update)]
            doubted[:] = batch.expect
            return (batch.finish(), batch.expect) if accepted else None

        # Expectations nearly always hold, so they are only read after a commit has failed.
        doubted = list({update.keys.state for update in group})
        while planned := plan(dict(zip(doubted, await get_all(self._store, doubted), strict=True))):
            if await self._store.commit(*planned, plan):
                break
        for update in accepted:
            update.committed = True


class _Batch:
    def __init__(self, known: dict[bytes, bytes | None]) -> None:
        self.expect = known
        self._writes: dict[bytes, bytes | None] = {}
        self._states: dict[bytes, State] = {}

    def add(self, update: Update) -> bool:
        keys, expect, writes = update.keys, self.expect, self._writes
        if expect[keys.state] is None:
            return False
        if move := update.move:
            state = self._states.get(keys.state) or self._load_state(keys)
            if move.edition != state.edition:
                return False
        unseen = {}
        for key, value in update.expect.items():
            if key not in writes and key not in expect:
                unseen[key] = value
            elif value != writes.get(key, expect.get(key)):
                return False
        expect |= unseen
        writes |= update.writes
        if move:
            self._move(keys, state, move)
            state.edition += move.ends_edition
        return True

    def _load_state(self, keys: Keys) -> State:
        state = self._states[keys.state] = layout.unpack_state(self.expect[keys.state] or b"")
        return state

    def _move(self, keys: Keys, state: State, move: Move) -> None:
        writes, doc_id, old, new, top = self._writes, move.id, move.old, move.new, move.top
        if new and new.seq:
            # Only the history has changed, which is no news for the feed.
            self._store_top(keys, state, move, new)
            return
        if doc_id.startswith(DESIGN):
            state.designs += 1
        if old:
            state.count(old.kept.revision, old.others, -1)
            writes[keys.change(old.seq)] = None
            if old.kept.revision.conflicts or old.others:
                writes[keys.conflict(doc_id)] = None
        if move.purged:
            state.purges += 1
            writes[keys.purge(state.purges)] = doc_id.encode()
            writes[keys.purge(max(0, state.purges - layout.PURGES_KEPT))] = None
        if new is None or top is None:
            self._store_top(keys, state, move, None)
            return
        state.count(top, new.others, 1)
        seq = state.seq = state.seq + 1
        # A copy, because the batch is planned again if another server commits first.
        self._store_top(keys, state, move, replace(new, seq=seq))
        change = Change(seq, doc_id, top.id, top.deleted, new.finished, new.others)
        writes[keys.change(seq)] = layout.pack(change)
        if (top.conflicts or new.others) and layout.is_conflicted(top, new.others):
            writes[keys.conflict(doc_id)] = b""

    def _store_top(self, keys: Keys, state: State, move: Move, new: Top | None) -> None:
        old = move.old
        if (old and old.audience) or (new and new.audience):
            if new and new.audience:
                new = replace(new, audience=index.numbered(new.audience, new.seq))
            before = index.rows_of(keys, move.id, old, old.kept.revision) if old else {}
            after = index.rows_of(keys, move.id, new, move.top) if new and move.top else {}
            self._writes |= index.changes(keys, before, after, state.seq)
        self._writes[move.key] = layout.pack(new) if new else None

    def finish(self) -> Values:
        for key, state in self._states.items():
            self._writes[key] = layout.pack(state)
        return self._writes
