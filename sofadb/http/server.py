"""What the handlers of one server share."""

import asyncio
from collections.abc import Awaitable

from prometheus_client import CollectorRegistry, ProcessCollector

from sofadb.access.logins import Logins
from sofadb.http.budget import Budget
from sofadb.http.proxies import Proxies
from sofadb.replication.scheduler import Scheduler
from sofadb.service import Service
from sofadb.settings import Settings


class Server:
    def __init__(self, settings: Settings, service: Service) -> None:
        self.settings = settings
        self.service = service
        self.logins = Logins(settings, service)
        self.proxies = Proxies(settings.trusted_proxies)
        self.scheduler = Scheduler(service)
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
