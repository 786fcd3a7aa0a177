"""Slowing down the guessing of passwords."""

import time
from collections.abc import Hashable

from sofadb.errors import Throttled

WINDOW_SECONDS = 60
PER_NAME, PER_ADDRESS = 5, 100
_MAX_KEYS = 10_000


class Throttle:
    """Counts failures from an address, for each name and for all, over a window."""

    def __init__(self) -> None:
        self._failures: dict[Hashable, tuple[int, float]] = {}

    def check_name(self, address: str, name: str) -> None:
        """Applies to a right password too: otherwise the answer would still tell it apart."""
        if self._failures:
            self._check(_keys(address, name)[1], PER_NAME)

    def check_address(self, address: str) -> None:
        self._check(address, PER_ADDRESS)

    def _check(self, key: Hashable, allowed: int) -> None:
        count, until = self._failures.get(key, (0, 0.0))
        if count >= allowed and (seconds := until - time.monotonic()) > 0:
            raise Throttled("too many failed logins: try again later", retry_after=int(seconds) + 1)

    def count(self, address: str, name: str) -> None:
        """A try counts as failed from its start, or many sent together would all be checked."""
        now = time.monotonic()
        for key in _keys(address, name):
            count, until = self._failures.pop(key, (0, 0.0))
            self._failures[key] = (count + 1, until) if until > now else (1, now + WINDOW_SECONDS)
        while len(self._failures) > _MAX_KEYS:
            del self._failures[next(iter(self._failures))]

    def forgive(self, address: str, name: str) -> None:
        """Take back the count of a try that was right."""
        for key in _keys(address, name):
            count, until = self._failures.pop(key, (0, 0.0))
            if count > 1:
                self._failures[key] = count - 1, until


def _keys(address: str, name: str) -> tuple[Hashable, Hashable]:
    """The name is hashed, because the caller chooses its length."""
    return address, (address, hash(name))
