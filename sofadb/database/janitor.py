"""Compaction: prune histories, sweep what they no longer name, and give the space back."""

import asyncio
import logging

from sofadb.database.database import Database
from sofadb.database.pruning import prune
from sofadb.database.sweeping import sweep
from sofadb.errors import NotFound, SofaError
from sofadb.storage.contract import prefix_range

log = logging.getLogger(__name__)


class Janitor:
    def __init__(self) -> None:
        self.running: dict[Database, asyncio.Task[None]] = {}
        self._again: set[Database] = set()

    def compact(self, database: Database) -> asyncio.Task[None]:
        """Start a compaction. One under way goes round again, since it may have passed new work."""
        self._again.add(database)
        if database not in self.running:
            self.running[database] = asyncio.create_task(self._compact(database))
        return self.running[database]

    async def close(self) -> None:
        tasks = list(self.running.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _compact(self, database: Database) -> None:
        try:
            while database in self._again:
                self._again.remove(database)
                await prune(database, database.listing.retention)
                await sweep(database)
                await database.store.reclaim(*prefix_range(database.keys.all))
        except NotFound:
            pass
        except SofaError as error:
            log.warning("the compaction of %r stopped: %r", database.name, error.reason)
        finally:
            self._again.discard(database)
            del self.running[database]
