"""Peak memory of other processes.

LevelDB maps its files, so total RSS grows with the data read although the kernel can drop those
pages. Anonymous memory is what it cannot drop. Linux keeps no peak of that, so both are sampled.
"""

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

_INTERVAL_SECONDS = 0.05


@dataclass
class Peak:
    """In bytes, of the largest process. Zero where there is no /proc, or no process of ours."""

    anonymous: int = 0
    total: int = 0


@contextmanager
def watching(pids: Sequence[int]) -> Iterator[Peak]:
    peak, done = Peak(), threading.Event()

    def sample() -> None:
        for pid in pids:
            with suppress(OSError):
                status = Path(f"/proc/{pid}/status").read_text()
                peak.anonymous = max(peak.anonymous, _bytes(status, "RssAnon"))
                peak.total = max(peak.total, _bytes(status, "VmRSS"))

    def sample_until_done() -> None:
        while not done.wait(_INTERVAL_SECONDS):
            sample()

    sample()
    sampler = threading.Thread(target=sample_until_done)
    sampler.start()
    try:
        yield peak
    finally:
        done.set()
        sampler.join()


def _bytes(status: str, field: str) -> int:
    # A process that has just ended has a status without these lines.
    line = re.search(rf"^{field}:\s+(\d+) kB$", status, re.MULTILINE)
    return int(line[1]) * 1024 if line else 0
