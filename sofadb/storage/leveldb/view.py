"""Reads run inline, because a hop to a thread costs sixty times a get."""

import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import closing
from functools import cache, partial
from typing import Any

from sofadb.errors import Damaged, Unavailable
from sofadb.storage.contract import PAGE_BYTES, DamagedPage, Row
from sofadb.storage.files import Files
from sofadb.storage.leveldb.binding import FAILURES, Error, damage_in, message
from sofadb.storage.leveldb.cache import RowCache

log = logging.getLogger(__name__)

Get = Callable[[bytes], bytes | None]
_FEW_KEYS = 32


def verified_get(source: Any) -> Get:
    return partial(source.get, verify_checksums=True)


class View:
    """Reads from a plyvel database or snapshot."""

    def __init__(self, source: Any, files: Files) -> None:
        self._source = source
        self._get = verified_get(source)
        self._files = files

    def read_file(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        return self._files.read(name, start, stop)

    def _getter(self, count: int) -> Get:
        """What to read this many keys with."""
        return self._get

    async def get(self, key: bytes) -> bytes | None:
        try:
            return self._get(key)
        except FAILURES as error:
            await self._recover(error)
            return await self.get(key)

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        get, values, size = self._getter(len(keys)), [], 0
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
        if start >= stop or limit <= 0:
            return []
        try:
            with closing(_Cursor(self._source)) as cursor:
                rows = cursor.page(start, stop, limit, reverse)
        except FAILURES as error:
            await self._recover(error)
            return await self.scan(start, stop, limit, reverse)
        if cursor.damage:
            failure = DamagedPage.because(_logged(cursor.damage))
            failure.rows = rows
            raise failure
        return rows

    def detach(self) -> Any:
        """Stop reading from the source, and return it."""
        source, self._source = self._source, Closed()
        self._get = self._source.get
        return source

    async def _recover(self, error: Exception) -> None:
        """Return if the read may be tried again."""
        if damage := damage_in(error):
            raise Damaged.because(_logged(damage)) from error
        raise Unavailable(f"the store cannot be read: {message(error)}") from error


class Snapshot(View):
    """Until the next write begins, the store's cache holds for it too."""

    def __init__(self, source: Any, files: Files, cache: RowCache) -> None:
        super().__init__(source, files)
        self._cache, self._era = cache, cache.era

    def _getter(self, count: int) -> Get:
        # A long listing would only push out the rows that are often read.
        cached = count <= _FEW_KEYS and self._era is not None and self._era is self._cache.era
        return self._cache.get if cached else self._get

    def detach(self) -> Any:
        self._era = None
        return super().detach()


class _Cursor:
    """LevelDB steps over a damaged block, and only notes that in its iterator's status.

    plyvel's ordinary iterator does not look at the status once it has run out of rows. The raw one
    raises after every move from then on, but still makes the move.
    """

    def __init__(self, source: Any) -> None:
        self._iterator = source.raw_iterator(verify_checksums=True)
        self.close = self._iterator.close
        self.damage: str | None = None

    def page(self, start: bytes, stop: bytes, limit: int, reverse: bool) -> list[Row]:
        iterator, size = self._iterator, 0
        rows: list[Row] = []
        self._move(iterator.seek, stop if reverse else start)
        if reverse:
            self._move(iterator.prev if iterator.valid() else iterator.seek_to_last)
        valid, item = iterator.valid, iterator.item
        step = iterator.prev if reverse else iterator.next
        while valid() and start <= (row := item())[0] < stop:
            rows.append(row)
            if len(rows) == limit or (size := size + len(row[1])) > PAGE_BYTES:
                break
            try:
                step()
            except Error as error:
                self._note(error)
        return rows

    def _move(self, move: Callable[..., None], *target: bytes) -> None:
        try:
            move(*target)
        except Error as error:
            self._note(error)

    def _note(self, error: Exception) -> None:
        self.damage = self.damage or damage_in(error)
        if not self.damage:
            raise error


@cache
def _logged(damage: str) -> str:
    """Once for each cause, however many reads meet it."""
    log.error("the data directory is damaged: %s", damage)
    return damage


class Closed:
    """Stands for the database while it is being reopened."""

    def get(self, *_: object, **__: object) -> None:
        raise RuntimeError("it is closed")

    def close(self) -> None:
        pass

    raw_iterator = snapshot = write_batch = compact_range = get
