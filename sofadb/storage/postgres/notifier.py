"""Hearing of other servers' commits: by polling the watched keys, and sooner by NOTIFY.

The connection that listens is never idle for long, so it is also what notices a silent host.
"""

import asyncio
import logging
import os
from collections import Counter
from contextlib import suppress
from typing import Any

from sofadb.errors import SofaError
from sofadb.storage.contract import Reader, Values, Watchers, get_all
from sofadb.storage.postgres.hosts import Hosts
from sofadb.storage.postgres.session import translated

log = logging.getLogger(__name__)

POLL_SECONDS = 0.5
_PAUSE_SECONDS = 0.005
_PING_SECONDS = 1.0
_CHANNEL = "sofadb"


class Notifier:
    def __init__(self, reader: Reader, watchers: Watchers, hosts: Hosts, connection: Any) -> None:
        self._reader, self._watchers = reader, watchers
        self._hosts, self._connection = hosts, connection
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
        self._connection.terminate()

    async def _poll(self) -> None:
        while True:
            await _within(POLL_SECONDS, self._heard)
            keys = self._watchers.keys()
            with suppress(SofaError):
                now = dict(zip(keys, await get_all(self._reader, keys), strict=True))
                self._watchers.wake({key for key, was in self._seen if now.get(key, was) != was})

    async def _relay(self) -> None:
        """Keep listening, on whichever host takes writes. Each new kind of failure is logged."""
        logged = ""
        while True:
            try:
                if self._connection.is_closed():
                    self._connection = await self._hosts.connect(watching=True)
                    logged = ""
                await self._listen()
            except SofaError as error:
                if error.reason != logged:
                    log.warning("%s", logged := error.reason)
            self._connection.terminate()
            await asyncio.sleep(_PING_SECONDS)

    async def _listen(self) -> None:
        """NOTIFY is sent apart from commits, which it would all put in one queue."""
        hosts, connection = self._hosts, self._connection
        with translated():
            await hosts.watch(connection.add_listener(_CHANNEL, self._hear))
            while True:
                told = await _within(_PING_SECONDS, self._committed)
                statement = f"NOTIFY {_CHANNEL}, '{self._name}'" if told else "SELECT 1"
                await hosts.watch(connection.execute(statement))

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
