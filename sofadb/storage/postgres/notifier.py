"""Hearing of other servers' commits: by polling the watched keys, and sooner by NOTIFY."""

import asyncio
import os
from collections import Counter
from contextlib import suppress

from sofadb.errors import SofaError
from sofadb.storage.contract import Reader, Values, get_all
from sofadb.storage.postgres.connections import FAILURES, Connections
from sofadb.storage.watchers import Watchers

POLL_SECONDS = 0.5
_PAUSE_SECONDS = 0.005
_RETRY_SECONDS = 2.0
_CHANNEL = "sofadb"


class Notifier:
    def __init__(self, reader: Reader, watchers: Watchers, connections: Connections) -> None:
        self._reader, self._watchers, self._connections = reader, watchers, connections
        self._seen: Counter[tuple[bytes, bytes | None]] = Counter()
        self._name = os.urandom(8).hex()
        self._heard, self._committed = asyncio.Event(), asyncio.Event()
        self._tasks = [asyncio.create_task(self._poll()), asyncio.create_task(self._relay())]

    async def changed(self, seen: Values) -> None:
        """Polls compare with what each waiter saw: a value may come and go between two of them."""
        pairs = list(seen.items())
        self._seen.update(pairs)
        try:
            await self._watchers.changed(self._reader, seen)
        finally:
            for pair in pairs:
                self._seen[pair] -= 1
                if not self._seen[pair]:
                    del self._seen[pair]

    def committed(self) -> None:
        self._committed.set()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _poll(self) -> None:
        while True:
            await _within(POLL_SECONDS, self._heard)
            keys = self._watchers.keys()
            with suppress(SofaError):
                now = dict(zip(keys, await get_all(self._reader, keys), strict=True))
                self._watchers.wake({key for key, was in self._seen if now.get(key, was) != was})

    async def _relay(self) -> None:
        """NOTIFY is sent apart from commits, which it would all put in one queue."""
        while True:
            with suppress(SofaError):
                async with self._connections.one() as connection:
                    await connection.add_listener(_CHANNEL, self._hear)
                    try:
                        while True:
                            told = await _within(_RETRY_SECONDS, self._committed)
                            await connection.execute(
                                f"NOTIFY {_CHANNEL}, '{self._name}'" if told else "SELECT 1"
                            )
                    finally:
                        with suppress(*FAILURES):
                            connection.terminate()
            await asyncio.sleep(_RETRY_SECONDS)

    def _hear(self, connection: object, pid: int, channel: str, sender: object) -> None:
        if sender != self._name:
            self._heard.set()


async def _within(seconds: float, event: asyncio.Event) -> bool:
    """Wait for the event, and clear it. The short pause lets a burst count as one."""
    await asyncio.sleep(_PAUSE_SECONDS)
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    happened = event.is_set()
    event.clear()
    return happened
