"""What the handlers of one server share."""

import asyncio
from collections.abc import Awaitable

from prometheus_client import CollectorRegistry, ProcessCollector

from sofadb.access.logins import Logins
from sofadb.database.catalog import Catalog
from sofadb.database.upkeep.compactor import Compactor
from sofadb.http.budget import Budget
from sofadb.http.proxies import Proxies
from sofadb.query.engine import Engine
from sofadb.replication.scheduler import Scheduler
from sofadb.settings import Settings


class Service:
    def __init__(self, settings: Settings, catalog: Catalog) -> None:
        self.settings = settings
        self.catalog = catalog
        self.logins = Logins(settings, catalog)
        self.proxies = Proxies(settings.trusted_proxies)
        self.engine = Engine(catalog)
        self.scheduler = Scheduler(catalog)
        self.compactor = Compactor(catalog, settings.prune_seconds)
        self.budget = Budget(settings.max_buffered_bytes)
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.stopping = False
        self._idle: set[asyncio.Timeout] = set()

    async def idle(self, event: Awaitable[object], seconds: float) -> bool:
        """Wait for `event`. False if the time ran out first, or the server is stopping."""
        try:
            async with asyncio.timeout(0 if self.stopping else seconds) as timeout:
                self._idle.add(timeout)
                try:
                    await event
                finally:
                    self._idle.remove(timeout)
        except TimeoutError:
            return False
        return True

    def stop_feeds(self) -> None:
        self.stopping = True
        for timeout in self._idle:
            if not timeout.expired():
                timeout.reschedule(0)

    async def close(self) -> None:
        await self.scheduler.close()
        await self.compactor.close()
        await self.engine.close()
