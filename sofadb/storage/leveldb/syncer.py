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
_Order = tuple[Write, Finish, asyncio.AbstractEventLoop]


class Syncer:
    def __init__(self) -> None:
        self._queue: SimpleQueue[_Order | None] = SimpleQueue()
        threading.Thread(target=self._run, name="sofadb-sync", daemon=True).start()

    def submit(self, write: Write, finish: Finish) -> None:
        """Call `write` in the thread, then `finish` on the caller's loop, with any error."""
        self._queue.put((write, finish, asyncio.get_running_loop()))

    def close(self) -> None:
        self._queue.put(None)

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
