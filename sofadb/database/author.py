"""The clock and the randomness behind the edits made in one open database."""

import os
import time


def now() -> int:
    return time.time_ns() // 1_000_000


class SystemAuthor:
    """Its origin is new on every opening, so a restored copy cannot claim edits it has lost."""

    def __init__(self, node: str) -> None:
        self.node = node
        self.origin = os.urandom(8).hex()
        self._tick = 0
        self._tokens: list[str] = []

    now = staticmethod(now)

    def tick(self) -> int:
        self._tick = max(self._tick + 1, time.time_ns() // 1000)
        return self._tick

    def token(self) -> str:
        if not self._tokens:
            self._tokens = os.urandom(16 * 32).hex(" ", 16).split()
        return self._tokens.pop()
