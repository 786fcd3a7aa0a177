"""An event loop in a thread of its own, for callers that have none or must not block theirs."""

import asyncio
import os
import threading
from collections.abc import Awaitable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import TypeVar

from sofadb.errors import Unavailable
from sofadb.threads import Threads

T = TypeVar("T")

_WORKERS = 32
_CLOSED = "this was closed meanwhile: use it inside its `with` block"


class LoopThread:
    """It runs for as long as anyone is `using` it."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock, self._users = threading.RLock(), 0
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None

    @contextmanager
    def using(self) -> Iterator[None]:
        with (lock := self._lock):
            if self._running is None:
                loop = asyncio.new_event_loop()
                loop.set_default_executor(Threads(_WORKERS, self._name))
                self._running = loop, threading.Thread(None, _run, self._name, (loop,), daemon=True)
                self._running[1].start()
            self._users += 1
        try:
            yield
        finally:
            # After a fork the lock is another, and the thread was the parent's.
            if lock is self._lock:
                self._leave()

    def _leave(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users or self._running is None:
                return
            (loop, thread), self._running = self._running, None
            loop.call_soon_threadsafe(loop.stop)
        thread.join()

    def call(self, work: Awaitable[T]) -> T:
        """Wait for its result. Ctrl-C cancels it."""

        async def result() -> T:
            return await work

        with self._lock:
            assert self._running
            future = asyncio.run_coroutine_threadsafe(result(), self._running[0])
        try:
            return future.result()
        except CancelledError:
            raise Unavailable(_CLOSED) from None
        finally:
            future.cancel()


def _run(loop: asyncio.AbstractEventLoop) -> None:
    """On the way out, a runner ends what is left: tasks, generators and the loop's own threads."""
    try:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.get_loop().run_forever()
    except RuntimeError:
        # Its last step starts a thread, which Python 3.12 and later refuse in `atexit`.
        if threading.main_thread().is_alive():
            raise
