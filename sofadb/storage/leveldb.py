"""The default store. Reads run inline, because a thread costs sixty times a get; syncs do not.

After a failed write, LevelDB's log may end in half a record, and anything appended to it could be
lost. So no more is written until the database has been reopened, which waits until there is room.
"""

import asyncio
import errno
import logging
import os
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from sofadb.errors import SetupError, SofaError, Unavailable
from sofadb.pacing import shielded
from sofadb.storage.contract import PAGE_BYTES, Reader, Revise, Row, Values, prefix_range
from sofadb.storage.files import Files, refused
from sofadb.storage.watchers import Watchers

if sys.version_info >= (3, 13):
    import plyvel_next as plyvel
else:
    import plyvel

log = logging.getLogger(__name__)

_OPTIONS = {
    "create_if_missing": True,
    "paranoid_checks": True,
    "bloom_filter_bits": 10,
    "write_buffer_size": 16 << 20,
    "lru_cache_size": 32 << 20,
}
_SPARE_BYTES = 1 << 20
# plyvel raises RuntimeError for a database, or a snapshot of one, that has been closed.
_FAILURES = (plyvel.Error, RuntimeError)


class _View:
    """Reads from a plyvel database or snapshot."""

    def __init__(self, source: Any, files: Files) -> None:
        self._source = source
        self._files = files

    def read_file(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        return self._files.read(name, start, stop)

    async def get(self, key: bytes) -> bytes | None:
        try:
            value: bytes | None = self._source.get(key)
        except _FAILURES as error:
            await self._recover(error)
            return await self.get(key)
        return value

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        get, values, size = self._source.get, [], 0
        try:
            for key in keys:
                values.append(value := get(key))
                if value is not None and (size := size + len(value)) > PAGE_BYTES:
                    break
        except _FAILURES as error:
            await self._recover(error)
            return await self.get_many(keys)
        return values

    async def scan(self, start: bytes, stop: bytes, limit: int, reverse: bool = False) -> list[Row]:
        try:
            return self._scan(start, stop, limit, reverse) if start < stop and limit > 0 else []
        except _FAILURES as error:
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
        source, self._source = self._source, _Closed()
        return source

    async def _recover(self, error: Exception) -> None:
        """Return if the read may be tried again."""
        raise Unavailable(f"the store cannot be read: {_message(error)}") from error


class _Closed:
    """Stands for the database while it is being reopened."""

    def get(self, *_: object, **__: object) -> None:
        raise RuntimeError("it is closed")

    def close(self) -> None:
        pass

    iterator = snapshot = write_batch = compact_range = get


class LevelStore(_View):
    shared = False
    commits = 0

    def __init__(self, database: Any, directory: Path) -> None:
        super().__init__(database, Files(directory / "files"))
        self.opened = time.time_ns() // 1_000_000
        self._directory = directory
        self._turn = asyncio.Lock()
        self._thread = ThreadPoolExecutor(1, "sofadb-sync")
        # Closing LevelDB under a compaction would crash the process, so both use this one thread.
        self._compactor = ThreadPoolExecutor(1, "sofadb-compact")
        self._watchers = Watchers()
        self._snapshots: set[_View] = set()
        self._failed = False

    @classmethod
    async def open(cls, directory: Path) -> "LevelStore":
        return cls(await asyncio.to_thread(_open, directory), directory)

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Reader]:
        if isinstance(self._source, _Closed):
            await self._recover(RuntimeError("it is closed"))
        view = _View(self._source.snapshot(), self._files)
        self._snapshots.add(view)
        try:
            yield view
        finally:
            self._snapshots.remove(view)
            view.detach().close()

    def _detach_all(self) -> Any:
        """Reads release the GIL, so one through a snapshot could meet the thread that closes."""
        for view in self._snapshots:
            view.detach().close()
        return self.detach()

    async def commit(self, writes: Values, expect: Values, revise: Revise | None = None) -> bool:
        await self._take_turn()
        with ExitStack() as turn:
            turn.callback(self._turn.release)
            try:
                batch = self._batch(writes, expect)
            except plyvel.Error as error:
                raise self._fail(error) from error
            if batch is None:
                return False
            loop = asyncio.get_running_loop()
            done: asyncio.Future[bool] = loop.create_future()
            self._thread.submit(batch.write).add_done_callback(
                lambda write: loop.call_soon_threadsafe(self._finish, write, writes, done)
            )
            # The caller may be cancelled while the write lasts, so `_finish` gives up the turn.
            turn.pop_all()
        return await done

    async def _take_turn(self) -> None:
        await self._turn.acquire()
        while self._failed:
            self._turn.release()
            await shielded(self._reopen_in_turn())
            await self._turn.acquire()

    def _batch(self, writes: Values, expect: Values) -> Any:
        """None if an expectation fails."""
        get = self._source.get
        for key, value in expect.items():
            if get(key) != value:
                return None
        batch = self._source.write_batch(sync=True)
        for key, value in writes.items():
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        return batch

    def _finish(self, write: Future[None], writes: Values, done: asyncio.Future[bool]) -> None:
        self._turn.release()
        if error := write.exception():
            refusal = self._fail(error)
            if not done.cancelled():
                done.set_exception(refusal)
            return
        self.commits += 1
        self._watchers.wake(writes)
        if not done.cancelled():
            done.set_result(True)

    def _fail(self, error: BaseException) -> SofaError:
        self._failed = True
        log.error("a write failed, and no more is written until it can be: %s", _message(error))
        return _refusal(_message(error))

    async def _recover(self, error: Exception) -> None:
        if not (self._failed and isinstance(self._source, _Closed)):
            await super()._recover(error)
        await shielded(self._reopen_in_turn())

    async def _reopen_in_turn(self) -> None:
        async with self._turn:
            if self._failed:
                await self._reopen()

    async def _reopen(self) -> None:
        run = partial(asyncio.get_running_loop().run_in_executor, self._compactor)
        await run(_check_room, self._directory)
        await run(self._detach_all().close)
        try:
            self._source = await run(_open, self._directory)
        except SetupError as error:
            raise _refusal(error.reason) from error
        self._failed = False
        log.info("the store takes writes again")
        # The write that failed may have reached the disk after all.
        self.commits += 1
        self._watchers.wake_all()

    async def put_file(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        await self._files.write(name, chunks)

    async def delete_files(self, name: str) -> None:
        await self._files.delete(name)

    async def changed(self, seen: Values) -> None:
        await self._watchers.changed(self, seen)

    async def reclaim(self, prefix: bytes) -> None:
        # LevelDB rewrites its deepest table only if a newer one overlaps it, and that table may
        # hold a value beside its deletion. So flush, then span the range with two deletions.
        await self._compact(prefix, prefix + b"\0")
        await self.commit({prefix: None, prefix + b"\xff": None}, {})
        await self._compact(*prefix_range(prefix))

    async def _compact(self, start: bytes, stop: bytes) -> None:
        if not self._failed:
            compact = partial(self._source.compact_range, start=start, stop=stop)
            await asyncio.get_running_loop().run_in_executor(self._compactor, compact)

    async def close(self) -> None:
        async with self._turn:
            await asyncio.to_thread(self._compactor.shutdown, cancel_futures=True)
            self._failed = False
            await asyncio.to_thread(self._detach_all().close)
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


def _check_room(directory: Path) -> None:
    """Opening turns the log into a table. Were that to fail, reads would stop as well."""
    try:
        needed = _SPARE_BYTES + sum(each.stat().st_size for each in directory.glob("leveldb/*.log"))
        # Asking first spares a disk that is plainly full from being filled by each refused write.
        disk = os.statvfs(directory)
        if disk.f_blocks and disk.f_bfree * disk.f_frsize < needed:
            raise refused(errno.ENOSPC)
        with tempfile.TemporaryFile(dir=directory) as probe:
            for _ in range(0, needed, _SPARE_BYTES):
                probe.write(bytes(_SPARE_BYTES))
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        raise refused(error.errno) from error


def _refusal(message: str) -> SofaError:
    """LevelDB gives only a text, which ends in the system's own and also names our files."""
    return refused(next((n for n in errno.errorcode if message.endswith(os.strerror(n))), None))


def _message(error: BaseException) -> str:
    text = error.args[0] if error.args else ""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(error)
