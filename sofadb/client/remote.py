"""A server as a backend. Every write has an idempotency key, so any request can be sent again."""

import asyncio
import os
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import TYPE_CHECKING, Generic, TypeVar
from urllib.parse import quote

import msgspec

from sofadb import jsontext
from sofadb.client.backend import Chunks, ConflictRow, How, Kind, Seq, Top, ViewPage
from sofadb.client.failures import failure
from sofadb.client.results import Change, Revision, Row, Written
from sofadb.errors import BadRequest, NotFound, PreconditionFailed, SofaError, Unavailable
from sofadb.httpclient import AS_STORED, Client, doc_path, new_session
from sofadb.jsontext import Object
from sofadb.merge.values import ABSENT

if TYPE_CHECKING:
    from sofadb.replication.peer import Peer

T = TypeVar("T")

_PAUSES = (0.05, 0.25, 1.0, 2.0)
"""Seconds before each further try."""
_PATCH_TYPES = {b"{": "application/merge-patch+json", b"[": "application/json-patch+json"}


class _Listed(msgspec.Struct):
    doc: Object


class _Leaf(msgspec.Struct):
    rev: str


class _FeedRow(msgspec.Struct):
    seq: Seq
    id: str
    changes: list[_Leaf]
    deleted: bool = False
    doc: Object | None = None


class _Feed(msgspec.Struct):
    results: list[_FeedRow]
    last_seq: Seq


class _History(msgspec.Struct):
    revisions: list[Revision]
    bookmark: str | None


class _Found(msgspec.Struct):
    docs: list[Object]
    bookmark: str


class _Marked(msgspec.Struct):
    conflicts: list[str] = msgspec.field(default=[], name="_conflicts")


class _Scanned(msgspec.Struct):
    id: str
    doc: _Marked | None = None


class _Diff(msgspec.Struct):
    missing: list[str] = []


class _OpenRev(msgspec.Struct):
    ok: Object | None = None


class _Records(msgspec.Struct):
    records: list[msgspec.Raw]


class _Rows(msgspec.Struct, Generic[T]):
    rows: list[T]


class Server:
    def __init__(self, client: Client) -> None:
        self._client, self.place = client, client.url

    @classmethod
    @asynccontextmanager
    async def open(cls, url: str) -> AsyncIterator["Server"]:
        async with new_session() as session:
            client = Client(session, url)
            with _plainly():
                welcome = await client.call(Object, "GET")
            if "couchdb" not in welcome:
                raise BadRequest(
                    f"{client.url} is not a server's own URL: open that, as in "
                    "http://127.0.0.1:5984, and pass the database's name to database()"
                )
            yield cls(client)

    def database(self, name: str) -> "RemoteDatabase":
        return RemoteDatabase(self._client.below(name))

    async def names(self) -> list[str]:
        return await _call(self._client, list[str], "GET", "_all_dbs")

    async def create(self, name: str, kind: Kind | None) -> None:
        """It looks first, because a member may use a database but not create one."""
        try:
            await self.database(name).info()
        except NotFound:
            with suppress(PreconditionFailed):
                await _call(self._client.below(name), Object, "PUT", kind=kind)

    async def delete(self, name: str) -> None:
        # Not tried again: by then the name may be another database's.
        with _plainly():
            await self._client.below(name).call(Object, "DELETE")


