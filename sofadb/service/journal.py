"""Which databases have been created, updated and deleted.

One sequence for all commits would make every writer wait for every other, so writers record
nothing. Whoever reads the feed compares the databases with the documents in `_global_changes`, one
for each name and event, and writes those that differ. That database's own feed gives the order.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database import layout
from sofadb.database.caller import OWNER
from sofadb.database.catalog import GLOBAL_CHANGES, Catalog
from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.errors import NotFound
from sofadb.history.write import WriteOptions
from sofadb.pacing import shielded, unhurried
from sofadb.scope.scope import Scope
from sofadb.service.writing import put_many
from sofadb.storage.contract import get_all, is_current, pages, prefix_range
from sofadb.wire.document import SentDocument

_EVENTS = ("created", "updated", "deleted")
_NO_HISTORY = layout.Retention(max_revisions=1)
_PAUSE_SECONDS = 0.5
_IDLE_SHARE = 10
"""Between comparisons a server rests for this many times as long as the last one took."""


class Update(msgspec.Struct, frozen=True, gc=False):
    db_name: str
    type: str
    seq: str


class Journal:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._turn = asyncio.Lock()
        self._commits, self._due = -1, 0.0

    async def open(self) -> Database:
        """It then holds every change that was acknowledged before the call."""
        async with self._turn:
            store, began = self._catalog.store, time.monotonic()
            if not is_current(store, self._commits):
                journal, commits = await self._database(), store.commits
                await self._record(journal)
                self._commits = commits
            now = time.monotonic()
            self._due = now + max(_PAUSE_SECONDS, _IDLE_SHARE * (now - began))
            return await self._catalog.get(GLOBAL_CHANGES)

    async def wait(self, since: int) -> None:
        """Return once there is an event after `since`. All who wait share each comparison."""
        while True:
            if (rest := self._due - time.monotonic()) > 0:
                await asyncio.sleep(rest)
            if time.monotonic() >= self._due:
                self._due = time.monotonic() + _PAUSE_SECONDS
                # A heartbeat may cut a wait short, and must not keep the comparison from ending.
                await shielded(self.open())
            with suppress(NotFound):
                if (await (await self._catalog.get(GLOBAL_CHANGES)).contents.state()).seq > since:
                    return

    async def _database(self) -> Database:
        with suppress(NotFound):
            journal = await self._catalog.get(GLOBAL_CHANGES)
            if journal.metadata.retention.max_revisions:
                return journal
        await self._catalog.ensure(GLOBAL_CHANGES)
        await self._catalog.amend(GLOBAL_CHANGES, lambda old: replace(old, retention=_NO_HISTORY))
        return await self._catalog.get(GLOBAL_CHANGES)

    async def _record(self, journal: Database) -> None:
        # It is read first, and written strictly, so that no server can record an older state.
        recorded = {
            doc_id: (top.kept.revision.id, top.kept.revision.body or b"")
            async for page in journal.contents.documents(Span())
            for doc_id, top in page
            if not top.kept.revision.deleted
        }
        present = await self._present()
        gone = {
            doc_id.replace("created:", "deleted:", 1): body
            async for doc_id, (_, body) in unhurried(recorded.items())
            if doc_id.startswith("created:") and present.get(doc_id) != body
        }
        news = []
        async for doc_id, body in unhurried((gone | present).items()):
            rev, old = recorded.get(doc_id, (None, None))
            if body != old:
                news.append(SentDocument(doc_id, rev, False, body))
        async for _ in put_many(Scope(journal), news, WriteOptions(strict=True), OWNER):
            pass

    async def _present(self) -> dict[str, bytes]:
        """The documents that would describe the databases as they are."""
        store, docs = self._catalog.store, {}
        async for rows in pages(store, *prefix_range(layout.METADATA)):
            uids = [layout.unpack_metadata(packed).uid for _, packed in rows]
            states = await get_all(store, [layout.Keys(uid).state for uid in uids])
            for (key, _), uid, packed in zip(rows, uids, states, strict=True):
                name = key.removeprefix(layout.METADATA).decode()
                if packed is None or name == GLOBAL_CHANGES:
                    continue
                docs[f"created:{name}"] = jsontext.encode({"uid": uid.hex()})
                if (state := layout.unpack_state(packed)).seq:
                    place = {"uid": uid.hex(), "seq": state.seq, "purges": state.purges}
                    docs[f"updated:{name}"] = jsontext.encode(place)
        return docs


class Updates:
    """A position in the journal, and how to go on from it."""

    def __init__(self, journal: Journal, since: int, limit: int, descending: bool) -> None:
        self.since, self.left, self.descending = since, limit, descending
        self._journal = journal

    async def rows(self) -> AsyncIterator[list[Update]]:
        """What has happened since the position, in pages that are not empty."""
        contents = (await self._journal.open()).contents
        async for page in contents.changes(self.since, self.descending):
            rows = []
            for change in page:
                if not self.left:
                    break
                self.since = change.seq
                event, _, name = change.id.partition(":")
                if event in _EVENTS and not change.deleted:
                    rows.append(Update(name, event, str(change.seq)))
                    self.left -= 1
            if rows:
                yield rows
            if not self.left:
                return

    async def wait(self) -> None:
        await self._journal.wait(self.since)
