"""A Door: one database, as one caller may use it. Every verb of the API is here.

A verb reaches the database as `_as_member`, `_as_admin` or `_for` one document, and reads documents
only through a `_scope`. That is where rights are decided. Rules about a single document are met on
the write path, which has the caller.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager as Opened
from contextlib import suppress
from typing import NamedTuple

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from sofadb.advice.advisor import Advice
from sofadb.advice.sides import Comparison
from sofadb.couch import expecting, inbound, outbound
from sofadb.couch.leaves import Missing
from sofadb.couch.outbound import PLAIN, Document, ReadOptions
from sofadb.database import layout
from sofadb.database.caller import NO_DATABASE_ADMIN, Caller
from sofadb.database.catalog import SYSTEM_DATABASES, Catalog
from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.layout import Kind, Retention, Security, State
from sofadb.database.policies import check_field_unused, load_policy
from sofadb.database.sharing.guard import check_ready
from sofadb.database.system.users import NAME_TAKEN, NEWCOMER, USER_PREFIX
from sofadb.database.upkeep.compactor import Compactor
from sofadb.database.upkeep.pruning import purge
from sofadb.database.writing import attachments
from sofadb.database.writing.requests import Put, Write
from sofadb.errors import BadRequest, Conflict, SofaError
from sofadb.history.attachments import Stub
from sofadb.history.classic import with_losers
from sofadb.history.merger import MergeResult
from sofadb.history.policy import POLICY_ID
from sofadb.history.sharing import Sharing
from sofadb.history.write import WriteOptions
from sofadb.jsontext import Json, Object
from sofadb.pacing import sized
from sofadb.query.engine import Engine
from sofadb.query.mango.find import Find
from sofadb.query.mango.request import NewIndex, Query
from sofadb.query.window import Window
from sofadb.scope.scope import MemberScope, Scope
from sofadb.service import (
    advising,
    exchange,
    inventory,
    queries,
    reading,
    revisions,
    trial,
    updates,
    writing,
)
from sofadb.service.accounts import Accounts
from sofadb.service.feed import Feed, FeedOptions
from sofadb.service.reading import Rows
from sofadb.service.rights import PRIVATE, parse_security
from sofadb.service.writing import Written
from sofadb.wire.document import Refusal, SentAttachment, SentDocument
from sofadb.wire.exchange import Ask, Depth, Holding, Result
from sofadb.wire.record import Record


class Background(NamedTuple):
    """What all the doors of one service use."""

    catalog: Catalog
    engine: Engine
    compactor: Compactor
    accounts: Accounts


class Info(msgspec.Struct, frozen=True, omit_defaults=True, kw_only=True):
    db_name: str
    kind: Kind
    doc_count: int
    doc_del_count: int
    doc_conflict_count: int | UnsetType = UNSET
    update_seq: int | str
    purge_seq: int | str
    sizes: dict[str, int]
    """Databases share the store's files, so all three are the size of the live documents."""
    instance_start_time: str
    disk_format_version: int
    compact_running: bool
    cluster: dict[str, int]
    props: dict[str, bool]
    policy_error: str | UnsetType | None = UNSET
    switching: bool = False
    default_policy: Object | None = None
    conflict_field: str | None = None
    sharing: Sharing | None = None
    indexing: bool = False


