"""Peak memory of other processes.

LevelDB maps its files, so RSS grows with the data read although the kernel can drop those pages.
What counts is anonymous memory. Linux keeps no peak of that, so it is sampled.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_INTERVAL_SECONDS = 0.02


class Peaks:
    """The highest RssAnon seen, by the role of the process. Empty where there is no /proc."""

    def __init__(self) -> None:
        self.bytes: dict[str, int] = {}

    @contextmanager
    def watching(self, role: str, pid: int) -> Iterator[None]:
        done = threading.Event()

        def sample_until_done() -> None:
            while not done.wait(_INTERVAL_SECONDS):
                self._sample(role, pid)

        self._sample(role, pid)
        sampler = threading.Thread(target=sample_until_done)
        sampler.start()
        try:
            yield
        finally:
            done.set()
            sampler.join()

    def _sample(self, role: str, pid: int) -> None:
        try:
            status = Path(f"/proc/{pid}/status").read_bytes()
        except OSError:
            return
        # A process that has just ended has a status without this line.
        if line := re.search(rb"^RssAnon:\s+(\d+) kB$", status, re.MULTILINE):
            self.bytes[role] = max(self.bytes.get(role, 0), int(line[1]) * 1024)
