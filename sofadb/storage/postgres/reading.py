"""Reading rows and files, over whatever connection is at hand."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from itertools import chain
from typing import Any

from sofadb.errors import NotFound
from sofadb.storage.contract import Row, value_pages
from sofadb.storage.postgres import schema
from sofadb.storage.postgres.schema import SHORT_BYTES

Fetch = Callable[..., Awaitable[list[Any]]]

_SCANS = {(back, long): schema.scan(back, long) for back in (False, True) for long in (False, True)}


class Reading:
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
