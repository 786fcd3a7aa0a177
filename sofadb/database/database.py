"""A Database: documents with histories, a feed of changes, and local documents."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from sofadb import jsontext
from sofadb.database.blobs import Blobs
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.designs import Designs
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Keys, Metadata, Security, unpack_state
from sofadb.database.meter import Meter
from sofadb.database.policies import Policies
from sofadb.database.writing.committer import Committer
from sofadb.database.writing.turns import Turns
from sofadb.history.graph import Author
from sofadb.history.policy import POLICY_ID
from sofadb.history.revision import Revision
from sofadb.sandbox.javascript import JavaScriptSandbox
from sofadb.sandbox.python import PythonSandbox
from sofadb.storage.contract import Store, Values, is_current
from sofadb.wire.document import DESIGN, Limits, flat


class Shared:
    """What all the databases of one store use."""

    def __init__(self, store: Store, limits: Limits) -> None:
        self.store = store
        self.limits = limits
        self.committer = Committer(store)
        self.meter = Meter()
        self.python = PythonSandbox(limits)
        self.javascript = JavaScriptSandbox(limits.javascript_seconds, limits.script_memory_bytes)
        self.on_designs: Callable[[Database], None] = lambda _: None
        """Told when a database's design documents are first read, and when they change."""


class Database:
    """It checks no rights. Only the service, and the packages below it, may hold one."""

    def __init__(self, name: str, metadata: Metadata, shared: Shared, author: Author) -> None:
        self.name = name
        self.metadata = metadata
        self.shared = shared
        self.store = shared.store
        self.author = author
        self.keys = Keys(metadata.uid)
        self.contents = Contents(self.store, self.keys)
        self.blobs = Blobs(self.store, shared.committer, self.keys)
        self.turns = Turns(shared.committer)
        self.commit = partial(shared.committer.commit_one, self.keys)
        """For rows that belong to no document's history."""
        self.policies = Policies(name, shared.python, shared.meter)
        self.designs = Designs([])
        self._designs_version = self._followed = -1

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Contents]:
        async with self.store.snapshot() as reader:
            yield Contents(reader, self.keys)

    async def wait(self, since: int, also: Values) -> None:
        """Return once there is a change after `since`, the database is gone, or `also` changes."""
        packed = await self.store.get(self.keys.state)
        if packed and unpack_state(packed).seq <= since:
            await self.store.changed({self.keys.state: packed, **also})

    async def follow_designs(self) -> Designs:
        """Bring the design documents, and the policy among them, up to date."""
        if is_current(self.store, self._followed):
            return self.designs
        commits, version = self.store.commits, (await self.contents.state()).designs
        if version > self._designs_version:
            await self.policies.follow((await self.contents.history(POLICY_ID)).top)
            designs = await Designs.load(self.contents)
            if version > self._designs_version:
                self._designs_version, self.designs = version, designs
                self.shared.on_designs(self)
        self._followed = commits
        return self.designs

    async def validate(self, history: StoredHistory, new: Revision, caller: Caller) -> None:
        """Ask each `validate_doc_update` whether `new` may become the document's top."""
        if (doc_id := history.id).startswith(DESIGN):
            return
        before = flat(doc_id, history.top, with_conflicts=False) if history.top else b"null"
        rest = jsontext.encode([caller.context(self.name), self.metadata.security or Security()])
        arguments = b"[%b,%b,%b" % (flat(doc_id, new, with_conflicts=False), before, rest[1:])
        for design in self.designs.validators:
            await design.validate(self.shared.javascript, arguments)
