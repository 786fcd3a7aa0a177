"""What every store promises. Nothing above this layer may assume that it is the only writer."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from operator import itemgetter
from typing import Protocol, Self, TypeAlias

from sofadb.errors import Damaged
from sofadb.pacing import breathe

Row: TypeAlias = tuple[bytes, bytes]
Values: TypeAlias = Mapping[bytes, bytes | None]
"""Values by key, where None means that the key is absent."""

KeyRange: TypeAlias = tuple[bytes, bytes]
"""A start, and a stop that is not included."""

Revise: TypeAlias = Callable[[Values], tuple[Values, Values] | None]
"""From the present values of the expected keys, other writes and expectations, or None to stop."""

LOCALITY_BYTES = 9
"""Keys that start alike for this long tend to be committed together, and may share a lock."""
PAGE_ROWS = 500
PAGE_BYTES = 1 << 20
_ROW_BYTES = 512
"""However short its value, a row or a scan is as much work as this many bytes."""
_BYTES_PER_BREATH = 128 << 10
_WAKES_PER_TURN = 32
FILE_CHUNK_BYTES = 256 << 10
_VALUE = itemgetter(1)
TORN_KEY = b"T"
"""A store sets this key when it has cut off a torn write, which may have been acknowledged."""


class DamagedPage(Damaged):
    """A scan met damage."""

    rows: Sequence[Row] = ()
    """The page without what is damaged. A row is outdated if a `get` of its key raises."""


class Reader(Protocol):
    """A read that would need damaged bytes raises `Damaged`. Other reads go on."""

    async def get(self, key: bytes) -> bytes | None: ...

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        """The values of the first keys: at least one, and no more once they pass `PAGE_BYTES`."""

    async def scan(self, start: bytes, stop: bytes, limit: int, reverse: bool = False) -> list[Row]:
        """The first rows with `start <= key < stop`: `limit` of them, or past `PAGE_BYTES`."""

    def read_file(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        """These bytes of a file, in chunks. Raises `NotFound` if it has been deleted."""


class Store(Reader, Protocol):
    shared: bool
    """Other processes may have it open too."""
    commits: int
    """Counts commits, unless the store is shared. What was read holds until it moves on."""
    opened: int
    """When it was opened, in milliseconds, if it is a kind that can be swapped for a copy; or 0."""

    def snapshot(self) -> AbstractAsyncContextManager[Reader]:
        """A reader that no later commit affects."""

    async def commit(self, writes: Values, expect: Values, revise: Revise | None = None) -> bool:
        """If every key in `expect` has that value, make all `writes` durable, at once.

        False means that an expectation failed and nothing was written. Readers see a commit
        only after it is durable. If this raises, the commit may or may not have been made.

        A store with many writers may call `revise` instead of failing, while it keeps the others
        out, so that a busy key starves nobody. With `revise`, False only means: try again.
        """

    async def put_file(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        """Durably keep a value too large for memory, under a new name of the form `folder/file`."""

    async def delete_files(self, name: str) -> None:
        """Remove a file, or a folder's files, if there are any."""

    async def changed(self, seen: Values) -> None:
        """Wait until one of these keys has another value."""

    async def reclaim(self, prefix: bytes) -> None:
        """Give back the space of deleted keys with this prefix, which must not itself be a key."""

    async def close(self) -> None: ...


class Pages:
    """Ranges of keys, one after another, in pages that grow. Other tasks get room between them.

    It is no generator, because asyncio starts a task to close each one that is left half read.
    """

    __slots__ = ("_found", "_ranges", "_reader", "_reverse", "_size", "_work", "origin")

    def __init__(
        self, reader: Reader, ranges: Iterable[KeyRange], reverse: bool, size: int = PAGE_ROWS
    ) -> None:
        self._reader, self._ranges, self._reverse = reader, deque(ranges), reverse
        self._size, self._work = min(size, PAGE_ROWS), 0
        self._found = False
        self.origin: KeyRange = b"", b""
        """The range in which the first rows were found, or until then the last that was read."""

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> list[Row]:
        while True:
            if self._work > _BYTES_PER_BREATH:
                self._work = 0
                await breathe()
            if not self._ranges:
                raise StopAsyncIteration
            start, stop = self._ranges.popleft()
            rows = await self._reader.scan(start, stop, self._size, self._reverse)
            if not self._found:
                self.origin, self._found = (start, stop), bool(rows)
            size = sum(map(len, map(_VALUE, rows)))
            self._work += size + _ROW_BYTES * (1 + len(rows))
            if rows and (len(rows) == self._size or size > PAGE_BYTES):
                last = rows[-1][0]
                self._ranges.appendleft((start, last) if self._reverse else (last + b"\0", stop))
                self._size = min(4 * self._size, PAGE_ROWS)
            if rows:
                return rows


