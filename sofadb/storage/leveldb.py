"""The default store. Reads run inline, because a thread costs sixty times a get; syncs do not."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from sofadb.errors import SetupError, Unavailable
from sofadb.storage.contract import PAGE_BYTES, Reader, Row, Values
from sofadb.storage.files import Files
from sofadb.storage.watchers import Watchers

if sys.version_info >= (3, 13):
    import plyvel_next as plyvel
else:
    import plyvel

_OPTIONS = {
    "create_if_missing": True,
    "paranoid_checks": True,
    "bloom_filter_bits": 10,
    "write_buffer_size": 16 << 20,
    "lru_cache_size": 32 << 20,
}


class _View:
    """Reads from a plyvel database or snapshot."""

    def __init__(self, source: Any, files: Files) -> None:
        self._source = source
        self._files = files

    def read_file(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        return self._files.read(name, start, stop)

    async def get(self, key: bytes) -> bytes | None:
        value: bytes | None = self._source.get(key)
        return value

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        get, values, size = self._source.get, [], 0
        for key in keys:
            values.append(value := get(key))
            if value is not None and (size := size + len(value)) > PAGE_BYTES:
                break
        return values

    async def scan(self, start: bytes, stop: bytes, limit: int, reverse: bool = False) -> list[Row]:
        rows: list[Row] = []
        if start >= stop or limit <= 0:
            return rows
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


class LevelStore(_View):
    def __init__(self, database: Any, directory: Path) -> None:
        super().__init__(database, Files(directory / "files"))
        self.opened = time.time_ns() // 1_000_000
        self._turn = asyncio.Lock()
        self._thread = ThreadPoolExecutor(1, "sofadb-sync")
        self._compactor = ThreadPoolExecutor(1, "sofadb-compact")
        self._watchers = Watchers()

    @classmethod
    async def open(cls, directory: Path) -> "LevelStore":
        return cls(await asyncio.to_thread(_open, directory), directory)

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Reader]:
        with self._source.snapshot() as snapshot:
            yield _View(snapshot, self._files)

    async def commit(self, writes: Values, expect: Values) -> bool:
        # A caller that is cancelled must not give up the turn while its write is in flight.
        return await asyncio.shield(self._commit(writes, expect))

    async def _commit(self, writes: Values, expect: Values) -> bool:
        async with self._turn:
            get = self._source.get
            if any(get(key) != value for key, value in expect.items()):
                return False
            batch = self._source.write_batch(sync=True)
            for key, value in writes.items():
                if value is None:
                    batch.delete(key)
                else:
                    batch.put(key, value)
            try:
                await asyncio.get_running_loop().run_in_executor(self._thread, batch.write)
            except plyvel.Error as error:
                raise Unavailable(f"the disk refused a write: {_message(error)}") from error
        self._watchers.wake(writes)
        return True

    async def put_file(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        await self._files.write(name, chunks)

    async def delete_files(self, name: str) -> None:
        await self._files.delete(name)

    async def changed(self, key: bytes, value: bytes | None) -> None:
        await self._watchers.changed(self, key, value)

    async def reclaim(self, start: bytes, stop: bytes) -> None:
        compact = partial(self._source.compact_range, start=start, stop=stop)
        await asyncio.get_running_loop().run_in_executor(self._compactor, compact)

    async def close(self) -> None:
        async with self._turn:
            # Closing LevelDB under a running compaction would crash the process.
            await asyncio.to_thread(self._compactor.shutdown, cancel_futures=True)
            await asyncio.to_thread(self._source.close)
        self._thread.shutdown()


def _open(directory: Path) -> Any:
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        return plyvel.DB(str(directory / "leveldb"), **_OPTIONS)
    except (OSError, plyvel.Error) as error:
        cause = _message(error)
        if cause.startswith("IO error: lock"):
            raise SetupError(f"the data directory {directory} is locked: it is in use") from None
        raise SetupError(f"cannot open the data directory {directory}: {cause}") from None


def _message(error: Exception) -> str:
    text = error.args[0] if error.args else ""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(error)
