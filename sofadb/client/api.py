"""SofaDB inside a Python program: the same databases, without a server."""

import os
import re
import socket
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import msgspec

from sofadb import jsontext
from sofadb.database.author import SystemAuthor
from sofadb.database.caller import OWNER
from sofadb.database.catalog import Catalog
from sofadb.database.contents import Span
from sofadb.database.writing import attachments, requests
from sofadb.errors import BadRequest, Conflict, Unavailable
from sofadb.history.revision import check_rev
from sofadb.history.write import WriteOptions
from sofadb.httpclient import Client, new_session
from sofadb.pacing import sized
from sofadb.replication.filters import feed_filter
from sofadb.replication.peer import LocalPeer, Peer
from sofadb.replication.remote import RemotePeer
from sofadb.replication.replicator import Plan, Replicator
from sofadb.replication.summary import Summary
from sofadb.storage.leveldb.store import LevelStore
from sofadb.wire.document import LOCAL, Limits, check_id, flat, parse_flat

_SURROGATE = re.compile(r"[\ud800-\udfff]")


@dataclass(frozen=True)
class Written:
    status: Literal["ok", "merged"]
    rev: str
    """The revision of what you wrote. Put it on that same data to write again."""
    doc: dict[str, Any]
    """The document as it now is, with others' changes if `status` is `merged`."""


class Database:
    """Documents are dicts in CouchDB's flat form. A failure raises `SofaError`."""

    def __init__(self, sofa: "Sofa", name: str) -> None:
        self._sofa = sofa
        self.name = name

    @property
    def _catalog(self) -> Catalog:
        return self._sofa._catalog

    async def get(self, doc_id: str) -> dict[str, Any]:
        history = await (await self._catalog.get(self.name)).contents.history(_ordinary(doc_id))
        return await _decode(flat(doc_id, await requests.readable(history, None)))

    async def put(self, doc_id: str, doc: Mapping[str, Any], *, merge: bool = True) -> Written:
        """Write `doc` against its `_rev`. With `merge=False`, refuse unless that is the top."""
        text = _encode(doc, "the document")
        database = await self._catalog.get(self.name)
        sent = await sized(len(text), parse_flat, text, database.limits)
        rev = None if sent.rev is None else check_rev(sent.rev)
        await attachments.upload_inline(database.blobs, sent, database.limits.attachment_bytes)
        return await self._write(doc_id, attachments.put(sent, rev), WriteOptions(strict=not merge))

    async def delete(self, doc_id: str, rev: str) -> Written:
        return await self._write(doc_id, requests.delete(check_rev(rev)), WriteOptions())

    async def documents(self) -> AsyncIterator[dict[str, Any]]:
        """Every live document, in order of id."""
        async for page in (await self._catalog.get(self.name)).contents.documents(Span()):
            for doc_id, top in page:
                if not top.kept.revision.deleted:
                    yield await _decode(flat(doc_id, top.kept.revision))

    async def _write(self, doc_id: str, intent: requests.Intent, terms: WriteOptions) -> Written:
        database = await self._catalog.get(self.name)
        try:
            step = await database.write(_ordinary(doc_id), intent, terms, OWNER)
        except Conflict as refusal:
            if isinstance(doc := refusal.details.get("doc"), msgspec.Raw):
                refusal.details["doc"] = await _decode(bytes(doc))
            raise
        return Written(step.status, step.rev, await _decode(flat(doc_id, step.top)))


class Sofa:
    """An open data directory."""

    def __init__(self, catalog: Catalog) -> None:
        self._opened: Catalog | None = catalog

    @property
    def _catalog(self) -> Catalog:
        if self._opened is None:
            raise Unavailable("the data directory is closed: use it inside its `async with` block")
        return self._opened

    async def database(self, name: str, *, create: bool = False) -> Database:
        if create:
            await self._catalog.ensure(name)
        await self._catalog.get(name)
        return Database(self, name)


@asynccontextmanager
async def open(path: str | os.PathLike[str], *, node: str | None = None) -> AsyncIterator[Sofa]:
    """Open a data directory, creating it if need be. It can be open only once at a time."""
    author = partial(SystemAuthor, node or socket.gethostname())
    catalog = await Catalog.open(await LevelStore.open(Path(path)), author, Limits())
    sofa = Sofa(catalog)
    try:
        yield sofa
    finally:
        sofa._opened = None
        await catalog.close()


async def replicate(
    source: Database | str,
    target: Database | str,
    *,
    continuous: bool = False,
    create_target: bool = False,
    history: Literal["full", "top"] = "full",
    doc_ids: Iterable[str] | None = None,
    selector: Mapping[str, Any] | None = None,
) -> Summary:
    """Push from one database to another. A continuous replication runs until it is cancelled."""
    if isinstance(doc_ids, str):
        raise BadRequest("doc_ids takes a list of ids, not one id")
    if history not in ("full", "top"):
        raise BadRequest('history must be "full" or "top"')
    choice = feed_filter(jsontext.decode(_encode(selector, "the selector")))
    ids = None if doc_ids is None else frozenset(doc_ids)
    plan = Plan(continuous, create_target, history, ids, choice)
    async with new_session() as session:

        def peer(end: Database | str) -> Peer:
            if isinstance(end, Database):
                return LocalPeer(end._catalog, end.name)
            return RemotePeer(Client(session, end))

        return await Replicator(peer(source), peer(target), plan).run()


def _ordinary(doc_id: str) -> str:
    if isinstance(doc_id, str) and _SURROGATE.search(doc_id):
        raise BadRequest("a document id must be valid Unicode", "illegal_docid")
    if check_id(doc_id).startswith(LOCAL):
        raise BadRequest("local documents are reached over HTTP only", "illegal_docid")
    return doc_id


def _encode(value: Mapping[str, Any] | None, what: str) -> bytes:
    try:
        return jsontext.encode_foreign(dict(value) if isinstance(value, Mapping) else value)
    except ValueError as error:
        raise BadRequest(f"{what} is not JSON: {error}") from None


async def _decode(text: bytes) -> dict[str, Any]:
    doc: dict[str, Any] = await sized(len(text), jsontext.decode, text)
    return doc
