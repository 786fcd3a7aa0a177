"""Compaction: prune histories, sweep what they no longer name, and give the space back."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from sofadb.database import layout
from sofadb.database.catalog import Catalog
from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.upkeep.pruning import prune
from sofadb.database.upkeep.sweeping import sweep
from sofadb.errors import NotFound, SofaError
from sofadb.storage.contract import pages, prefix_range

log = logging.getLogger(__name__)

_STALLED_SECONDS = 30


class Compactor:
    def __init__(self, catalog: Catalog, seconds: float | None) -> None:
        self._rounds = [asyncio.create_task(self._do_rounds(catalog, seconds))] if seconds else []
        self.running: dict[Database, asyncio.Task[None]] = {}
        self._again: set[Database] = set()

    def compact(self, database: Database) -> asyncio.Task[None]:
        """Start a compaction. One under way goes round again, since it may have passed new work."""
        self._again.add(database)
        if database not in self.running:
            self.running[database] = asyncio.create_task(self._compact(database))
        return self.running[database]

    async def close(self) -> None:
        tasks = [*self._rounds, *self.running.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _do_rounds(self, catalog: Catalog, seconds: float) -> None:
        while True:
            await asyncio.sleep(seconds)
            with _logged("the pruning of old history"):
                async for names in catalog.names(Span()):
                    for name in names:
                        with _logged(f"the pruning of {name!r}"):
                            await _tidy(await catalog.get(name))

    async def _compact(self, database: Database) -> None:
        try:
            with _logged(f"the compaction of {database.name!r}"):
                while database in self._again:
                    self._again.remove(database)
                    await prune(database, database.metadata.retention)
                    await sweep(database)
                    await _await_indexes(database)
                    await database.store.reclaim(database.keys.all)
        finally:
            self._again.discard(database)
            del self.running[database]


async def _await_indexes(database: Database) -> None:
    """Following the designs sets the indexes to drop what is unnamed, and what is purged."""
    await database.follow_designs()
    store, purges = database.store, (await database.contents.state()).purges
    async for rows in pages(store, *prefix_range(database.keys.indexes)):
        for key, _ in rows:
            while (packed := await store.get(key)) and (
                layout.unpack_index_state(packed).purges < purges
            ):
                try:
                    await asyncio.wait_for(store.changed({key: packed}), _STALLED_SECONDS)
                except TimeoutError:
                    log.warning("an index of %r may still hold purged documents", database.name)
                    break


async def _tidy(database: Database) -> None:
    """Unlike a compaction, this rewrites no more of the store than it must."""
    if await prune(database, database.metadata.retention):
        await database.store.reclaim(database.keys.histories)
    await sweep(database)


@contextmanager
def _logged(what: str) -> Iterator[None]:
    """No failure goes further, so that one damaged database cannot end the rounds of all."""
    try:
        yield
    except NotFound:
        pass
    except SofaError as error:
        log.warning("%s stopped: %r", what, error.reason)
    except Exception:
        log.exception("%s failed", what)
