"""Reading, with any number of readers on a few connections.

A snapshot is a transaction, and keeps its connection for as long as its reader dawdles. Two rules
keep such readers from holding up the rest:

- Readers that have had to wait share the next snapshot. It begins after each of them asked, so
  it holds every write that they may expect.
- If no connection comes free, a snapshot is cut. Its next read raises: it never goes on in a
  later transaction.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from itertools import chain
from typing import Any

from sofadb.errors import NotFound, SofaError, Unavailable
from sofadb.pacing import shielded
from sofadb.storage.contract import Reader, Row, value_pages
from sofadb.storage.postgres import schema
from sofadb.storage.postgres.hosts import Connections
from sofadb.storage.postgres.schema import SHORT_BYTES
from sofadb.storage.postgres.session import translated

Fetch = Callable[..., Awaitable[list[Any]]]

_SCANS = {(back, long): schema.scan(back, long) for back in (False, True) for long in (False, True)}
CONNECTIONS = 10
SHARE_SECONDS = 0.1
"""A shorter wait is better than taking turns on one connection."""
IDLE_SECONDS = 1.0
"""A snapshot that has not been read for this long gives way to readers that wait."""
WAIT_SECONDS = 5.0
"""If none is idle for this long, the newest gives way, which has the least work to lose."""
_CUT_SECONDS = 0.25


class Reading:
    """Reads rows and files, over whatever connection is at hand."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch

    async def get(self, key: bytes) -> bytes | None:
        return (await self.get_many([key]))[0]

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        return [row[0] for row in await self._fetch(schema.GET, list(map(schema.indexed, keys)))]

    async def scan(self, start: bytes, stop: bytes, limit: int, reverse: bool = False) -> list[Row]:
        if start >= stop or limit <= 0:
            return []
        long_keys = max(len(start), len(stop)) > SHORT_BYTES
        if not long_keys:
            rows = await self._fetch(_SCANS[reverse, False], start, stop, limit)
            long_keys = any(len(key) > SHORT_BYTES for key, _ in rows)
        if long_keys:
            wide = start[:SHORT_BYTES], stop[:SHORT_BYTES] + b"\xff" * 33
            rows = await self._fetch(_SCANS[reverse, True], *wide, limit, start, stop)
        return [(key, value) for key, value in rows]

    async def read_file(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        while start < stop:
            rows = await self._fetch(schema.GET_CHUNK, name.encode(), start)
            if not rows or not (chunk := rows[0][1][start - rows[0][0] : stop - rows[0][0]]):
                raise NotFound("the attachment's file is gone")
            start += len(chunk)
            yield chunk


class GroupedReading(Reading):
    """The gets of one turn of the event loop share a query, which starts after all were asked."""

    def __init__(self, fetch: Fetch) -> None:
        super().__init__(fetch)
        self._asked: dict[bytes, list[asyncio.Future[bytes | None]]] = {}
        self._queries: set[asyncio.Task[None]] = set()

    async def get(self, key: bytes) -> bytes | None:
        if not self._asked:
            self._queries.add(task := asyncio.create_task(self._answer()))
            task.add_done_callback(self._queries.discard)
        future = asyncio.get_running_loop().create_future()
        self._asked.setdefault(key, []).append(future)
        value: bytes | None = await future
        return value

    async def _answer(self) -> None:
        asked, self._asked = self._asked, {}
        waiting = iter(asked.values())
        try:
            async for page in value_pages(self, list(asked)):
                for value, futures in zip(page, waiting, strict=False):
                    for future in futures:
                        if not future.done():
                            future.set_result(value)
        except Exception as error:
            for future in chain.from_iterable(waiting):
                if not future.done():
                    future.set_exception(error)


class _Snapshot:
    def __init__(self) -> None:
        self.created = self._read = time.monotonic()
        self.readers = 0
        self.ended = asyncio.Event()
        self._reason = "the snapshot has ended"
        self._begun = asyncio.Event()
        self._connection: Any = None
        self._turn = asyncio.Lock()

    async def hold(self, connections: Connections) -> None:
        """The transaction lives in a task of its own, because it belongs to no one reader."""
        try:
            async with connections.one() as self._connection:
                await self._connection.execute(schema.BEGIN_SNAPSHOT)
                self._read = time.monotonic()
                self._begun.set()
                await self.ended.wait()
                async with self._turn:
                    await self._connection.execute("ROLLBACK")
        except SofaError as error:
            self.end(error.reason)
        finally:
            self.ended.set()
            self._begun.set()

    async def begun(self) -> None:
        await self._begun.wait()
        self._check()

    async def fetch(self, query: str, *arguments: object) -> Any:
        # To cancel a query would abort the transaction for all who share it.
        return await shielded(self._fetch(query, *arguments))

    async def _fetch(self, query: str, *arguments: object) -> Any:
        async with self._turn:
            self._check()
            try:
                with translated():
                    return await self._connection.fetch(query, *arguments)
            except SofaError as error:
                self.end(error.reason)
                raise
            finally:
                self._read = time.monotonic()

    def idle_seconds(self) -> float:
        busy = self._turn.locked() or not self._begun.is_set()
        return 0 if busy else time.monotonic() - self._read

    def end(self, reason: str) -> None:
        if not self.ended.is_set():
            self._reason = reason
            self.ended.set()

    def _check(self) -> None:
        if self.ended.is_set():
            raise Unavailable(self._reason)


class Snapshots:
    def __init__(self, connections: Connections) -> None:
        self._connections = connections
        self._held: dict[asyncio.Task[None], _Snapshot] = {}
        """Oldest first."""
        self._queue = asyncio.Lock()

    @asynccontextmanager
    async def take(self) -> AsyncIterator[Reader]:
        asked = time.monotonic()
        async with self._queue:
            snapshot = self._to_share(asked) or await self._start()
            snapshot.readers += 1
        try:
            await snapshot.begun()
            yield Reading(snapshot.fetch)
        finally:
            snapshot.readers -= 1
            if not snapshot.readers:
                snapshot.ended.set()

    async def close(self) -> None:
        for task in self._held:
            task.cancel()
        await asyncio.gather(*self._held, return_exceptions=True)
        self._connections.close()

    def _to_share(self, asked: float) -> _Snapshot | None:
        newest = next(reversed(self._held.values()), None)
        if newest and newest.created > asked + SHARE_SECONDS and not newest.ended.is_set():
            return newest
        return None

    async def _start(self) -> _Snapshot:
        deadline = time.monotonic() + WAIT_SECONDS
        while len(self._held) >= CONNECTIONS:
            # Waiting first lets a burst of short readers through on one connection, with one cut.
            freed, _ = await asyncio.wait(
                self._held, timeout=_CUT_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
            if not freed:
                self._cut_one(overdue=time.monotonic() > deadline)
        snapshot = _Snapshot()
        task = asyncio.create_task(snapshot.hold(self._connections))
        self._held[task] = snapshot
        task.add_done_callback(self._held.pop)
        return snapshot

    def _cut_one(self, overdue: bool) -> None:
        held = list(self._held.values())
        if len(held) < CONNECTIONS or any(snapshot.ended.is_set() for snapshot in held):
            return
        idlest = max(held, key=_Snapshot.idle_seconds)
        reason = "the answer was cut, because other readers needed its connection to PostgreSQL"
        if idlest.idle_seconds() > IDLE_SECONDS:
            idlest.end(reason)
        elif overdue:
            held[-1].end(reason)
