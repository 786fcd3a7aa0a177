"""The thread that waits for the disk.

An executor would do, but the event loop stands still while another thread runs Python, and an
executor runs much more of it for each call.
"""

import asyncio
import threading
from collections.abc import Callable
from queue import SimpleQueue

Write = Callable[[], None]
Finish = Callable[[Exception | None], None]


class Syncer:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._queue: SimpleQueue[tuple[Write, Finish] | None] = SimpleQueue()
        threading.Thread(target=self._run, name="sofadb-sync", daemon=True).start()

    def submit(self, write: Write, finish: Finish) -> None:
        """Call `write` in the thread, and then `finish` on the loop, with the error if any."""
        self._queue.put((write, finish))

    def close(self) -> None:
        self._queue.put(None)

    def _run(self) -> None:
        for write, finish in iter(self._queue.get, None):
            try:
                write()
            except Exception as error:
                self._loop.call_soon_threadsafe(finish, error)
            else:
                self._loop.call_soon_threadsafe(finish, None)
            del write, finish
