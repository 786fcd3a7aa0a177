"""A pool of threads that suits a library: it keeps none idle, and works while Python exits."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_Job = tuple[Future[Any], Callable[[], object]]


class Threads(ThreadPoolExecutor):
    """The standard pool refuses work once the main thread has ended, and so in `atexit` too.

    This is a subclass only because asyncio takes no other kind as a loop's default.
    """

    def __init__(self, most: int, name: str) -> None:
        super().__init__(most)
        self._free, self.name, self._lock = most, name, threading.Lock()
        self._waiting: deque[_Job] = deque()

    def submit(self, work: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            self._waiting.append((future, partial(work, *args, **kwargs)))
            if not self._free:
                return future
            self._free -= 1
        worker = _Worker(self)
        try:
            worker.start()
        except RuntimeError:
            # From 3.12 on, Python starts no thread in `atexit`.
            worker.run()
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            dropped = [future for future, _ in self._waiting] if cancel_futures else []
        for future in dropped:
            future.cancel()
        for worker in _workers() if wait else ():
            if worker.pool is self:
                worker.join()

    def take(self) -> _Job | None:
        """After None, the worker that asked must end."""
        with self._lock:
            if self._waiting:
                return self._waiting.popleft()
            self._free += 1
            return None


class _Worker(threading.Thread):
    def __init__(self, pool: Threads) -> None:
        super().__init__(name=pool.name, daemon=True)
        self.pool = pool
        self.ending = False
        """Set before it gives its last result, so that whoever gets that can wait for its end."""

    def run(self) -> None:
        job = self.pool.take()
        while job:
            answer = _do(*job)
            self.ending = (job := self.pool.take()) is None
            answer()
            del answer


def _do(future: Future[Any], work: Callable[[], object]) -> Callable[[], None]:
    """Returns what gives the future its outcome."""
    if not future.set_running_or_notify_cancel():
        return lambda: None
    try:
        return partial(future.set_result, work())
    except BaseException as error:
        return partial(future.set_exception, error)


def _workers() -> list[_Worker]:
    return [each for each in threading.enumerate() if isinstance(each, _Worker) and each.is_alive()]


def join_ending() -> None:
    """Wait the moment that it takes for the threads with no more work to end, in every pool."""
    for worker in _workers():
        if worker.ending:
            worker.join()
