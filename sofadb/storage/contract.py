"""What every store promises. Nothing above this layer may assume that it is the only writer."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol, TypeAlias

from sofadb.errors import Damaged
from sofadb.pacing import breathe

Row: TypeAlias = tuple[bytes, bytes]
Values: TypeAlias = Mapping[bytes, bytes | None]
"""Values by key, where None means that the key is absent."""

Revise: TypeAlias = Callable[[Values], tuple[Values, Values] | None]
"""From the present values of the expected keys, other writes and expectations, or None to stop."""

LOCALITY_BYTES = 9
"""Keys that start alike for this long tend to be committed together, and may share a lock."""
PAGE_ROWS = 500
PAGE_BYTES = 1 << 20
FILE_CHUNK_BYTES = 256 << 10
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
        """The first rows with `start <= key < stop`: at most `limit`, and about `PAGE_BYTES`."""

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


async def pages(
    reader: Reader, start: bytes, stop: bytes, reverse: bool = False, size: int = PAGE_ROWS
) -> AsyncIterator[list[Row]]:
    """A whole range in bounded pages, with room for other tasks between them."""
    while rows := await reader.scan(start, stop, min(size, PAGE_ROWS), reverse):
        yield rows
        if reverse:
            stop = rows[-1][0]
        else:
            start = rows[-1][0] + b"\0"
        await breathe()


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
        for key in fewer:
            if key in more:
                for event in self._waiting[key]:
                    event.set()

    def wake_all(self) -> None:
        self.wake(self._waiting)
