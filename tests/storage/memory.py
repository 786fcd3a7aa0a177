"""A store in memory, for simulations that run many replicas in one process."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from sofadb.errors import NotFound
from sofadb.storage.contract import PAGE_BYTES, Reader, Revise, Row, Values, Watchers


class MemoryStore:
    opened = 0
    shared = False
    commits = 0

    def __init__(self, rows: dict[bytes, bytes] | None = None) -> None:
        self.rows = dict(rows or {})
        self._files: dict[str, bytes] = {}
        self._watchers = Watchers()

    async def get(self, key: bytes) -> bytes | None:
        return self.rows.get(key)

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        values = [self.rows.get(key) for key in keys]
        return values[: _fitting(values)]

    async def scan(self, start: bytes, stop: bytes, limit: int, reverse: bool = False) -> list[Row]:
        rows = sorted((row for row in self.rows.items() if start <= row[0] < stop), reverse=reverse)
        return rows[: _fitting([value for _, value in rows[:limit]])]

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Reader]:
        copy = MemoryStore(self.rows)
        copy._files = dict(self._files)
        yield copy

    async def commit(self, writes: Values, expect: Values, revise: Revise | None = None) -> bool:
        if any(self.rows.get(key) != value for key, value in expect.items()):
            return False
        for key, value in writes.items():
            if value is None:
                self.rows.pop(key, None)
            else:
                self.rows[key] = value
        self.commits += 1
        self._watchers.wake(writes)
        return True

    async def put_file(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        self._files[name] = b"".join([chunk async for chunk in chunks])

    async def read_file(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        if name not in self._files:
            raise NotFound("the attachment's file is gone")
        yield self._files[name][start:stop]

    async def delete_files(self, name: str) -> None:
        for path in list(self._files):
            if path == name or path.startswith(f"{name}/"):
                del self._files[path]

    async def changed(self, seen: Values) -> None:
        await self._watchers.changed(self, seen)

    async def reclaim(self, prefix: bytes) -> None:
        """A deleted key takes no space."""

    async def close(self) -> None:
        """Nothing is held open."""


def _fitting(values: Sequence[bytes | None]) -> int:
    size = 0
    for count, value in enumerate(values, 1):
        if (size := size + len(value or b"")) > PAGE_BYTES:
            return count
    return len(values)