def pages(
    reader: Reader, start: bytes, stop: bytes, reverse: bool = False, size: int = PAGE_ROWS
) -> Pages:
    return Pages(reader, [(start, stop)], reverse, size)


def is_full(rows: Sequence[Row], limit: int) -> bool:
    """Whether a scan may have stopped short of the end of its range."""
    return len(rows) == limit or sum(map(len, map(_VALUE, rows))) > PAGE_BYTES


async def surviving_pages(
    reader: Reader, start: bytes, stop: bytes
) -> AsyncIterator[list[Row] | DamagedPage]:
    """Like `pages`, but it goes on past damage."""
    while True:
        page: list[Row] | DamagedPage
        try:
            page = await reader.scan(start, stop, PAGE_ROWS)
        except DamagedPage as error:
            page = error
        yield page
        if not (rows := page.rows if isinstance(page, DamagedPage) else page):
            return
        start = rows[-1][0] + b"\0"
        await breathe()


async def value_pages(reader: Reader, keys: Sequence[bytes]) -> AsyncIterator[list[bytes | None]]:
    """The values of all `keys`, in order, in bounded pages."""
    done = 0
    while done < len(keys):
        if done:
            await breathe()
        values = await reader.get_many(keys[done : done + PAGE_ROWS])
        done += len(values)
        yield values


async def get_all(reader: Reader, keys: Sequence[bytes]) -> list[bytes | None]:
    values: list[bytes | None] = []
    while len(values) < len(keys):
        if values:
            await breathe()
        values += await reader.get_many(keys[len(values) : len(values) + PAGE_ROWS])
    return values


def prefix_range(prefix: bytes) -> tuple[bytes, bytes]:
    """The start and stop of the keys that begin with `prefix`."""
    stem = prefix.rstrip(b"\xff")
    return prefix, stem[:-1] + bytes([stem[-1] + 1])


def is_current(store: Store, commits: int) -> bool:
    """Whether what was read when `store.commits` had this value is known to hold still."""
    return commits == store.commits and not store.shared


class Watchers:
    """Tasks that wait for a key to change. Every store keeps its promise of `changed` with it."""

    def __init__(self) -> None:
        self._waiting: dict[bytes, set[asyncio.Event]] = {}
        self._due: OrderedDict[asyncio.Event, None] = OrderedDict()

    async def changed(self, reader: Reader, seen: Values) -> None:
        event = asyncio.Event()
        for key in seen:
            self._waiting.setdefault(key, set()).add(event)
        try:
            while await get_all(reader, list(seen)) == list(seen.values()):
                await event.wait()
                event.clear()
        finally:
            for key in seen:
                self._waiting[key].remove(event)
                if not self._waiting[key]:
                    del self._waiting[key]

    def keys(self) -> list[bytes]:
        return list(self._waiting)

    def wake(self, keys: Collection[bytes]) -> None:
        fewer, more = sorted((keys, self._waiting), key=len)
        under_way = bool(self._due)
        for key in fewer:
            if key in more:
                self._due.update(dict.fromkeys(self._waiting[key]))
        if self._due and not under_way:
            self._wake_some()

    def _wake_some(self) -> None:
        """A crowd is woken a few at a time, so that other requests get in between."""
        for _ in range(min(len(self._due), _WAKES_PER_TURN)):
            self._due.popitem(last=False)[0].set()
        if self._due:
            asyncio.get_running_loop().call_soon(self._wake_some)

    def wake_all(self) -> None:
        self.wake(self._waiting)
