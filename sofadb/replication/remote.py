"""The end of a replication that is a server: a SofaDB, or one that passes for a CouchDB."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import compress
from urllib.parse import quote, urlencode

import msgspec
from msgspec import Raw

from sofadb import jsontext
from sofadb.errors import BadRequest, Conflict, NotFound, PreconditionFailed
from sofadb.history.sharing import Sharing
from sofadb.httpclient import AS_STORED, Client, doc_path
from sofadb.jsontext import Object
from sofadb.replication.couchdb.peer import CouchPeer
from sofadb.replication.couchdb.remote import RemoteCouchPeer
from sofadb.replication.peer import Changed, Info, Page, Seq, Stream
from sofadb.service import FeedFilter, parse_selector
from sofadb.wire.document import DEFAULT_TYPE
from sofadb.wire.exchange import ENTRY_DIGESTS, Ask, Depth, Holding, Result

_GRACE_SECONDS = 1.0
_DOCS_PER_PAGE = 100


class _Vendor(msgspec.Struct, frozen=True):
    name: str = ""


class _Welcome(msgspec.Struct):
    uuid: str = ""
    vendor: _Vendor = _Vendor()
    features: list[str] = []


class _Database(msgspec.Struct):
    db_name: str
    instance_start_time: str = ""
    kind: str = "merging"
    default_policy: Object | None = None
    sharing: Sharing | None = None


class _Leaf(msgspec.Struct, gc=False):
    rev: str


class _Row(msgspec.Struct, gc=False):
    id: str
    changes: list[_Leaf]
    doc: Raw = Raw(b"{}")


def _changed(row: _Row) -> Changed:
    return Changed(row.id, row.changes[0].rev, [leaf.rev for leaf in row.changes])


class _Feed(msgspec.Struct):
    results: list[_Row]
    last_seq: Seq
    pending: int | None = None


class _Holdings(msgspec.Struct):
    holdings: list[Holding | None]


class _Records(msgspec.Struct):
    records: list[Raw]


class _Results(msgspec.Struct):
    results: list[Result]


class _Stored(msgspec.Struct):
    digest: str


class _Local(msgspec.Struct):
    rev: str | None = msgspec.field(name="_rev", default=None)


class RemotePeer:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._server = client.parent()[0]
        self.name = client.url
        self.couch: CouchPeer = RemoteCouchPeer(client)
        self._is_couchdb = False

    async def info(self) -> Info:
        # Without the slash, a proxy that serves it under a prefix would redirect.
        welcome = await self._server.call(_Welcome, "GET", "/")
        database = await self._client.call(_Database, "GET")
        identity = f"{welcome.uuid or self._server.url}/{database.db_name}"
        self._is_couchdb = welcome.vendor.name != "SofaDB" or database.kind == "classic"
        reads_digests = ENTRY_DIGESTS in welcome.features
        instance, policy = database.instance_start_time, database.default_policy
        return Info(identity, instance, self._is_couchdb, reads_digests, policy, database.sharing)

    async def create(self, params: Mapping[str, str]) -> None:
        query = f"?{urlencode(params, quote_via=quote)}" if params else ""
        with suppress(PreconditionFailed):
            await self._server.call(Object, "PUT", f"{self.name.rpartition('/')[2]}{query}")

    async def changes(
        self, since: Seq, limit: int, wait: float, choice: FeedFilter | None = None
    ) -> Page:
        if choice and choice.selector is not None and self._is_couchdb:
            return await self._matching(since, limit, wait, choice)
        if choice and self._is_couchdb:
            # Given ids as well, pouchdb-server would list them without asking the function.
            choice = msgspec.structs.replace(choice, doc_ids=None)
        feed = await self._feed(since, limit, wait, choice)
        return Page(list(map(_changed, feed.results)), feed.last_seq, feed.pending or 0)

    async def _matching(self, since: Seq, limit: int, wait: float, choice: FeedFilter) -> Page:
        """The selector is applied here, because `filter=_selector` crashes pouchdb-server.

        The winner decides for all the leaves, unless `style` asks that each be judged.
        """
        selector, limit = parse_selector(choice.selector, classic=True), min(limit, _DOCS_PER_PAGE)
        name = None if choice.doc_ids is None else "_doc_ids"
        with_docs = FeedFilter(name, choice.doc_ids, query=choice.query | {"include_docs": "true"})
        by_leaf = choice.query.get("style") == "all_docs"

        def passing(docs: list[Raw | bytes]) -> list[bool]:
            return [selector.matches(jsontext.decode(doc)) for doc in docs]

        while True:
            feed, changes = await self._feed(since, limit, wait, with_docs), []
            winners = await asyncio.to_thread(passing, [row.doc for row in feed.results])
            for row, passed in zip(feed.results, winners, strict=True):
                if by_leaf and len(row.changes) > 1:
                    leaves = await self.couch.leaves(row.id)
                    verdicts = await asyncio.to_thread(passing, [leaf.text for leaf in leaves])
                    if revs := [leaf.rev for leaf in compress(leaves, verdicts)]:
                        changes.append(Changed(row.id, revs[0], revs))
                elif passed:
                    changes.append(_changed(row))
            since, full = feed.last_seq, len(feed.results) >= limit
            if changes or not full:
                return Page(changes, since, feed.pending or int(full))

    async def _feed(self, since: Seq, limit: int, wait: float, choice: FeedFilter | None) -> _Feed:
        query: Object = {"since": since, "limit": limit, "style": "all_docs"}
        query |= {"feed": "longpoll", "timeout": int(wait * 1000)} if wait else {}
        body: Object = {}
        if choice:
            query |= choice.query | ({"filter": choice.name} if choice.name else {})
            parts = {"selector": choice.selector, "doc_ids": choice.doc_ids}
            body = {name: part for name, part in parts.items() if part is not None}
        path = f"_changes?{urlencode(query, quote_via=quote)}"
        # pouchdb-server ignores `timeout`, and would wait for ever.
        patience = wait + _GRACE_SECONDS if wait and self._is_couchdb else None
        try:
            async with asyncio.timeout(patience):
                return await self._client.call(_Feed, "POST" if body else "GET", path, body or None)
        except TimeoutError:
            return await self._feed(since, limit, 0, choice)

    async def holdings(self, ids: Sequence[str]) -> list[Holding | None]:
        return (await self._client.call(_Holdings, "POST", "_holdings", {"ids": ids})).holdings

    async def records(self, asks: Sequence[Ask], depth: Depth) -> list[bytes | None]:
        found = await self._client.call(
            _Records, "POST", "_records", {"docs": asks, "history": depth}
        )
        return [bytes(text) if len(text) > len(b"null") else None for text in found.records]

    async def push(self, records: Sequence[bytes]) -> list[Result]:
        body = b'{"records":[%b]}' % b",".join(records)
        return (await self._client.call(_Results, "POST", "_push", body)).results

    @asynccontextmanager
    async def open_blob(self, digest: str) -> AsyncIterator[Stream]:
        async with self._client.open("GET", "_blob", None, AS_STORED, digest=digest) as response:
            if response.content_length is None:
                raise BadRequest(f"{self.name} sent an attachment without a Content-Length")
            yield Stream(response.content_length, response.content.iter_any())

    async def put_blob(self, stream: Stream) -> str:
        headers = {"Content-Type": DEFAULT_TYPE, "Content-Length": str(stream.length)}
        stored = await self._client.call(
            _Stored, "POST", "_blob", stream.checked(), headers=headers
        )
        return stored.digest

    async def get_local(self, doc_id: str) -> bytes | None:
        try:
            return bytes(await self._client.call(Raw, "GET", doc_path(doc_id)))
        except NotFound:
            return None

    async def put_local(self, doc_id: str, body: bytes) -> None:
        if self._is_couchdb:
            last = jsontext.parse_as(_Local, await self.get_local(doc_id) or b"{}", doc_id)
            body = jsontext.splice(jsontext.encode(last), body) if last.rev else body
        # A conflict means that a twin of this replication has just saved a mark, which will do.
        with suppress(Conflict):
            await self._client.call(Object, "PUT", doc_path(doc_id), body)
