"""The store. Commits take turns, and each is checked on the event loop and synced off it.

After a failed write, LevelDB's log may end in half a record, and anything appended to it could be
lost. So no more is written until the database has been reopened, which waits until there is room.
A compaction that meets damage fails every later write too. Reopening would only repeat that.
"""

import asyncio
import logging
import os
import threading
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from sofadb.errors import Damaged, SetupError, SofaError
from sofadb.pacing import shielded
from sofadb.storage.contract import Reader, Revise, Values, Watchers, prefix_range
from sofadb.storage.files import Files
from sofadb.storage.leveldb.binding import (
    Error,
    Lock,
    check_room,
    damage_in,
    message,
    open_directory,
    refusal,
    reopen,
)
from sofadb.storage.leveldb.cache import RowCache
from sofadb.storage.leveldb.view import Closed, Snapshot, View, verified_get

log = logging.getLogger(__name__)

Write = Callable[[], None]
Finish = Callable[[Exception | None], None]
_Order = tuple[Write, Finish, asyncio.AbstractEventLoop]


class LevelStore(View):
    shared = False
    commits = 0

    def __init__(self, database: Any, lock: Lock, directory: Path) -> None:
        super().__init__(database, Files(directory / "files"))
        self._attach(database)
        self.opened = time.time_ns() // 1_000_000
        self._directory = directory
        self._lock = lock
        self._turn = asyncio.Lock()
        self._syncer = Syncer()
        # Closing LevelDB under a compaction would crash the process, so both use this one thread.
        self._compactor = ThreadPoolExecutor(1, "sofadb-compact")
        self._watchers = Watchers()
        self._snapshots: set[View] = set()
        self._failed = False
        self._damage: str | None = None
        """Why no write can succeed until the directory is repaired."""

    @classmethod
    async def open(cls, directory: Path) -> "LevelStore":
        # LevelDB opens its files by path, long after a `chdir` may have changed what that means.
        directory = Path(os.path.realpath(directory))
        database, lock = await asyncio.to_thread(open_directory, directory)
        return cls(database, lock, directory)

    def _attach(self, database: Any) -> None:
        self._source, self._cache = database, RowCache(verified_get(database))
        self._get = self._cache.get

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Reader]:
        if isinstance(self._source, Closed):
            await self._recover(RuntimeError("it is closed"))
        view = Snapshot(self._source.snapshot(), self._files, self._cache)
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
            except Error as error:
                # Only this commit's own keys are damaged.
                if damage := damage_in(error):
                    raise Damaged.because(damage) from error
                raise self._fail(error) from error
            if batch is None:
                return False
            done: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
            self._cache.begin_write(writes)
            self._syncer.submit(batch.write, partial(self._finish, writes, done))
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
        get = self._get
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

    def _finish(self, writes: Values, done: asyncio.Future[bool], error: Exception | None) -> None:
        self._cache.end_write()
        self._turn.release()
        if error:
            failure = self._fail(error)
            if not done.cancelled():
                done.set_exception(failure)
            return
        self.commits += 1
        self._watchers.wake(writes)
        if not done.cancelled():
            done.set_result(True)

    def _fail(self, error: Exception) -> SofaError:
        self._failed = True
        if damage := damage_in(error):
            failure = Damaged.because(f"writes have stopped, because {damage}")
            self._damage = failure.reason
            log.error("%s", failure.reason)
            return failure
        log.error("a write failed, and no more is written until it can be: %s", message(error))
        return refusal(message(error))

    async def _recover(self, error: Exception) -> None:
        if not (self._failed and isinstance(self._source, Closed)):
            await super()._recover(error)
        await shielded(self._reopen_in_turn())

    async def _reopen_in_turn(self) -> None:
        async with self._turn:
            if self._failed:
                await self._reopen()

    async def _reopen(self) -> None:
        if self._damage:
            raise Damaged(self._damage)
        run = partial(asyncio.get_running_loop().run_in_executor, self._compactor)
        await run(check_room, self._directory)
        await run(self._detach_all().close)
        try:
            self._attach(await run(reopen, self._directory, self._lock))
        except Damaged as error:
            self._damage = error.reason
            raise
        except SetupError as error:
            raise refusal(error.reason) from error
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
            self._lock.close()
            self._syncer.close()


class Syncer:
    """The thread that waits for the disk.

    An executor would do, but the event loop stands still while another thread runs Python, and an
    executor runs much more of it for each call.
    """

    def __init__(self) -> None:
        self._queue: SimpleQueue[_Order | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="sofadb-sync", daemon=True)
        self._thread.start()

    def submit(self, write: Write, finish: Finish) -> None:
        """Call `write` in the thread, then `finish` on the caller's loop, with any error."""
        self._queue.put((write, finish, asyncio.get_running_loop()))

    def close(self) -> None:
        """Call it when no write is under way, and it waits only for the thread to wake."""
        self._queue.put(None)
        self._thread.join()

    def _run(self) -> None:
        for write, finish, loop in iter(self._queue.get, None):
            try:
                write()
            except Exception as error:
                loop.call_soon_threadsafe(finish, error)
            else:
                loop.call_soon_threadsafe(finish, None)
            # Otherwise an idle thread would keep the last batch in memory.
            del write, finish
