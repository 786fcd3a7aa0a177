"""A pool of connections, in which every failure becomes one of our errors."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import asyncpg

from sofadb.storage.postgres.failures import translated
from sofadb.storage.postgres.hosts import Hosts

_QUEUE_SECONDS = 10


async def _leave_as_it_is(_: object) -> None:
    """No session state is ever left behind, so a reset would only cost a round trip."""


class Connections:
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
