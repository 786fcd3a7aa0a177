"""Reads run inline, because a hop to a thread costs sixty times a get."""

from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

from sofadb.errors import Unavailable
from sofadb.storage.contract import PAGE_BYTES, Row
from sofadb.storage.files import Files
from sofadb.storage.leveldb.binding import FAILURES, message


class View:
    """Reads from a plyvel database or snapshot."""

    def __init__(self, source: Any, files: Files) -> None:
        self._source = source
        self._get: Callable[[bytes], bytes | None] = source.get
        self._files = files

    def read_file(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        return self._files.read(name, start, stop)

    async def get(self, key: bytes) -> bytes | None:
        try:
            return self._get(key)
        except FAILURES as error:
            await self._recover(error)
            return await self.get(key)

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        get, values, size = self._get, [], 0
        try:
            for key in keys:
                values.append(value := get(key))
                if value is not None and (size := size + len(value)) > PAGE_BYTES:
                    break
        except FAILURES as error:
            await self._recover(error)
            return await self.get_many(keys)
        return values

    async def scan(self, start: bytes, stop: bytes, limit: int, reverse: bool = False) -> list[Row]:
        try:
            return self._scan(start, stop, limit, reverse) if start < stop and limit > 0 else []
        except FAILURES as error:
            await self._recover(error)
            return await self.scan(start, stop, limit, reverse)

    def _scan(self, start: bytes, stop: bytes, limit: int, reverse: bool) -> list[Row]:
        rows: list[Row] = []
        size = 0
        # Given a start, plyvel's reverse iterator misses it when it is the only key in the range.
        bounds = {"stop": stop} if reverse else {"start": start, "stop": stop}
        with self._source.iterator(reverse=reverse, **bounds) as cursor:
            for row in cursor:
                if reverse and row[0] < start:
                    break
                rows.append(row)
                size += len(row[1])
                if len(rows) == limit or size > PAGE_BYTES:
                    break
        return rows

    def detach(self) -> Any:
        """Stop reading from the source, and return it."""
        source, self._source = self._source, Closed()
        self._get = self._source.get
        return source

    async def _recover(self, error: Exception) -> None:
        """Return if the read may be tried again."""
        raise Unavailable(f"the store cannot be read: {message(error)}") from error


class Closed:
    """Stands for the database while it is being reopened."""

    def get(self, *_: object, **__: object) -> None:
        raise RuntimeError("it is closed")

    def close(self) -> None:
        pass

    iterator = snapshot = write_batch = compact_range = get
