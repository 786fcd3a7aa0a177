"""Compaction: prune histories, sweep what they no longer name, and give the space back."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.catalog import Catalog
from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.layout import Keys, Metadata
from sofadb.database.upkeep.pruning import NO_OLD_BODIES, edit, prune
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.transaction import Transaction
from sofadb.errors import NotFound, SofaError
from sofadb.history.policy import POLICY_ID
from sofadb.storage.contract import PAGE_ROWS, pages, prefix_range

log = logging.getLogger(__name__)

_STALLED_SECONDS = 30
UPLOAD_GRACE = 86_400_000
"""How long an upload waits for the write that uses it, in milliseconds."""
_EXPECTED_GRACE = 365 * UPLOAD_GRACE


class Compactor:
    def __init__(self, catalog: Catalog, seconds: float | None, first: float | None = None) -> None:
        """It prunes every `seconds`, and if that is given, for the `first` time sooner."""
        self._rounds = []
        if seconds:
            self._rounds = [
                asyncio.create_task(self._do_rounds(catalog, first or seconds, seconds))
            ]
        self._catalog, self._switches = catalog, set[asyncio.Task[None]]()
        self._indexing: dict[Database, asyncio.Task[None]] = {}
        catalog.shared.on_sharing = self._index_if_small
        self.running: dict[Database, asyncio.Task[None]] = {}
        self._again: set[Database] = set()

    def compact(self, database: Database) -> asyncio.Task[None]:
        """Start a compaction. One under way goes round again, since it may have passed new work."""
        self._again.add(database)
        if database not in self.running:
            self.running[database] = asyncio.create_task(self._compact(database))
        return self.running[database]

    def finish_switch(self, name: str) -> asyncio.Task[None]:
        """Merge the leaves of a database that was classic. A write would too, for its document."""
        self._switches.add(task := asyncio.create_task(self._switch(name)))
        task.add_done_callback(self._switches.discard)
        return task

    async def _switch(self, name: str) -> None:
        with _logged(f"the switch of {name!r} to merging"):
            database = await self._catalog.get(name)
            async for page in database.contents.documents(Span()):
                await _catch_up(database, [each for each, top in page if top.others])
            uid = database.metadata.uid
            await self._catalog.amend(
                name, lambda old: replace(old, switching=old.switching and old.uid != uid)
            )

    def index_sharing(self, database: Database) -> asyncio.Task[None]:
        """Give every document its audience under the present sharing. A write would too."""
        if database not in self._indexing:
            self._indexing[database] = asyncio.create_task(self._index(database))
        return self._indexing[database]

    async def _index_if_small(self, database: Database) -> None:
        task, state = self.index_sharing(database), await database.contents.state()
        if state.live + state.deleted <= PAGE_ROWS:
            await asyncio.wait([task])

    async def _index(self, database: Database) -> None:
        try:
            with _logged(f"the indexing of {database.name!r} for sharing"):
                while database.metadata.indexing:
                    finish = partial(_indexed, database.metadata)
                    async for page in database.contents.documents(Span()):
                        await _catch_up(database, [doc_id for doc_id, _ in page])
                    await self._catalog.amend(database.name, finish)
                    await database.contents.state()
                    await database.refresh()
        finally:
            del self._indexing[database]

    async def _resume(self) -> None:
        """Go on with what a restart has interrupted, or a restore or a repair has left."""
        store, switching = self._catalog.store, bool(self._switches)
        async for rows in pages(store, *prefix_range(layout.METADATA)):
            for key, packed in rows:
                name, metadata = (
                    key[len(layout.METADATA) :].decode(),
                    layout.unpack_metadata(packed),
                )
                if metadata.switching and not switching:
                    self.finish_switch(name)
                with _logged(f"the sharing of {name!r}"):
                    # An earlier release kept a replicated policy's `sharing` without obeying it.
                    policy = await store.get(Keys(metadata.uid).top(POLICY_ID)) or b""
                    if not metadata.edition and b'"sharing"' in policy:
                        await _catch_up(database := await self._catalog.get(name), [POLICY_ID])
                        self.index_sharing(database)
                    elif metadata.indexing:
                        self.index_sharing(await self._catalog.get(name))

    async def close(self) -> None:
        tasks = [*self._rounds, *self._switches, *self._indexing.values(), *self.running.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _do_rounds(self, catalog: Catalog, pause: float, seconds: float) -> None:
        while True:
            with _logged("the search for unfinished work"):
                await self._resume()
            await asyncio.sleep(pause)
            pause = seconds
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
                    metadata = database.metadata
                    as_couchdb = database.is_classic and not metadata.retention_set
                    await prune(database, NO_OLD_BODIES if as_couchdb else metadata.retention)
                    await sweep(database)
                    await _await_indexes(database)
                    await database.store.reclaim(database.keys.all)
        finally:
            self._again.discard(database)
            del self.running[database]


async def _catch_up(database: Database, ids: list[str]) -> None:
    """Loading a draft is what brings a document up to date."""
    with Transaction(database, ids, alone=True) as transaction:
        while transaction.pending:
            async for _ in transaction.drafts():
                pass
            await transaction.commit()


def _indexed(done: Metadata, now: Metadata) -> Metadata:
    same = (done.uid, done.edition) == (now.uid, now.edition)
    return replace(now, indexing=False) if same else now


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


async def sweep(database: Database) -> None:
    """Free what nothing names any more: attachments, their files, and leaves that never came."""
    store, keys, now = database.store, database.keys, database.author.now()
    async for rows in pages(store, *prefix_range(keys.pins)):
        for key, pin in rows:
            if now - layout.pin_time(pin) >= UPLOAD_GRACE:
                await _sweep_blob(database, key.removeprefix(keys.pins).decode(), pin)
    async for rows in pages(store, *prefix_range(keys.loose_files)):
        for key, since in rows:
            # Its upload may be ending just now. Whichever changes the record first has the file.
            overdue = now - layout.unpack_time(since) >= UPLOAD_GRACE
            if overdue and await database.commit({key: layout.pack(0)}, {key: since}):
                await database.blobs.discard(key.removeprefix(keys.loose_files).decode())
    async for rows in pages(store, *prefix_range(keys.all_expected)):
        for key, packed in rows:
            if all(
                now - each.time >= _EXPECTED_GRACE
                for each in layout.unpack_expected(packed).values()
            ):
                await database.commit({key: None}, {key: packed})


async def _sweep_blob(database: Database, digest: str, pin: bytes) -> None:
    """Every new use replaces the pin, so one that comes during the search saves the blob."""
    store, keys = database.store, database.keys
    async for rows in pages(store, *prefix_range(keys.uses(digest))):
        for key, _ in rows:
            doc_id = key.removeprefix(keys.uses(digest)).decode()
            if (await edit(database, [doc_id], partial(_still_uses, digest)))[doc_id]:
                return
    packed = await store.get(keys.blob(digest))
    file = layout.unpack_blob(packed).file if packed else ""
    writes: dict[bytes, bytes | None] = {keys.blob(digest): None, keys.pin(digest): None}
    async for rows in pages(store, *prefix_range(keys.uploads(digest))):
        writes |= {key: None for key, _ in rows}
    if file:
        writes[keys.loose_file(file)] = layout.pack(0)
    await database.commit(writes, {keys.pin(digest): pin})


async def _still_uses(digest: str, draft: Draft) -> bool:
    if await draft.has_attachment(digest):
        return True
    draft.forget_use(digest)
    return False
