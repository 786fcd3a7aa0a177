"""A Database: documents with histories, a feed of changes, and local documents."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec

from sofadb.database import layout
from sofadb.database.committer import Committer, Update
from sofadb.database.contents import Contents
from sofadb.database.document import Limits, check_size, flat
from sofadb.database.draft import Draft
from sofadb.database.intents import Intent
from sofadb.database.layout import Keys, Listing, Local
from sofadb.database.writer import Job, Writer
from sofadb.errors import Conflict, NotFound
from sofadb.history.graph import Author, Step
from sofadb.history.referee import Referee
from sofadb.history.write import Edit, Terms, write
from sofadb.storage.contract import Store


class Database:
    def __init__(
        self,
        name: str,
        listing: Listing,
        store: Store,
        committer: Committer,
        author: Author,
        limits: Limits,
    ) -> None:
        self.name = name
        self.listing = listing
        self.limits = limits
        self.author = author
        self.keys = Keys(listing.uid)
        self.contents = Contents(store, self.keys)
        self.writer = Writer(store, committer, self.keys)
        self._store = store
        self._committer = committer

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Contents]:
        async with self._store.snapshot() as reader:
            yield Contents(reader, self.keys)

    async def wait(self, since: int) -> None:
        """Return once there is a change after `since`, or the database is gone."""
        while packed := await self._store.get(self.keys.state):
            if layout.unpack_state(packed).seq > since:
                return
            await self._store.changed(self.keys.state, packed)

    async def write(self, doc_id: str, intent: Intent, terms: Terms) -> Step:
        job = self.write_job(doc_id, intent, terms)
        await self.writer.run([job])
        return job.result()

    def write_job(self, doc_id: str, intent: Intent, terms: Terms) -> Job[Step]:
        """A client's write, for `writer` to run, perhaps with others."""

        async def work(draft: Draft) -> Step:
            top = draft.top
            if terms.key and top and (earlier := await draft.written_with(terms.key)):
                return Step("merged" if earlier.stale else "ok", earlier.id, top)
            try:
                edit = intent if isinstance(intent, Edit) else await intent(draft)
                step = await write(draft, top, edit, terms, self.author, Referee())
            except Conflict as refusal:
                if top and not top.deleted:
                    refusal.details["doc"] = msgspec.Raw(flat(doc_id, top))
                raise
            if step.status == "merged":
                check_size(step.top.body or b"", self.limits, "the merged document")
            draft.apply(step, self.author.now())
            return step

        return Job(doc_id, work)

    async def put_local(self, doc_id: str, local: Local | None) -> None:
        """Replace or delete a local document. As in CouchDB, the last write wins."""
        packed = layout.pack(local) if local else None
        update = Update(self.keys, {self.keys.local(doc_id): packed}, {})
        await self._committer.commit([update])
        if not update.committed:
            raise NotFound("the database was deleted")
