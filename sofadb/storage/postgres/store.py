"""The store. A commit takes three round trips: lock, check and write, commit."""

import asyncio
import random
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any

import asyncpg

from sofadb.errors import SetupError, SofaError
from sofadb.pacing import shielded
from sofadb.storage.contract import (
    FILE_CHUNK_BYTES,
    Reader,
    Revise,
    Values,
    Watchers,
    get_all,
    prefix_range,
)
from sofadb.storage.postgres import schema, snapshots
from sofadb.storage.postgres.hosts import Connections, Hosts
from sofadb.storage.postgres.notifier import Notifier
from sofadb.storage.postgres.reading import GroupedReading, Reading
from sofadb.storage.postgres.session import translated
from sofadb.storage.postgres.snapshots import Snapshots
from sofadb.storage.postgres.url import parse

_BRIEF_CONNECTIONS = 6
_ATTEMPTS = 10
_LOST_RACE = (asyncpg.SerializationError, asyncpg.DeadlockDetectedError)
# Two servers that both find a table missing both create it.
_CREATED_MEANWHILE = (
    asyncpg.UniqueViolationError,
    asyncpg.DuplicateTableError,
    asyncpg.DuplicateObjectError,
    *_LOST_RACE,
)


class PostgresStore(GroupedReading):
    opened = 0
    shared = True
    commits = 0

    def __init__(self, hosts: Hosts, first: Any, brief: Connections, lasting: Connections) -> None:
        """Snapshots and the notifier have connections of their own, so neither waits for others."""
        super().__init__(self._query)
        self._brief, self._snapshots = brief, Snapshots(lasting)
        self._watchers = Watchers()
        self._notifier = Notifier(self, self._watchers, hosts, first)
        self._commits: set[asyncio.Task[bool]] = set()

    @classmethod
    async def open(cls, url: str) -> "PostgresStore":
        try:
            hosts = Hosts(await asyncio.to_thread(parse, url))
            first = await hosts.connect()
            try:
                with translated():
                    await _prepare(first)
            except BaseException:
                first.terminate()
                raise
        except SofaError as error:
            raise SetupError(f"cannot use the store: {error.reason}") from None
        brief = await Connections.open(hosts, _BRIEF_CONNECTIONS)
        return cls(hosts, first, brief, await Connections.open(hosts, snapshots.CONNECTIONS))

    async def _query(self, query: str, *arguments: object) -> list[Any]:
        async with self._brief.one() as connection:
            rows: list[Any] = await connection.fetch(query, *arguments)
            return rows

    def snapshot(self) -> AbstractAsyncContextManager[Reader]:
        return self._snapshots.take()

    async def commit(self, writes: Values, expect: Values, revise: Revise | None = None) -> bool:
        # Cancelling a commit that waits for a standby would make it visible before it is safe.
        self._commits.add(task := asyncio.create_task(self._commit(writes, expect, revise)))
        task.add_done_callback(self._commits.discard)
        return await shielded(task)

    async def _commit(self, writes: Values, expect: Values, revise: Revise | None) -> bool:
        """Only a refusal that proves nothing was written is retried, never a lost connection."""
        if not (writes or expect):
            return True
        async with self._brief.one() as connection:
            for attempt in range(1, _ATTEMPTS + 1):
                try:
                    written = await _transact(connection, writes, expect, revise)
                    break
                except _LOST_RACE:
                    if attempt == _ATTEMPTS:
                        raise
                    await connection.execute("ROLLBACK")
                    await asyncio.sleep(random.random() * 0.002 * 2**attempt)
                    # What `revise` made of the failed attempt no longer stands.
                    if revise:
                        return False
        if written is not None:
            self._watchers.wake(written)
            self._notifier.committed()
        return written is not None

    async def put_file(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        start = 0
        async for chunk in chunks:
            for offset in range(0, len(chunk), 2 * FILE_CHUNK_BYTES):
                piece = chunk[offset : offset + 2 * FILE_CHUNK_BYTES]
                await self._query(schema.PUT_CHUNK, name.encode(), start + offset, piece)
            start += len(chunk)

    async def delete_files(self, name: str) -> None:
        key = name.encode()
        for names in (key, key + b"\0"), prefix_range(key + b"/"):
            while await self._query(schema.DELETE_CHUNKS, *names):
                pass

    async def changed(self, seen: Values) -> None:
        await self._notifier.changed(seen)

    async def reclaim(self, prefix: bytes) -> None:
        """The engine's own vacuum reuses the space."""

    async def close(self) -> None:
        # The notifier goes last: it is what ends a commit to a host that has gone silent.
        await asyncio.gather(*self._commits, self.finish(), return_exceptions=True)
        await self._snapshots.close()
        await self._notifier.close()
        self._brief.close()


async def _transact(
    connection: Any, writes: Values, expect: Values, revise: Revise | None
) -> Values | None:
    """Returns what was written, or None if an expectation failed."""
    await connection.execute(schema.begin([*writes, *expect]))
    while not await _put_if(connection, writes, expect):
        revised = None
        if revise:
            current = await get_all(Reading(connection.fetch), list(expect))
            revised = revise(dict(zip(expect, current, strict=True)))
        if revised is None:
            await connection.execute("ROLLBACK")
            return None
        writes, expect = revised
    await connection.execute(schema.finish([key for key, value in writes.items() if value is None]))
    return writes


async def _put_if(connection: Any, writes: Values, expect: Values) -> bool:
    """`unnest` fills a short array with nulls, which spares the driver from sending them."""
    present = {key: value for key, value in expect.items() if value is not None}
    keys = [key for key, value in writes.items() if value is not None]
    long = [key for key in keys if len(key) > schema.SHORT_BYTES]
    if long:
        keys.sort(key=len, reverse=True)
    holds: bool = await connection.fetchval(
        schema.PUT_IF,
        schema.all_indexed([*present, *(expect.keys() - present.keys())]),
        list(present.values()),
        schema.all_indexed(keys),
        keys[: len(long)],
        [writes[key] for key in keys],
    )
    return holds


async def _prepare(connection: Any) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        version = None
        with suppress(asyncpg.UndefinedTableError):
            version = await connection.fetchval(schema.READ_VERSION)
        if version is not None and version > schema.VERSION:
            raise SetupError(
                f"it has schema version {version}, which is newer than this SofaDB's "
                f"({schema.VERSION}): upgrade SofaDB"
            )
        try:
            for statement in schema.CREATE if version is None else ():
                await connection.execute(statement)
            return
        except _CREATED_MEANWHILE:
            if attempt == _ATTEMPTS:
                raise
