"""Pools of connections, in which every failure becomes one of our errors."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import asyncpg
from asyncpg.connect_utils import SessionAttribute

from sofadb.errors import DiskFull, Unavailable

_SECONDS = 10
_QUERY_SECONDS = 60
FAILURES = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except asyncpg.DiskFullError as error:
        raise DiskFull("PostgreSQL's disk is full") from error
    except FAILURES as error:
        raise Unavailable(f"PostgreSQL is unavailable: {describe(error)}") from error


def describe(error: BaseException) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]


async def _leave_as_it_is(_: object) -> None:
    """No session state is ever left behind, so a reset would only cost a round trip."""


class Connections:
    def __init__(self, pool: Any) -> None:
        self._pool = pool

    @classmethod
    async def open(cls, url: str, size: int, **settings: str) -> "Connections":
        pool = await asyncpg.create_pool(
            url,
            min_size=0,
            max_size=size,
            timeout=_SECONDS,
            command_timeout=_QUERY_SECONDS,
            reset=_leave_as_it_is,
            target_session_attrs=SessionAttribute.read_write,
            server_settings={"application_name": "sofadb", **settings},
        )
        return cls(pool)

    @asynccontextmanager
    async def one(self) -> AsyncIterator[Any]:
        """A connection that is left in a transaction, whatever the cause, is not used again."""
        with translated():
            async with self._pool.acquire(timeout=_SECONDS) as connection:
                try:
                    yield connection
                finally:
                    # One that has been lost is back in the pool already, and raises if touched.
                    with suppress(asyncpg.InterfaceError):
                        if connection.is_in_transaction():
                            connection.terminate()

    def close(self) -> None:
        self._pool.terminate()
