"""A data directory as a backend: each verb goes through the door, as a server admin."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from typing import TypeVar

from sofadb import jsontext, service
from sofadb.client.backend import Chunks, ConflictRow, How, Kind, Seq, Top, ViewPage
from sofadb.client.failures import as_answered
from sofadb.client.results import Change, Revision, Row, Written
from sofadb.errors import SofaError
from sofadb.history.revision import check_rev
from sofadb.history.write import WriteOptions
from sofadb.jsontext import Object
from sofadb.pacing import sized
from sofadb.replication.local import LocalPeer
from sofadb.service import OWNER, PLAIN, Door, Service, Span, Window
from sofadb.wire.document import Limits, Refusal, SentAttachment, SentDocument, parse_flat
from sofadb.wire.exchange import Ask

T = TypeVar("T")

_PRUNE_SECONDS = 3600.0
_FIRST_PRUNE_SECONDS = 10.0
"""A program may never run for as long as a server does."""


class Directory:
    def __init__(self, opened: Service, place: str) -> None:
        self._service, self.place = opened, place

    @classmethod
    @asynccontextmanager
    async def open(cls, path: str, node: str, prune: bool = True) -> AsyncIterator["Directory"]:
        pruning = (_PRUNE_SECONDS, _FIRST_PRUNE_SECONDS) if prune else (None, None)
        async with Service.open("", path, node, Limits(), *pruning) as opened:
            yield cls(opened, path)

    def database(self, name: str) -> "LocalDatabase":
        return LocalDatabase(self._service, name)

    async def names(self) -> list[str]:
        pages = self._service.databases(Span(), Window(0, 2**62))
        return [name async for page in pages for name in page]

    async def create(self, name: str, kind: Kind | None) -> None:
        await self._service.create_database(name, kind, exist_ok=True)

    async def delete(self, name: str) -> None:
        try:
            await self._service.delete_database(name)
        except SofaError as error:
            raise as_answered(error, classic=False) from None


class LocalDatabase:
    def __init__(self, opened: Service, name: str) -> None:
        self._service, self._name = opened, name

    @asynccontextmanager
    async def _door(self) -> AsyncIterator[Door]:
        door = None
        try:
            yield (door := await self._service.database(self._name))
        except SofaError as error:
            raise as_answered(error, bool(door and door.is_classic)) from None

    def peer(self) -> LocalPeer:
        return LocalPeer(self._service, self._name)

    async def info(self) -> Object:
        async with self._door() as door:
            return await _plain(await door.info(), Object)

    async def compact(self) -> None:
        async with self._door() as door:
            await asyncio.wait([door.compact()])

    async def get(self, doc_id: str, rev: str | None) -> Object:
        async with self._door() as door:
            return await _decoded((await door.get(doc_id, rev)).text, Object)

    async def top(self, doc_id: str) -> Top:
        async with self._door() as door:
            return await _plain(await door.record(doc_id), Top)

    async def documents(self, start: str | None, end: str | None, limit: int) -> list[Object]:
        async with (
            self._door() as door,
            door.documents(Span(start, end), Window(0, limit), PLAIN) as rows,
        ):
            return await _plain([row.doc for row in await _all(rows.pages)], list[Object])

    async def conflicts(self, start: str | None, limit: int) -> list[ConflictRow]:
        async with (
            self._door() as door,
            door.conflicted(Span(start), Window(0, limit), True) as rows,
        ):
            return await _plain(await _all(rows.pages), list[ConflictRow])

    async def changes(
        self, since: Seq, limit: int, docs: bool, wait: float
    ) -> tuple[list[Change], Seq]:
        async with self._door() as door:
            feed = await door.changes(
                service.FeedOptions(since, limit, docs=PLAIN if docs else None)
            )
            if not (rows := await _all(feed.rows())) and wait:
                with suppress(TimeoutError):
                    await asyncio.wait_for(feed.wait(), wait)
                rows = await _all(feed.rows())
        found = await _plain([row.doc or None for row in rows], list[Object | None])
        pairs = zip(rows, found, strict=True)
        return [
            Change(r.seq, r.id, r.changes[0].rev, r.deleted, doc) for r, doc in pairs
        ], feed.last_seq

    async def history(
        self, doc_id: str, limit: int, bookmark: str | None, diff: bool
    ) -> tuple[list[Revision], str | None]:
        before = int(bookmark) if bookmark else None
        async with self._door() as door, door.history(doc_id, limit, before, diff) as rows:
            return await _plain(await _all(rows.pages), list[Revision]), rows.bookmark

    async def find(self, query: Object) -> tuple[list[Object], str]:
        async with self._door() as door, door.find(service.Query.parse(query)) as found:
            return await _plain(await _all(found.pages), list[Object]), found.search.bookmark

    async def view(self, design: str, name: str, page: ViewPage) -> list[Row]:
        query = service.ViewQuery(
            window=Window(0, page.limit),
            first=(page.start, page.start_id),
            last=(page.end, None),
            inclusive_end=page.inclusive_end,
            descending=page.descending,
            reduce=page.reduce,
            group_level=service.WHOLE_KEY if page.group_level == "exact" else page.group_level,
            docs=PLAIN if page.include_docs else None,
        )
        async with self._door() as door, door.view(design, name, query) as rows:
            return await _plain(await _all(rows.pages), list[Row])

    async def attachment(
        self, doc_id: str, name: str, rev: str | None
    ) -> AsyncGenerator[bytes, None]:
        async with self._door() as door:
            stub = await door.attachment(doc_id, name, rev)
            async with aclosing(door.read_blob(stub.digest)) as chunks:
                async for chunk in chunks:
                    yield chunk

    async def put(self, doc_id: str | None, doc: bytes, how: How) -> Written:
        async with self._door() as door:
            sent, options = await _parsed(door, doc), _options(how)
            doc_id = doc_id or sent.id or door.new_id(options)
            return await _written(await door.write(service.Put(doc_id, options, sent.rev, sent)))

    async def put_many(self, docs: Sequence[bytes], how: How) -> list[Written | SofaError]:
        async with self._door() as door:
            sent = [await _parsed(door, doc) for doc in docs]
            return [
                as_answered(row.error, door.is_classic, in_bulk=True)
                if isinstance(row, Refusal)
                else await _written(row)
                for row in await _all(door.put_many(sent, _options(how)))
            ]

    async def delete(self, doc_id: str, rev: str, how: How) -> Written:
        return await self._write(service.Delete(doc_id, _options(how), rev))

    async def patch(self, doc_id: str, rev: str | None, patch: bytes, how: How) -> Written:
        return await self._write(
            service.Patch(doc_id, _options(how), rev, patch, patch[:1] == b"{")
        )

    async def resolve(self, doc_id: str, rev: str, entries: list[str], doc: bytes) -> Written:
        async with self._door() as door:
            options, sent = WriteOptions(resolves=frozenset(entries)), await _parsed(door, doc)
            return await _written(await door.write(service.Resolve(doc_id, options, rev, sent)))

    async def restore(self, doc_id: str, rev: str) -> Written:
        return await self._write(service.Restore(doc_id, WriteOptions(), rev))

    async def attach(
        self, doc_id: str, rev: str | None, name: str, content_type: str, chunks: Chunks
    ) -> Written:
        async with self._door() as door:
            stored = await door.upload(name, SentAttachment(content_type), chunks())
        return await self._write(service.Attach(doc_id, WriteOptions(), rev, name, stored))

    async def create_index(self, index: Object) -> str:
        async with self._door() as door:
            return (await door.create_index(service.NewIndex.parse(index))).name

    async def dump(self, ids: list[str] | None) -> AsyncGenerator[bytes, None]:
        async with (
            self._door() as door,
            door.documents(Span(), Window(0, 2**62), PLAIN, ids) as rows,
        ):
            yield b'{"total_rows":%d,"rows":[' % (rows.total or 0)
            comma = b""
            async for page in rows.pages:
                if page:
                    yield comma + jsontext.encode(page)[1:-1]
                    comma = b","
            yield b"]}"

    async def with_attachments(self, doc_id: str, rev: str) -> AsyncGenerator[bytes, None]:
        async def text(door: Door) -> AsyncGenerator[bytes, None]:
            yield (await door.get(doc_id, rev, service.ReadOptions(attachments=True))).text

        async with self._door() as door, aclosing(door.with_attachments(text(door))) as chunks:
            async for chunk in chunks:
                yield chunk

    async def load(self, docs: Sequence[bytes]) -> list[SofaError | None]:
        async with self._door() as door:
            sent = [await _parsed(door, doc) for doc in docs]
            return [
                as_answered(row.error, door.is_classic, in_bulk=True)
                if isinstance(row, Refusal)
                else None
                for row in await _all(door.put_many(sent, WriteOptions()))
            ]

    async def missing(self, leaves: dict[str, list[str]]) -> dict[str, list[str]]:
        async with self._door() as door:
            found = await door.revs_diff(leaves)
        return {doc_id: row.missing for doc_id, row in found.items() if row.missing}

    async def push_leaves(self, docs: Sequence[bytes]) -> dict[str, SofaError]:
        async with self._door() as door:
            refused = await door.push_leaves([await _parsed(door, doc) for doc in docs])
        return {each.id or "": each.error for each in refused}

    async def conflict_ids(
        self, start: str | None, limit: int, scan: bool
    ) -> list[tuple[str, bool]]:
        async with (
            self._door() as door,
            door.conflicted(Span(start), Window(0, limit), False) as rows,
        ):
            return [(row.id, True) for row in await _all(rows.pages)]

    async def leaves(self, doc_id: str) -> list[Object]:
        async with self._door() as door:
            found = await door.leaves(doc_id, None, service.ReadOptions(revs=True), latest=False)
            return [
                await _decoded(doc.text, Object) async for doc in found if not isinstance(doc, str)
            ]

    async def record(self, doc_id: str, only: list[str] | None) -> bytes:
        async with self._door() as door:
            [record] = await door.records([Ask(doc_id, only=only, known=[])], "top")
        return jsontext.encode(record)

    async def _write(self, request: service.Write) -> Written:
        async with self._door() as door:
            return await _written(await door.write(request))


def _options(how: How) -> WriteOptions:
    key = service.idempotency_key(OWNER, how.key) if how.key else ""
    return WriteOptions(not how.merge, how.on_conflict, how.keep_conflicts, key=key)


async def _parsed(door: Door, text: bytes) -> SentDocument:
    doc = await sized(len(text), parse_flat, text, door.limits)
    if doc.rev is not None:
        check_rev(doc.rev)
    await door.upload_inline(doc)
    return doc


async def _written(result: service.Written) -> Written:
    return Written(result.status, result.rev, await _decoded(result.doc, Object))


async def _all(pages: AsyncIterator[list[T]]) -> list[T]:
    return [row async for page in pages for row in page]


async def _plain(value: object, shape: type[T]) -> T:
    """The door's values hold stored JSON text, and a program wants what that says."""
    return await _decoded(jsontext.encode(value), shape)


async def _decoded(text: bytes, shape: type[T]) -> T:
    return await sized(len(text), jsontext.parse_as, shape, text, "a stored value")
