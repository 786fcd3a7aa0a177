"""Keeping indexes up to date in the background, and dropping those that nothing names."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from sofadb.database import layout
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.layout import IndexState, State
from sofadb.database.system.leases import alone
from sofadb.errors import FunctionFailed, NotFound, SofaError, Unavailable
from sofadb.query import blocks
from sofadb.query.definitions import Definition, definitions
from sofadb.query.index import Index, drop, states, stored_state
from sofadb.storage.contract import PAGE_ROWS, pages, prefix_range

log = logging.getLogger(__name__)

_RETRY_SECONDS = 2.0


class Build:
    """One index on its way to the end of the feed."""

    def __init__(self, index: Index) -> None:
        self.index = index
        self.started = index.database.author.now()
        self.seq = 0
        self.moved = asyncio.Event()
        self.failure: Exception | None = None

    def announce(self) -> None:
        self.moved.set()
        self.moved = asyncio.Event()


class Engine:
    def __init__(self) -> None:
        self.builds: dict[bytes, Build] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._users: Counter[bytes] = Counter()
        self._watched: set[bytes] = set()
        self._interrupted: set[Database] = set()
        self._closed = False

    def follow(self, database: Database) -> None:
        """Build the indexes that its design documents name, and drop the others."""
        self._spawn(self._follow(database))

    async def close(self) -> None:
        self._closed = True
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    @asynccontextmanager
    async def reading(
        self, index: Index, update: str = "true"
    ) -> AsyncIterator[tuple[Contents, IndexState | None]]:
        """A snapshot in which the index holds every write acknowledged so far, and its state there.

        With `update` false or lazy, it holds whatever it holds; lazy then starts an update.
        """
        database = index.database
        async with database.store.snapshot() as reader:
            wanted, state = await states(reader, database.keys, index.keys)
            fresh = _has_reached(state, wanted)
            if not fresh and update == "lazy":
                self.start(index)
            if fresh or update != "true":
                yield database.contents_in(reader), state
                return
        with self._using(index):
            while True:
                build = self.start(index)
                await build.moved.wait()
                if build.failure:
                    raise build.failure
                async with database.snapshot() as contents:
                    if _has_reached(
                        state := await stored_state(contents.reader, index.keys), wanted
                    ):
                        yield contents, state
                        return

    @contextmanager
    def _using(self, index: Index) -> Iterator[None]:
        """A step may store an index after it was tidied away, so its last user looks again."""
        key = index.keys.state
        self._users[key] += 1
        try:
            yield
        finally:
            self._users[key] -= 1
            if not self._users[key]:
                del self._users[key]
                self._spawn(self._drop_if_unnamed(index))

    async def _drop_if_unnamed(self, index: Index) -> None:
        with suppress(SofaError):
            if not await self._is_named(index):
                await self.tidy(index.database)

    def start(self, index: Index) -> Build:
        if (build := self.builds.get(index.keys.state)) is None:
            build = self.builds[index.keys.state] = Build(index)
            self._spawn(self._run(build))
        return build

    async def _run(self, build: Build) -> None:
        index = build.index
        try:
            with self._using(index):
                if index.database.store.shared and await self._is_long(index):
                    await self._take_turn(build)
                else:
                    await self._advance(build)
        except Exception as error:
            build.failure = error
            if not isinstance(error, NotFound):
                log.warning("the index %r stopped: %r", index.definition.name, error)
            self._outlast(error, index.database)
        finally:
            index.stop()
            del self.builds[index.keys.state]
            build.announce()

    async def _is_long(self, index: Index) -> bool:
        """For less than a page, a lease would cost more than doing the work twice."""
        goal, state = await states(index.database.store, index.database.keys, index.keys)
        return goal.seq - (state.seq if state else 0) >= PAGE_ROWS and await self._is_named(index)

    async def _take_turn(self, build: Build) -> None:
        index = build.index

        async def work() -> None:
            # It may have been dropped during the wait, and a step would bring it back.
            if await self._is_named(index):
                await self._advance(build)

        relay = asyncio.create_task(_relay_progress(build))
        try:
            await alone(index.database.store, index.keys.state, work)
        finally:
            relay.cancel()

    async def _advance(self, build: Build) -> None:
        index = build.index
        while state := await index.step():
            build.seq = state.seq
            if _has_reached(state, await index.database.contents.state()):
                break
            build.announce()
            if not await self._is_named(index):
                break
        if reducer := index.definition.reducer:
            # A reduce that fails does so again for the query that asks for it.
            with suppress(FunctionFailed):
                await blocks.refresh(index.database, index.keys, reducer)

    def _outlast(self, error: Exception, database: Database) -> None:
        """What an outage of a shared store has stopped starts again, with no query to ask."""

        async def resume() -> None:
            await asyncio.sleep(_RETRY_SECONDS)
            self._interrupted.remove(database)
            await self._follow(database)

        outage = isinstance(error, Unavailable) and database.store.shared
        if outage and database not in self._interrupted:
            self._interrupted.add(database)
            self._spawn(resume())

    async def _is_named(self, index: Index) -> bool:
        return index.definition.signature in await _named(index.database)

    async def _follow(self, database: Database) -> None:
        """The design documents have changed, or are seen for the first time."""
        try:
            await self.tidy(database)
            # Even one that is up to date may have been stopped with its blocks still spoiled.
            for definition in definitions(await database.follow_designs()).automatic:
                self.start(Index(database, definition))
            if database.keys.all not in self._watched:
                await self._follow_purges(database)
        except NotFound:
            pass
        except SofaError as error:
            log.warning("the indexes of %r were not tidied: %r", database.name, error.reason)
            self._outlast(error, database)

    async def _follow_purges(self, database: Database) -> None:
        """What is purged must leave the indexes even if nobody queries them."""
        keys, listing = database.keys, layout.metadata_key(database.name)
        self._watched.add(keys.all)
        try:
            while await _named(database):
                listed = await database.store.get(listing)
                purges = (await database.contents.state()).purges
                for definition in (await _named(database)).values():
                    await self._forget(Index(database, definition), purges)
                if (await database.contents.state()).purges == purges:
                    await database.store.changed({keys.purge(purges + 1): None, listing: listed})
        finally:
            self._watched.remove(keys.all)

    async def _forget(self, index: Index, purges: int) -> None:
        while True:
            building = index.keys.state in self.builds
            state = await stored_state(index.database.store, index.keys)
            # A first step that is under way may have read a document before it was purged.
            behind = state.purges < purges if state else building and purges > 0
            if not behind:
                return
            build = self.start(index)
            await build.moved.wait()
            if build.failure:
                return

    async def tidy(self, database: Database) -> None:
        async for rows in pages(database.store, *prefix_range(database.keys.indexes)):
            named = await _named(database)
            for key, _ in rows:
                if (signature := key.removeprefix(database.keys.indexes)) not in named:
                    while build := self.builds.get(key):
                        await build.moved.wait()
                    unnamed = database.keys.index(signature)
                    await drop(database, unnamed)
                    await database.store.reclaim(unnamed.all)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        if self._closed:
            work.close()
            return
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


def _has_reached(state: IndexState | None, goal: State) -> bool:
    return state is not None and state.seq >= goal.seq and state.purges >= goal.purges


async def _relay_progress(build: Build) -> None:
    """Under constant writes the holder of the lease may never finish, but queries here can."""
    store, key = build.index.database.store, build.index.keys.state
    while True:
        try:
            if packed := await store.get(key):
                build.seq = layout.unpack_index_state(packed).seq
                build.announce()
            await store.changed({key: packed})
        except SofaError:
            await asyncio.sleep(_RETRY_SECONDS)


async def _named(database: Database) -> dict[bytes, Definition]:
    return definitions(await database.follow_designs()).by_signature
