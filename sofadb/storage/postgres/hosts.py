"""Finding the host that takes writes, and leaving one that has gone silent.

All open connections lead to one host, so a server never reads from an old primary while it
writes to a new one. Leaving a host ends what is under way there, and nothing is sent again.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress
from typing import Any

import asyncpg

from sofadb.errors import SetupError, Unavailable
from sofadb.pacing import shielded
from sofadb.storage.postgres.session import FAILURES, describe, open_session, translated, transport
from sofadb.storage.postgres.url import Host, Url

log = logging.getLogger(__name__)

_QUEUE_SECONDS = 10


class Hosts:
    def __init__(self, url: Url) -> None:
        self._url = url
        self.seconds = url.connect_seconds
        self._order = list(url.hosts)
        """The last good one is first, and silent ones are last."""
        self._current: Host | None = None
        self._connections: list[Any] = []

    async def connect(self, watching: bool = False) -> Any:
        """Only silence towards the one who is `watching` ends the other connections.

        For anyone else it may mean no more than that a pooler is full.
        """
        reasons = []
        for host in list(self._order):
            try:
                async with asyncio.timeout(self.seconds):
                    connection = await open_session(self._url, host, host != self._current)
            except TimeoutError:
                reasons.append(f"{host}: no answer in {self.seconds} s (connect_timeout)")
                self._put_last(host)
                if watching and host == self._current:
                    self._drop_connections()
            # A host name that cannot be encoded is a ValueError.
            except (*FAILURES, SetupError, ValueError) as error:
                reasons.append(f"{host}: {self._quotable(describe(error))}")
            else:
                self._use(host, connection)
                return connection
        raise Unavailable(f"PostgreSQL is unavailable: {'; '.join(reasons)}")

    async def watch(self, query: Awaitable[object]) -> None:
        """Await a query that waits for no lock or disk, and leave the host if it stays silent."""
        answer = shielded(query)
        try:
            # In two halves, so that one pause of our own process is not blamed on the host.
            for _ in range(2):
                if (await asyncio.wait([answer], timeout=self.seconds / 2))[0]:
                    answer.result()
                    return
        finally:
            answer.cancel()
        assert self._current
        self._put_last(self._current)
        self._drop_connections()
        raise Unavailable(f"PostgreSQL is unavailable: {self._current} has gone silent")

    def _use(self, host: Host, connection: Any) -> None:
        if self._current not in (None, host):
            log.warning("PostgreSQL's primary is now %s", host)
            self._drop_connections()
        self._current = host
        self._order.sort(key=lambda other: other != host)
        self._connections = [c for c in self._connections if not c.is_closed()] + [connection]

    def _put_last(self, host: Host) -> None:
        self._order.sort(key=lambda other: other == host)

    def _drop_connections(self) -> None:
        """To their users they look lost, like any other."""
        while self._connections:
            if not (connection := self._connections.pop()).is_closed():
                transport(connection).abort()

    def _quotable(self, reason: str) -> str:
        if any(name in reason for name in self._url.unquotable):
            return "a parameter after the password was refused (in a password, write & as %26)"
        return reason


async def _leave_as_it_is(_: object) -> None:
    """No query changes the state of its session, so a reset would only cost a round trip."""


class Connections:
    """A pool, in which every failure becomes one of our errors."""

    def __init__(self, pool: Any, seconds: float) -> None:
        self._pool, self._seconds = pool, seconds

    @classmethod
    async def open(cls, hosts: Hosts, size: int) -> "Connections":
        async def connect(*_: object, **__: object) -> Any:
            return await hosts.connect()

        pool = await asyncpg.create_pool(
            min_size=0, max_size=size, connect=connect, reset=_leave_as_it_is
        )
        return cls(pool, _QUEUE_SECONDS + hosts.seconds)

    @asynccontextmanager
    async def one(self) -> AsyncIterator[Any]:
        """A connection that is left in a transaction, whatever the cause, is not used again."""
        with translated():
            async with self._pool.acquire(timeout=self._seconds) as connection:
                try:
                    yield connection
                finally:
                    # One that has been lost is back in the pool already, and raises if touched.
                    with suppress(asyncpg.InterfaceError):
                        if connection.is_in_transaction():
                            connection.terminate()

    def close(self) -> None:
        self._pool.terminate()
