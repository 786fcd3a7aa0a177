"""A Database: documents with histories, a feed of changes, and local documents."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

from sofadb import jsontext
from sofadb.database.blobs import Blobs
from sofadb.database.caller import Caller
from sofadb.database.conflict_field import ConflictField
from sofadb.database.contents import Contents
from sofadb.database.designs import Designs
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Keys, Kind, Security, metadata_key, unpack_metadata, unpack_state
from sofadb.database.meter import Meter
from sofadb.database.policies import Policies
from sofadb.database.writing.committer import Committer
from sofadb.database.writing.turns import Turns
from sofadb.history.graph import Author, main_line
from sofadb.history.policy import POLICY_ID
from sofadb.history.revision import Revision
from sofadb.sandbox.javascript import JavaScriptSandbox
from sofadb.sandbox.python import PythonSandbox
from sofadb.storage.contract import Reader, Store, Values, is_current
from sofadb.wire.document import DESIGN, Limits, flat, revisions_field


class Shared:
    """What all the databases of one store use."""

    def __init__(self, store: Store, limits: Limits) -> None:
        self.default_kind: Kind = "merging"
        self.default_policy: Revision | None = None
        """Stands in for the policy document in each database that has none."""
        self.store = store
        self.limits = limits
        self.committer = Committer(store)
        self.meter = Meter()
        self.python = PythonSandbox(limits)
        self.javascript = JavaScriptSandbox(limits.javascript_seconds, limits.script_memory_bytes)
        self.on_designs: Callable[[Database], None] = lambda _: None
        """Told when a database's design documents are first read, and when they change."""
        self.on_sharing: Callable[[Database], Awaitable[None]] = _nothing
        """Awaited by the write of a policy that has changed the sharing."""


async def _nothing(database: "Database") -> None:
    pass


class Database:
    """It checks no rights. Only the service, and the packages below it, may hold one."""

    def __init__(self, name: str, packed: bytes, shared: Shared, author: Author) -> None:
        self.name = name
        self.shared = shared
        self.store = shared.store
        self.author = author
        self.keys = Keys(unpack_metadata(packed).uid)
        self.field = ConflictField(self.follow_designs)
        self.contents = Contents(self.store, self.keys, field=self.field)
        self.blobs = Blobs(self.store, shared.committer, self.keys)
        self.turns = Turns(shared.committer)
        self.commit = partial(shared.committer.commit_one, self.keys)
        """For rows that belong to no document's history."""
        self.policies = Policies(name, shared.python, shared.meter, shared.default_policy)
        self.designs = Designs([])
        self.describe(packed)

    def describe(self, packed: bytes) -> None:
        """Take its metadata as it is now stored."""
        self.packed, self.metadata = packed, unpack_metadata(packed)
        self.is_classic, retention = self.metadata.kind == "classic", self.metadata.retention
        limit = retention.max_revisions or retention.min_ids
        self.contents.revs_limit = limit if self.is_classic else 0
        self.policies.sharing = self.metadata.sharing
        self._designs_version = self._followed = -1

    async def refresh(self) -> None:
        packed = await self.store.get(metadata_key(self.name))
        if packed and packed != self.packed and unpack_metadata(packed).uid == self.metadata.uid:
            self.describe(packed)

    def narrows(self, caller: Caller) -> bool:
        """Whether the caller has only the documents that are shared with them."""
        return self.metadata.sharing is not None and not caller.manages

    def seq(self, number: int) -> int | str:
        """A sequence number as callers see it. CouchDB's clients expect opaque text."""
        return f"{number}-{self.keys.folder}" if self.is_classic else number

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Contents]:
        async with self.store.snapshot() as reader:
            yield self.contents_in(reader)

    def contents_in(self, reader: Reader) -> Contents:
        return Contents(reader, self.keys, self.contents.revs_limit, self.field)

    async def wait(self, since: int, also: Values) -> None:
        """Return once there is a change after `since`, the database is gone, or `also` changes."""
        packed = await self.store.get(self.keys.state)
        if packed and unpack_state(packed).seq <= since:
            await self.store.changed({self.keys.state: packed, **also})

    async def follow_designs(self) -> Designs:
        """Bring the design documents, and the policy among them, up to date."""
        if is_current(self.store, self._followed):
            return self.designs
        commits, state = self.store.commits, await self.contents.state()
        if state.edition > self.metadata.edition:
            await self.refresh()
        if (version := state.designs) > self._designs_version:
            if not self.is_classic:
                await self.policies.follow((await self.contents.history(POLICY_ID)).top)
            field = self.policies.conflict_field
            designs = await Designs.load(self.contents, self.is_classic, field)
            if version > self._designs_version:
                self._designs_version, self.designs, self.field.name = version, designs, field
                self.shared.on_designs(self)
        self._followed = commits
        return self.designs

    async def validate(
        self,
        history: StoredHistory,
        old: Revision | None,
        new: Revision,
        caller: Caller,
        line: list[str] | None = None,
    ) -> None:
        """Ask each validator whether `new` may follow `old`. `line` is that of a pushed leaf."""
        if history.id.startswith(DESIGN):
            return
        if old and old.deleted and not new.deleted and not self.is_classic:
            old = None
        docs = (
            await self._shown(history, new, line),
            await self._shown(history, old) if old else b"null",
        )
        security = self.metadata.security or Security()
        rest = jsontext.encode([caller.context(self.name), security.shown])
        for design in self.designs.validators:
            await design.validate(self.shared.javascript, b"[%b,%b,%b" % (*docs, rest[1:]))

    async def _shown(
        self, history: StoredHistory, revision: Revision, line: list[str] | None = None
    ) -> bytes:
        """A line costs a read for each revision, so only a validator that names it gets it."""
        text = flat(history.id, revision, with_diffs=False)
        if not revision.id:
            return text.replace(b',"_rev":""', b"", 1)
        if self.is_classic and any(
            "_revisions" in str(each.data) for each in self.designs.validators
        ):
            line = line or await main_line(history, revision, history.revs_limit)
            return jsontext.splice(text, jsontext.encode({"_revisions": revisions_field(line)}))
        return text
