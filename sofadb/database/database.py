"""A Database: documents with histories, a feed of changes, and local documents."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeVar

from sofadb.database import layout
from sofadb.database.blobs import Blobs
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.designs import Designs
from sofadb.database.layout import Keys, Local, Metadata
from sofadb.database.meter import Meter
from sofadb.database.policies import Policies
from sofadb.database.writing.committer import Committer
from sofadb.database.writing.requests import Intent
from sofadb.database.writing.transaction import Job, Writer
from sofadb.database.writing.write import Admission
from sofadb.history.graph import Author, Decision
from sofadb.history.policy import POLICY_ID
from sofadb.history.revision import Revision
from sofadb.history.write import WriteOptions
from sofadb.sandbox.javascript import JavaScriptSandbox
from sofadb.sandbox.python import PythonSandbox
from sofadb.storage.contract import Store, Values, is_current
from sofadb.wire.document import Limits

T = TypeVar("T")


class Database:
    def __init__(
        self,
        name: str,
        listing: Metadata,
        store: Store,
        committer: Committer,
        author: Author,
        limits: Limits,
        sandbox: PythonSandbox,
        meter: Meter,
        javascript: JavaScriptSandbox,
        on_designs: Callable[["Database"], None],
    ) -> None:
        self.name = name
        self.metadata = listing
        self.limits = limits
        self.author = author
        self.keys = Keys(listing.uid)
        self.contents = Contents(store, self.keys)
        self.sandbox = sandbox
        self.javascript = javascript
        self._on_designs = on_designs
        self._followed = -1
        self._designs_version = -1
        self.blobs = Blobs(store, committer, self.keys)
        self.meter = meter
        self.policies = Policies(name, sandbox, meter)
        self._admission = Admission(
            name,
            self.contents,
            author,
            limits,
            self.policies,
            sandbox,
            javascript,
            lambda: self.metadata.security,
        )
        self.receive = self._admission.receive
        self.receive_together = self._admission.receive_together
        self.writer = Writer(store, committer, self.keys, meter, self.follow_designs)
        self.instance = str(max(listing.created, store.opened))
        """Changes whenever the database may have been replaced by an older copy."""
        self.store = store
        self.commit = partial(committer.commit_one, self.keys)

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Contents]:
        async with self.store.snapshot() as reader:
            yield Contents(reader, self.keys)

    async def wait(self, since: int, also: Values | None = None) -> None:
        """Return once there is a change after `since`, the database is gone, or `also` changes."""
        packed = await self.store.get(self.keys.state)
        if packed and layout.unpack_state(packed).seq <= since:
            await self.store.changed({self.keys.state: packed, **(also or {})})

    async def follow_designs(self) -> Designs:
        """Bring the design documents, and the policy among them, up to date."""
        if is_current(self.store, self._followed):
            return self._admission.designs
        commits, version = self.store.commits, (await self.contents.state()).designs
        if version > self._designs_version:
            await self.policies.follow((await self.contents.history(POLICY_ID)).top)
            designs = await Designs.load(self.contents)
            if version > self._designs_version:
                self._designs_version, self._admission.designs = version, designs
                self._on_designs(self)
        self._followed = commits
        return self._admission.designs

    async def write(
        self, doc_id: str, intent: Intent, terms: WriteOptions, caller: Caller
    ) -> Decision:
        return await self.run(self.write_job(doc_id, intent, terms, caller))

    async def run(self, job: Job[T]) -> T:
        await self.writer.run([job])
        return job.result()

    def write_job(
        self, doc_id: str, intent: Intent, terms: WriteOptions, caller: Caller
    ) -> Job[Decision]:
        """A client's write, for `writer` to run, perhaps with others."""
        return Job(doc_id, partial(self._admission.write, intent, terms, caller))

    def push_job(self, doc_id: str, revisions: list[Revision], caller: Caller) -> Job[Decision]:
        """A replicator's write. The pushed top comes first in `revisions`."""
        return Job(doc_id, lambda draft: self.receive(draft, revisions, caller))

    async def run_pushes(self, jobs: Sequence[Job[Any]]) -> None:
        """The policy goes first, because the rest merge by it."""
        if policies := [job for job in jobs if job.id == POLICY_ID]:
            await self.writer.run(policies)
        await self.writer.run([job for job in jobs if job.id != POLICY_ID])

    async def put_local(self, doc_id: str, local: Local | None) -> None:
        """Replace or delete a local document. As in CouchDB, the last write wins."""
        packed = layout.pack(local) if local else None
        await self.commit({self.keys.local(doc_id): packed}, {})
