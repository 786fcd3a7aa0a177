"""A pool of threads that suits a library: it keeps none idle, and works while Python exits."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Threads(ThreadPoolExecutor):
    """The standard pool refuses work once the main thread has ended, and so in `atexit` too.

    This is a subclass only because asyncio takes no other kind as a loop's default.
    """

    def __init__(self, most: int, name: str) -> None:
        super().__init__(most)
        self._free, self._name, self._lock = most, name, threading.Lock()
        self._waiting: deque[tuple[Future[Any], Callable[[], object]]] = deque()
        self._started: list[threading.Thread] = []

    def submit(self, work: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            self._waiting.append((future, partial(work, *args, **kwargs)))
            if not self._free:
                return future
            self._free -= 1
        thread = threading.Thread(target=self._drain, name=self._name, daemon=True)
        try:
            thread.start()
        except RuntimeError:
            # From 3.12 on, Python starts no thread in `atexit`.
            self._drain()
        with self._lock:
            self._started = [each for each in (*self._started, thread) if each.is_alive()]
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            dropped = [future for future, _ in self._waiting] if cancel_futures else []
        for future in dropped:
            future.cancel()
        for thread in self._started if wait else ():
            thread.join()

    def _drain(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._free += 1
                    return
                future, work = self._waiting.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except BaseException as error:
                    future.set_exception(error)