class Door:
    __slots__ = ("_admitted", "_background", "_database", "_only", "caller", "limits", "name")

    def __init__(
        self, database: Database, caller: Caller, background: Background, only: str | None = None
    ) -> None:
        """With `only`, the caller is no member, and may read and write that one document."""
        self.name, self.limits, self.caller = database.name, database.shared.limits, caller
        self._database, self._background, self._only = database, background, only
        self._admitted = time.monotonic()

    def _for(self, doc_id: str) -> Database:
        return self._database if self._only in (None, doc_id) else self._as_member

    @property
    def _as_member(self) -> Database:
        if self._only:
            raise self.caller.no_member()
        return self._database

    @property
    def _as_admin(self) -> Database:
        if not self.caller.manages:
            raise self.caller.refusal(NO_DATABASE_ADMIN)
        return self._database

    @property
    def _as_replica(self) -> Database:
        if self._database.is_classic:
            raise BadRequest("a classic database replicates by CouchDB's protocol only")
        return self._as_member

    def _scope(self, database: Database, markers: bool = False) -> Scope:
        """With `markers`, as a device needs it: what was unshared is there as a marker."""
        if not database.narrows(self.caller):
            return Scope(database, self.caller, self._admitted)
        if database.metadata.indexing:
            self._background.compactor.index_sharing(database)
        check_ready(database.metadata)
        return MemberScope(database, self.caller, markers)

    @property
    def _seen(self) -> Scope:
        return self._scope(self._as_member)

    # The database

    @property
    def instance(self) -> str:
        """Changes whenever the database may have been replaced by an older copy."""
        return str(max(self._as_member.metadata.created, self._database.store.opened))

    async def counts(self) -> State:
        return await (scope := self._seen).counts(scope.contents)

    async def info(self) -> Info:
        database, state = self._as_member, await self.counts()
        await database.follow_designs()
        ours = not database.is_classic
        return Info(
            db_name=self.name,
            kind=database.metadata.kind,
            doc_count=state.live,
            doc_del_count=state.deleted,
            doc_conflict_count=state.conflicted if ours else UNSET,
            update_seq=self.seq(state.seq),
            purge_seq=database.seq(state.purges),
            sizes=dict.fromkeys(("file", "external", "active"), state.live_bytes),
            instance_start_time=self.instance,
            disk_format_version=layout.FORMAT,
            compact_running=database in self._background.compactor.running,
            cluster=dict.fromkeys("qnwr", 1),
            props={},
            policy_error=database.policies.problem if ours else UNSET,
            switching=database.metadata.switching,
            default_policy=self.default_policy,
            conflict_field=database.field.name,
            sharing=self.sharing,
            indexing=database.metadata.indexing,
        )

    @property
    def is_classic(self) -> bool:
        return self._database.is_classic

    @property
    def default_policy(self) -> Object | None:
        """The server's. It holds while the database has no policy of its own."""
        default = self._as_member.policies.default
        return default.data if default and not self.is_classic else None

    @property
    def sharing(self) -> Sharing | None:
        return self._as_member.metadata.sharing

    def seq(self, number: int) -> int | str:
        return self._scope(self._database).seq(number)

    async def switch(self, kind: Kind) -> asyncio.Task[None] | None:
        """Make a classic database a merging one. Its leaves are merged by the task returned."""
        database = self._as_admin
        if kind == database.metadata.kind:
            return None
        if kind == "classic":
            raise BadRequest(
                "a merging database cannot become classic: replicate it into a new one"
            )
        if (top := await database.contents.bare_top(POLICY_ID)) and not top.deleted:
            policy = await load_policy(top.body or b"", database.shared.python)
            if policy.conflict_field:
                await check_field_unused(database.contents, policy.conflict_field)
        await self._background.catalog.amend(
            self.name, lambda old: replace(old, kind=kind, switching=True)
        )
        return self._background.compactor.finish_switch(self.name)

    @property
    def security(self) -> Security | None:
        unset = PRIVATE if self._background.accounts.admins else None
        return self._as_member.metadata.security or unset

    async def set_security(self, text: bytes) -> None:
        if self._as_admin.name in SYSTEM_DATABASES:
            raise BadRequest(f"{self.name} is always for server admins only")
        security = await sized(len(text), parse_security, text, self.is_classic, self.limits)
        await self._background.catalog.amend(self.name, lambda old: replace(old, security=security))

    @property
    def retention(self) -> Retention:
        return self._as_member.metadata.retention

    async def set_retention(self, retention: Retention) -> None:
        await self._background.catalog.amend(
            self._as_admin.name, lambda old: replace(old, retention=retention, retention_set=True)
        )

    async def set_revs_limit(self, limit: int) -> None:
        await self._background.catalog.amend(
            self._as_admin.name,
            lambda old: replace(old, retention=replace(old.retention, max_revisions=limit)),
        )

    def compact(self) -> asyncio.Task[None]:
        return self._background.compactor.compact(self._as_admin)

    async def purge(self, doc_id: str, revs: Sequence[str]) -> list[str]:
        return await purge(self._as_admin, doc_id, revs)

    async def try_merge(
        self, sides: list[trial.Side], doc_id: str | None, policy: SentDocument | None
    ) -> MergeResult:
        return await trial.in_database(self._as_admin, sides, doc_id, policy)

    async def advice(self) -> Advice:
        return await advising.advice(self._as_admin)

    # Reading

    def get(
        self,
        doc_id: str,
        rev: str | None = None,
        options: ReadOptions = PLAIN,
        latest: bool = False,
    ) -> Awaitable[Document]:
        scope = self._scope(self._for(doc_id), markers=rev is not None)
        return reading.get(scope.contents, doc_id, rev, options, latest)

    def get_many(
        self, wanted: Sequence[reading.Wanted], options: ReadOptions, latest: bool
    ) -> AsyncGenerator[tuple[reading.Wanted, list[Document] | SofaError], None]:
        return reading.get_many(self._scope(self._as_member, markers=True), wanted, options, latest)

    async def leaves(
        self, doc_id: str, revs: list[str] | None, options: ReadOptions, latest: bool
    ) -> AsyncIterator[Document | str]:
        """The named revisions, or with None all the leaves. One that is not here is just its id."""
        history = await self._scope(self._for(doc_id), markers=True).contents.history(doc_id)
        return outbound.open_revisions(history, revs, options, latest)

    def documents(
        self, span: Span, window: Window, docs: ReadOptions | None, keys: list[Json] | None = None
    ) -> Opened[Rows[reading.Row]]:
        return reading.documents(self._seen, span, window, docs, keys)

    def design_documents(
        self, span: Span, window: Window, docs: ReadOptions | None, keys: list[Json] | None = None
    ) -> Opened[Rows[Object]]:
        return inventory.design_documents(self._seen, span, window, docs, keys)

    def local_documents(
        self, span: Span, window: Window, docs: ReadOptions | None, keys: list[Json] | None = None
    ) -> Opened[Rows[Object]]:
        return inventory.local_documents(self._seen, span, window, docs, keys)

    def conflicted(
        self, span: Span, window: Window, with_docs: bool
    ) -> Opened[Rows[reading.ConflictRow]]:
        return reading.conflicted(self._seen, span, window, with_docs)

    async def changes(self, options: FeedOptions) -> Feed:
        scope = self._scope(self._as_member, markers=True)
        return await Feed.open(scope, options, self.caller, self._background.accounts)

    def resume(self, feed: Feed) -> bool:
        """Have a feed from an earlier door follow the caller's rights now. False if it must end."""
        return feed.resume(self._scope(self._as_member, markers=True))

    async def record(self, doc_id: str) -> Record:
        return await revisions.record(await self._seen.contents.history(doc_id))

    def history(
        self, doc_id: str, limit: int, bookmark: int | None, with_diff: bool
    ) -> Opened[Rows[revisions.HistoryRow]]:
        return revisions.history_rows(self._seen, doc_id, limit, bookmark, with_diff)

    async def alternatives(self, doc_id: str) -> tuple[str, AsyncIterator[revisions.Alternative]]:
        """The top's id, and what the document would be for each of its conflict entries."""
        history = await self._seen.contents.history(doc_id)
        await history.readable(None)
        revisions.check_whole(history)
        top = await with_losers(history)
        return top.id, revisions.alternatives(top)

    async def comparison(self, doc_id: str) -> Comparison:
        return await advising.comparison(self._seen, doc_id)

    async def get_local(self, doc_id: str) -> bytes:
        return await reading.local(self._seen.contents, doc_id)

    # Attachments

    async def attachment(self, doc_id: str, name: str, rev: str | None) -> Stub:
        stub = await reading.stub(await self._seen.contents.history(doc_id), name, rev)
        await self._database.contents.blob(stub.digest)
        return stub

    async def blob_length(self, digest: str) -> int:
        return (await self._seen.contents.blob(digest)).length

    def read_blob(
        self, digest: str, start: int = 0, stop: int | None = None
    ) -> AsyncGenerator[bytes, None]:
        """The digest must come from this door, or have passed `blob_length`."""
        return self._database.contents.attachment(digest, start, stop)

    def with_attachments(self, chunks: AsyncGenerator[bytes, None]) -> AsyncGenerator[bytes, None]:
        """Fills in the data of documents that were read with their attachments."""
        return outbound.with_attachment_data(self._database.contents, chunks)

    async def put_blob(self, chunks: AsyncIterator[bytes], what: str) -> tuple[str, int]:
        """Returns the digest and the length. Bytes that no write goes on to name are swept."""
        return await attachments.store(self._database, chunks, what, self.caller)

    async def upload(
        self, name: str, sent: SentAttachment, chunks: AsyncIterator[bytes]
    ) -> SentAttachment:
        """Store an attachment's bytes, and return it as a stub that names them."""
        return await attachments.upload(self._database, name, sent, chunks, self.caller)

    async def upload_inline(self, doc: SentDocument) -> None:
        await attachments.upload_inline(self._database, doc, self.caller)

    # Writing

    def write(self, request: Write) -> Awaitable[Written]:
        return writing.write(self._for(request.id), request, self.caller)

    def put_many(
        self, docs: Sequence[SentDocument], options: WriteOptions
    ) -> AsyncIterator[list[Written | Refusal]]:
        return writing.put_many(self._seen, docs, options, self.caller)

    async def copy(
        self,
        source: str,
        source_rev: str | None,
        doc_id: str,
        rev: str | None,
        options: WriteOptions,
    ) -> Written:
        found = await (await self._seen.contents.history(source)).readable(source_rev)
        doc = SentDocument(None, None, found.deleted, found.body or b"")
        return await self.write(Put(doc_id, options, rev, doc))

    async def update(
        self, handler: tuple[str, str], doc_id: str | None, request: Object, options: WriteOptions
    ) -> tuple[updates.Reply, Written | None]:
        """Run an update handler, named by its design document's id and its own name."""
        return await updates.update(self._seen, handler, doc_id, request, options, self.caller)

    async def put_local(self, doc_id: str, doc: SentDocument) -> Written:
        return await writing.put_local(self._seen, doc_id, doc)

    def new_id(self, options: WriteOptions) -> str:
        return writing.new_id(self._as_member, options, 0)

    # Queries

    def find(self, query: Query, size: int = 0) -> Opened[queries.Found]:
        """`size` is that of the query's JSON, if it may be large."""
        return queries.find(self._seen, self._background.engine, query, size)

    async def explain(self, query: Query, size: int = 0) -> Find:
        return await queries.plan(self._as_member, query, size)

    async def indexes(self) -> list[queries.IndexDefinition]:
        return await queries.indexes(self._as_member)

    async def create_index(self, index: NewIndex) -> queries.Created:
        return await queries.create_index(self._as_admin, index, self.caller)

    async def delete_index(self, design: str, name: str) -> None:
        await queries.delete_index(self._as_admin, design, name, self.caller)

    async def index_info(self, design: str) -> inventory.IndexInfo:
        return await inventory.index_info(self._as_member, self._background.engine, design)

    async def compact_indexes(self, design: str) -> None:
        await inventory.compact_indexes(self._as_admin, design)

    async def drop_unused_indexes(self) -> None:
        await self._background.engine.tidy(self._as_admin)

    def view(
        self, design: str, name: str, query: queries.ViewQuery
    ) -> Opened[Rows[queries.ViewRow]]:
        return queries.view(self._seen, self._background.engine, design, name, query)

    # Replication, in our protocol and then in CouchDB's

    async def holdings(self, ids: Sequence[str]) -> list[Holding | None]:
        await (scope := self._scope(self._as_replica)).confirm()
        return await exchange.holdings(scope.contents, ids)

    async def records(self, asks: Sequence[Ask], depth: Depth) -> list[Record | None]:
        return await exchange.records(self._scope(self._as_replica), asks, depth)

    async def push(self, records: Sequence[msgspec.Raw]) -> list[Result]:
        return await exchange.push(self._scope(self._as_replica), records, self.caller)

    async def revs_diff(self, leaves: Mapping[str, list[str]]) -> dict[str, Missing]:
        await (scope := self._scope(self._as_member, markers=True)).confirm()
        return await expecting.revs_diff(scope.database, scope.contents, leaves, self.caller)

    async def push_leaves(
        self, docs: Sequence[SentDocument], unread: Sequence[Refusal] = ()
    ) -> list[Refusal]:
        if self._only:
            raise self.caller.refusal("only a server admin may replicate users")
        return await inbound.accept(self._database, docs, self.caller, unread)


class SignUpDoor(Door):
    """`_users`, for someone who may add a user and do nothing else."""

    __slots__ = ()

    def __init__(self, database: Database, caller: Caller, background: Background) -> None:
        # No user has the bare prefix as an id, so every inherited verb refuses.
        super().__init__(database, caller, background, only=USER_PREFIX)

    async def write(self, request: Write) -> Written:
        if type(request) is not Put or request.rev or request.doc.deleted:
            raise self.caller.no_member()
        if request.id.removeprefix(USER_PREFIX) not in self._background.accounts.admins:
            # The refusal of a write shows the document, which here is someone else's.
            with suppress(Conflict):
                plain = replace(request, options=WriteOptions())
                return await writing.write(self._database, plain, NEWCOMER)
        raise Conflict(NAME_TAKEN)

    async def put_blob(self, chunks: AsyncIterator[bytes], what: str) -> tuple[str, int]:
        raise self.caller.no_member()

    async def upload(
        self, name: str, sent: SentAttachment, chunks: AsyncIterator[bytes]
    ) -> SentAttachment:
        raise self.caller.no_member()

    async def upload_inline(self, doc: SentDocument) -> None:
        if doc.attachments:
            raise self.caller.no_member()
