"""Snapshots for any number of readers, on a few connections.

A snapshot is a transaction, and keeps its connection for as long as its reader dawdles. Two rules
keep such readers from holding up the rest:

- Readers share a snapshot that begins after each of them asked, so that it holds every write that
  they may expect. Those are the ones that asked together, or have had to wait.
- If no connection comes free, a snapshot is cut. Its next read raises: it never goes on in a
  later transaction.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from sofadb.errors import SofaError, Unavailable
from sofadb.pacing import shielded
from sofadb.storage.contract import Reader
from sofadb.storage.postgres import schema
from sofadb.storage.postgres.hosts import Connections
from sofadb.storage.postgres.reading import GroupedReading
from sofadb.storage.postgres.session import translated

CONNECTIONS = 10
IDLE_SECONDS = 1.0
"""A snapshot that has not been read for this long gives way to readers that wait."""
WAIT_SECONDS = 5.0
"""If none is idle for this long, the newest gives way, which has the least work to lose."""
_CUT_SECONDS = 0.25


class _Snapshot:
    def __init__(self) -> None:
        self.reading = GroupedReading(self._fetch_whole)
        self.sent = math.inf
        """When it was asked of PostgreSQL."""
        self._read = time.monotonic()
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
                self.sent = time.monotonic()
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

    async def _fetch_whole(self, query: str, *arguments: object) -> Any:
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
            yield snapshot.reading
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
        if newest and newest.sent > asked and not newest.ended.is_set():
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
