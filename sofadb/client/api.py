"""SofaDB inside a Python program: the same databases, without a server."""

import os
import re
import socket
import sys
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest, Conflict, Unavailable
from sofadb.history.revision import check_rev
from sofadb.history.write import WriteOptions
from sofadb.httpclient import Client, new_session
from sofadb.pacing import sized
from sofadb.replication.filters import feed_filter
from sofadb.replication.local import LocalPeer
from sofadb.replication.peer import Peer
from sofadb.replication.remote import RemotePeer
from sofadb.replication.replicator import Plan, Replicator
from sofadb.replication.summary import Summary
from sofadb.service import PLAIN, Delete, Door, Put, Service, Span, Window, Write
from sofadb.wire.document import LOCAL, Limits, check_id, parse_flat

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

    async def _open(self) -> Door:
        return await self._sofa._service.database(self.name)

    async def get(self, doc_id: str) -> dict[str, Any]:
        return await _decode((await (await self._open()).get(_ordinary(doc_id))).text)

    async def put(self, doc_id: str, doc: Mapping[str, Any], *, merge: bool = True) -> Written:
        """Write `doc` against its `_rev`. With `merge=False`, refuse unless that is the top."""
        text, database = _encode(doc, "the document"), await self._open()
        sent = await sized(len(text), parse_flat, text, database.limits)
        rev = None if sent.rev is None else check_rev(sent.rev)
        await database.upload_inline(sent)
        return await self._write(Put(_ordinary(doc_id), WriteOptions(strict=not merge), rev, sent))

    async def delete(self, doc_id: str, rev: str) -> Written:
        return await self._write(Delete(_ordinary(doc_id), WriteOptions(), check_rev(rev)))

    async def documents(self) -> AsyncIterator[dict[str, Any]]:
        """Every live document, in order of id."""
        span = Span()
        while True:
            # A page at a time, so that no snapshot is open while the caller works.
            async with (await self._open()).documents(span, Window(0, sys.maxsize), PLAIN) as rows:
                while (page := await anext(rows.pages, None)) == []:
                    pass
            if page is None:
                return
            for row in page:
                yield await _decode(row.doc)
            span = Span(page[-1].key, include_first=False)

    async def _write(self, request: Write) -> Written:
        try:
            written = await (await self._open()).write(request)
        except Conflict as refusal:
            if isinstance(doc := refusal.details.get("doc"), msgspec.Raw):
                refusal.details["doc"] = await _decode(doc)
            raise
        return Written(written.status, written.rev, await _decode(written.doc))


class Sofa:
    """An open data directory."""

    def __init__(self, service: Service) -> None:
        self._opened: Service | None = service

    @property
    def _service(self) -> Service:
        if self._opened is None:
            raise Unavailable("the data directory is closed: use it inside its `async with` block")
        return self._opened

    async def database(self, name: str, *, create: bool = False) -> Database:
        if create:
            await self._service.create_database(name, exist_ok=True)
        await self._service.database(name)
        return Database(self, name)


@asynccontextmanager
async def open(path: str | os.PathLike[str], *, node: str | None = None) -> AsyncIterator[Sofa]:
    """Open a data directory, creating it if need be. It can be open only once at a time."""
    directory = os.fspath(Path(path).absolute())
    async with Service.open("", directory, node or socket.gethostname(), Limits()) as service:
        sofa = Sofa(service)
        try:
            yield sofa
        finally:
            sofa._opened = None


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
                return LocalPeer(end._sofa._service, end.name)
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


async def _decode(text: Any) -> dict[str, Any]:
    doc: dict[str, Any] = await sized(len(text), jsontext.decode, text)
    return doc