class RemoteDatabase:
    def __init__(self, client: Client) -> None:
        self._client = client

    def peer(self) -> "Peer":
        from sofadb.replication.remote import RemotePeer

        return RemotePeer(self._client)

    async def info(self) -> Object:
        return await _call(self._client, Object, "GET")

    async def compact(self) -> None:
        await _call(self._client, Object, "POST", "_compact")
        while (await self.info()).get("compact_running"):
            await asyncio.sleep(_PAUSES[1])

    async def get(self, doc_id: str, rev: str | None) -> Object:
        return await _call(self._client, Object, "GET", doc_path(doc_id), rev=rev)

    async def top(self, doc_id: str) -> Top:
        return await _call(self._client, Top, "GET", f"{doc_path(doc_id)}/_record")

    async def documents(self, start: str | None, end: str | None, limit: int) -> list[Object]:
        rows = await self._rows(_Rows[_Listed], "_all_docs", start, end, limit)
        return [row.doc for row in rows]

    async def conflicts(self, start: str | None, limit: int) -> list[ConflictRow]:
        return await self._rows(_Rows[ConflictRow], "_conflicts", start, None, limit)

    async def _rows(
        self, shape: type[_Rows[T]], path: str, start: str | None, end: str | None, limit: int
    ) -> list[T]:
        first, last = (None if at is None else jsontext.encode(at).decode() for at in (start, end))
        query: Object = {"startkey": first, "endkey": last, "limit": limit, "include_docs": True}
        return (await _call(self._client, shape, "GET", path, **query)).rows

    async def changes(
        self, since: Seq, limit: int, docs: bool, wait: float
    ) -> tuple[list[Change], Seq]:
        query: Object = {"feed": "longpoll", "timeout": int(1000 * wait)} if wait else {}
        query |= {"since": since, "limit": limit, "include_docs": docs}
        feed = await _call(self._client, _Feed, "GET", "_changes", **query)
        rows = [Change(r.seq, r.id, r.changes[0].rev, r.deleted, r.doc) for r in feed.results]
        return rows, feed.last_seq

    async def history(
        self, doc_id: str, limit: int, bookmark: str | None, diff: bool
    ) -> tuple[list[Revision], str | None]:
        path, query = f"{doc_path(doc_id)}/_history", {"limit": limit, "bookmark": bookmark}
        page = await _call(self._client, _History, "GET", path, None, None, diff=diff, **query)
        return page.revisions, page.bookmark

    async def find(self, query: Object) -> tuple[list[Object], str]:
        found = await _call(self._client, _Found, "POST", "_find", query)
        return found.docs, found.bookmark

    async def view(self, design: str, name: str, page: ViewPage) -> list[Row]:
        query: Object = {
            "limit": page.limit,
            "inclusive_end": page.inclusive_end,
            "descending": page.descending,
            "include_docs": page.include_docs,
            **(
                {"group": True}
                if page.group_level == "exact"
                else {"group_level": page.group_level}
            ),
        }
        query |= {
            k: v for k, v in (("startkey", page.start), ("endkey", page.end)) if v is not ABSENT
        }
        query |= {"reduce": page.reduce, "startkey_docid": page.start_id}
        path = f"{doc_path(design)}/_view/{quote(name, safe='')}"
        return (await _call(self._client, _Rows[Row], "POST", path, query)).rows

    def attachment(self, doc_id: str, name: str, rev: str | None) -> AsyncGenerator[bytes, None]:
        query = {"rev": rev} if rev else {}
        return self._stream("GET", _file(doc_id, name), None, AS_STORED, **query)

    async def _stream(
        self, method: str, path: str, body: bytes | None, headers: dict[str, str], **query: str
    ) -> AsyncGenerator[bytes, None]:
        with _plainly():
            async with self._client.open(method, path, body, headers, **query) as got:
                async for chunk in got.content.iter_any():
                    yield chunk

    async def put(self, doc_id: str | None, doc: bytes, how: How) -> Written:
        method, path = ("PUT", doc_path(doc_id)) if doc_id else ("POST", "")
        return await self._written(await self._send(Object, method, path, doc, how))

    async def put_many(self, docs: Sequence[bytes], how: How) -> list[Written | SofaError]:
        body = b'{"docs":[%b]}' % b",".join(docs)
        rows = await self._send(list[Object], "POST", "_bulk_docs", body, how)
        return [failure(row) if "error" in row else await self._written(row) for row in rows]

    async def delete(self, doc_id: str, rev: str, how: How) -> Written:
        return await self._written(
            await self._send(Object, "DELETE", doc_path(doc_id), None, how, rev)
        )

    async def patch(self, doc_id: str, rev: str | None, patch: bytes, how: How) -> Written:
        path, kind = doc_path(doc_id), _PATCH_TYPES[patch[:1]]
        return await self._written(await self._send(Object, "PATCH", path, patch, how, rev, kind))

    async def resolve(self, doc_id: str, rev: str, entries: list[str], doc: bytes) -> Written:
        path, body = f"{doc_path(doc_id)}/_resolve", {"rev": rev, "resolve": entries}
        body_with_data = body | {"data": msgspec.Raw(doc)}
        return await self._written(await self._send(Object, "POST", path, body_with_data, How()))

    async def restore(self, doc_id: str, rev: str) -> Written:
        path = f"{doc_path(doc_id)}/_restore"
        return await self._written(await self._send(Object, "POST", path, {"rev": rev}, How()))

    async def attach(
        self, doc_id: str, rev: str | None, name: str, content_type: str, chunks: Chunks
    ) -> Written:
        path = _file(doc_id, name)
        return await self._written(
            await self._send(Object, "PUT", path, chunks, How(), rev, content_type)
        )

    async def create_index(self, index: Object) -> str:
        return str((await _call(self._client, Object, "POST", "_index", index))["name"])

    def dump(self, ids: list[str] | None) -> AsyncGenerator[bytes, None]:
        method, body = ("GET", None) if ids is None else ("POST", jsontext.encode({"keys": ids}))
        return self._stream(method, "_all_docs", body, {}, include_docs="true")

    def with_attachments(self, doc_id: str, rev: str) -> AsyncGenerator[bytes, None]:
        return self._stream("GET", doc_path(doc_id), None, {}, rev=rev, attachments="true")

    async def load(self, docs: Sequence[bytes]) -> list[SofaError | None]:
        body = b'{"docs":[%b]}' % b",".join(docs)
        with _plainly():
            rows = await self._client.call(list[Object], "POST", "_bulk_docs", body)
        return [failure(row) if "error" in row else None for row in rows]

    async def missing(self, leaves: dict[str, list[str]]) -> dict[str, list[str]]:
        found = await _call(self._client, dict[str, _Diff], "POST", "_revs_diff", leaves)
        return {doc_id: row.missing for doc_id, row in found.items() if row.missing}

    async def push_leaves(self, docs: Sequence[bytes]) -> dict[str, SofaError]:
        body = b'{"new_edits":false,"docs":[%b]}' % b",".join(docs)
        rows = await _call(self._client, list[Object], "POST", "_bulk_docs", body)
        return {row["id"]: failure(row) for row in rows if "error" in row}

    async def conflict_ids(
        self, start: str | None, limit: int, scan: bool
    ) -> list[tuple[str, bool]]:
        query: Object = {"include_docs": True, "conflicts": True} if scan else {}
        query |= {"limit": limit, "startkey": start and jsontext.encode(start).decode()}
        path = "_all_docs" if scan else "_conflicts"
        rows = (await _call(self._client, _Rows[_Scanned], "GET", path, **query)).rows
        return [(row.id, not scan or bool(row.doc and row.doc.conflicts)) for row in rows]

    async def leaves(self, doc_id: str) -> list[Object]:
        path = doc_path(doc_id)
        found = await _call(self._client, list[_OpenRev], "GET", path, open_revs="all", revs=True)
        return [each.ok for each in found if each.ok]

    async def record(self, doc_id: str, only: list[str] | None) -> bytes:
        body = {"docs": [{"id": doc_id, "only": only, "known": []}], "history": "top"}
        records = (await _call(self._client, _Records, "POST", "_records", body)).records
        return bytes(records[0]) if records else b"null"

    async def _send(
        self,
        shape: type[T],
        method: str,
        path: str,
        body: object,
        how: How,
        rev: str | None = None,
        content_type: str = "application/json",
    ) -> T:
        headers = {
            "Content-Type": content_type,
            "Idempotency-Key": how.key or os.urandom(16).hex(),
            "Prefer": "return=representation",
        }
        query = {"merge": how.merge, "keep_conflicts": how.keep_conflicts, "rev": rev}
        return await _call(
            self._client, shape, method, path, body, headers, on_conflict=how.on_conflict, **query
        )

    async def _written(self, row: Object) -> Written:
        """An earlier release sends the document only after a merge."""
        doc = row.get("doc") or await self.get(row["id"], row["rev"])
        return Written(row.get("status", "ok"), row["rev"], doc)


def _file(doc_id: str, name: str) -> str:
    return f"{doc_path(doc_id)}/{quote(name, safe='')}"


async def _call(
    client: Client,
    shape: type[T],
    method: str,
    path: str = "",
    body: object = None,
    headers: dict[str, str] | None = None,
    **options: object,
) -> T:
    """`body` may be `Chunks`. Options that are None are left out."""
    query = {
        k: str(v).lower() if type(v) is bool else v for k, v in options.items() if v is not None
    }
    pauses = iter(_PAUSES)
    while True:
        try:
            with _plainly():
                sent = body() if callable(body) else body
                return await client.call(shape, method, path, sent, headers=headers, **query)
        except Unavailable:
            if client.closed or (pause := next(pauses, None)) is None:
                raise
        await asyncio.sleep(pause)


@contextmanager
def _plainly() -> Iterator[None]:
    """The server's refusal as it was sent, without the URL that the HTTP client adds."""
    try:
        yield
    except SofaError as error:
        plain = failure(*error.answer) if error.answer else error
        plain.answer = error.answer
        raise plain from None
