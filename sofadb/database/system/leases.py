"""Work that only one of the servers on a store should do at a time.

The holder of a lease keeps rewriting it, and another takes over once it has seen no change for a
while. No clocks are compared. A lease saves work; conditional commits are what keep it safe.
"""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from sofadb.database import layout
from sofadb.errors import SofaError
from sofadb.storage.contract import Store

T = TypeVar("T")

TAKEOVER_SECONDS = 6.0
_MARK_BYTES = 8


async def alone(
    store: Store, name: bytes, work: Callable[[], Awaitable[T]], note: Callable[[], bytes] = bytes
) -> T:
    """Do `work` while holding the lease. If that is lost, `work` is cancelled and begun again.

    Each renewal leaves a fresh `note` for the other servers.
    """
    if not store.shared:
        return await work()
    while True:
        lease = _Lease(store, layout.lease_key(name), note)
        await lease.acquire()
        working, keeping = asyncio.ensure_future(work()), asyncio.create_task(lease.keep())
        try:
            await asyncio.wait([working, keeping], return_when=asyncio.FIRST_COMPLETED)
            if working.done():
                return working.result()
        finally:
            working.cancel()
            keeping.cancel()
            await asyncio.gather(working, keeping, return_exceptions=True)
            await lease.release()


async def holders_note(store: Store, name: bytes) -> bytes | None:
    """None if nobody holds the lease."""
    value = await store.get(layout.lease_key(name))
    return value and value[2 * _MARK_BYTES :]


class _Lease:
    def __init__(self, store: Store, key: bytes, note: Callable[[], bytes]) -> None:
        self._store, self._key, self._note = store, key, note
        self._holder = os.urandom(_MARK_BYTES)
        self._value: bytes | None = None

    async def acquire(self) -> None:
        while True:
            self._value = await self._store.get(self._key)
            if self._value is not None:
                with suppress(TimeoutError):
                    async with asyncio.timeout(TAKEOVER_SECONDS):
                        await self._store.changed({self._key: self._value})
                    continue
            if await self._rewrite():
                return

    async def keep(self) -> None:
        """Returns when the lease is lost, or cannot be renewed before another might take it."""
        with suppress(TimeoutError, SofaError):
            while True:
                await asyncio.sleep(TAKEOVER_SECONDS / 4)
                async with asyncio.timeout(TAKEOVER_SECONDS / 2):
                    if not await self._rewrite():
                        return

    async def release(self) -> None:
        with suppress(SofaError):
            value = await self._store.get(self._key)
            if value and value.startswith(self._holder):
                await self._store.commit({self._key: None}, {self._key: value})

    async def _rewrite(self) -> bool:
        before, self._value = self._value, self._holder + os.urandom(_MARK_BYTES) + self._note()
        return await self._store.commit({self._key: self._value}, {self._key: before})
