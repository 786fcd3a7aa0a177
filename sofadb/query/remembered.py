"""What was read from a few rows, kept in memory until they change."""

import weakref
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

from sofadb.database.database import Database

T = TypeVar("T")


class Remembered(Generic[T]):
    def __init__(self, count: int) -> None:
        """It keeps the `count` that were last asked for."""
        self._count = count
        self._known: dict[Hashable, tuple[Hashable, T]] = {}

    async def get(
        self, database: Database, prefix: bytes, version: Hashable, read: Callable[[], Awaitable[T]]
    ) -> T:
        """What `read` gives. `version` must change whenever the rows under `prefix` do."""
        name = weakref.ref(database), prefix
        known = self._known.pop(name, None)
        if known is None or known[0] != version:
            known = version, await read()
        self._known[name] = known
        if len(self._known) > self._count:
            del self._known[next(iter(self._known))]
        return known[1]
