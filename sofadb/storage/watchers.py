"""Tasks that wait for a key to change."""

import asyncio
from collections.abc import Collection

from sofadb.storage.contract import Reader, Values, get_all


class Watchers:
    def __init__(self) -> None:
        self._waiting: dict[bytes, set[asyncio.Event]] = {}

    async def changed(self, reader: Reader, seen: Values) -> None:
        event = asyncio.Event()
        for key in seen:
            self._waiting.setdefault(key, set()).add(event)
        try:
            while await get_all(reader, list(seen)) == list(seen.values()):
                await event.wait()
                event.clear()
        finally:
            for key in seen:
                self._waiting[key].remove(event)
                if not self._waiting[key]:
                    del self._waiting[key]

    def keys(self) -> list[bytes]:
        return list(self._waiting)

    def wake(self, keys: Collection[bytes]) -> None:
        fewer, more = sorted((keys, self._waiting), key=len)
        for key in fewer:
            if key in more:
                for event in self._waiting[key]:
                    event.set()

    def wake_all(self) -> None:
        self.wake(self._waiting)
