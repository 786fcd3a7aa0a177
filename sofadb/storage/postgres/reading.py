"""Reading rows and files. A round trip costs far more than a row, so readers share them."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any, Generic, TypeVar

from sofadb.errors import NotFound
from sofadb.storage.contract import PAGE_BYTES, Row
from sofadb.storage.postgres import schema
from sofadb.storage.postgres.schema import SHORT_BYTES

K = TypeVar("K")
V = TypeVar("V")
Fetch = Callable[..., Awaitable[list[Any]]]
_Scan = tuple[bytes, bytes, int]
"""A start, a stop and a limit."""

_SCANS = {reverse: schema.scans(reverse) for reverse in (False, True)}
_LONG_SCANS = {reverse: schema.long_scan(reverse) for reverse in (False, True)}
_FEW_KEYS = 32
_FEW_ROWS = 128
"""A larger read has a query to itself, so that small ones do not wait for it."""
_GETS_PER_QUERY = 200
_SCANS_PER_QUERY = 32
_SLOW_SECONDS = 0.05
"""One query at a time makes for large groups. One that takes longer is no longer waited for."""


class Reading:
    """Each read is a query, over whatever connection is at hand."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch

    async def get(self, key: bytes) -> bytes | None:
        return (await self.get_many([key]))[0]

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        return [row[0] for row in await self._fetch(schema.GET, schema.all_indexed(keys))]

    async def scan(self, start: bytes, stop: bytes, limit: int, reverse: bool = False) -> list[Row]:
        if start >= stop or limit <= 0:
            return []
        short = max(len(start), len(stop)) <= SHORT_BYTES
        if short and (rows := await self._scan((start, stop, limit), reverse)) is not None:
            return rows
        wide = start[:SHORT_BYTES], stop[:SHORT_BYTES] + b"\xff" * 33
        return list(map(tuple, await self._fetch(_LONG_SCANS[reverse], *wide, limit, start, stop)))

    async def _scan(self, scan: _Scan, reverse: bool) -> list[Row] | None:
        return (await self._scans(reverse, [scan]))[0]

    async def _scans(self, reverse: bool, scans: list[_Scan]) -> list[list[Row] | None]:
        """None for one that met a long key, since the index does not hold those in order."""
        pages: list[list[Row] | None] = [[] for _ in scans]
        for place, keys, values in await self._fetch(_SCANS[reverse], *zip(*scans, strict=True)):
            if keys:
                rows = sorted(zip(keys, values, strict=True), reverse=reverse)
                pages[place - 1] = rows if max(map(len, keys)) <= SHORT_BYTES else None
        return pages

    async def read_file(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        while start < stop:
            rows = await self._fetch(schema.GET_CHUNK, name.encode(), start)
            if not rows or not (chunk := rows[0][1][start - rows[0][0] : stop - rows[0][0]]):
                raise NotFound("the attachment's file is gone")
            start += len(chunk)
            yield chunk


class GroupedReading(Reading):
    """Small reads that wait together share a query, which starts after all were asked."""

    def __init__(self, fetch: Fetch) -> None:
        super().__init__(fetch)
        plain = Reading(fetch)
        self._gets = _Group(plain.get_many, _GETS_PER_QUERY)
        self._ranges = [
            _Group(partial(plain._scans, reverse), _SCANS_PER_QUERY) for reverse in (False, True)
        ]

    async def get(self, key: bytes) -> bytes | None:
        return (await self._gets.ask([key]))[key]

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        if not 0 < len(keys) <= _FEW_KEYS:
            return await super().get_many(keys)
        found = await self._gets.ask(keys)
        values, size = [], 0
        for key in takewhile(found.__contains__, keys):
            values.append(value := found[key])
            if (size := size + len(value or b"")) > PAGE_BYTES:
                break
        return values

    async def _scan(self, scan: _Scan, reverse: bool) -> list[Row] | None:
        if scan[2] > _FEW_ROWS:
            return await super()._scan(scan, reverse)
        rows = (await self._ranges[reverse].ask([scan]))[scan]
        return rows and rows.copy()

    async def finish(self) -> None:
        tasks = self._gets.tasks.union(*(group.tasks for group in self._ranges))
        await asyncio.gather(*tasks, return_exceptions=True)


class _Group(Generic[K, V]):
    def __init__(self, query: Callable[[list[K]], Awaitable[list[V]]], size: int) -> None:
        """`query` may answer only the first of its keys. `size` readers share one at most."""
        self.tasks: set[asyncio.Task[None]] = set()
        self._query, self._size = query, size
        self._waiting: list[tuple[Sequence[K], asyncio.Future[dict[K, V]]]] = []
        self._running, self._sent = 0, 0.0

    def ask(self, keys: Sequence[K]) -> asyncio.Future[dict[K, V]]:
        """Resolves to a query's answers, among which is that of the first key."""
        if not self._running or time.monotonic() > self._sent + _SLOW_SECONDS:
            self._running, self._sent = self._running + 1, time.monotonic()
            self.tasks.add(task := asyncio.create_task(self._drain()))
            task.add_done_callback(self.tasks.discard)
        self._waiting.append((keys, future := asyncio.get_running_loop().create_future()))
        return future

    async def _drain(self) -> None:
        try:
            while self._waiting:
                await self._answer_some()
                # Those who were answered ask again in the next turn, and should share a query.
                await asyncio.sleep(0)
        finally:
            self._running -= 1

    async def _answer_some(self) -> None:
        group, self._waiting = self._waiting[: self._size], self._waiting[self._size :]
        self._sent = time.monotonic()
        keys = list(dict.fromkeys(key for asked, _ in group for key in asked))
        try:
            found = dict(zip(keys, await self._query(keys), strict=False))
        except Exception as error:
            for _, future in group:
                if not future.done():
                    future.set_exception(error)
            return
        for asked, future in group:
            if asked[0] in found and not future.done():
                future.set_result(found)
        self._waiting[:0] = [each for each in group if not each[1].done()]
