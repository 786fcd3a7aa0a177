"""One end of a replication, and the end that is a database in this process."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, suppress
from typing import Protocol

import msgspec

from sofadb import jsontext
from sofadb.couch.outbound import leaf_ids
from sofadb.database import exchange
from sofadb.database.caller import OWNER
from sofadb.database.catalog import Catalog
from sofadb.database.exchange import Ask, Depth, Holding, Result
from sofadb.database.layout import Change, Local
from sofadb.errors import TooLarge
from sofadb.replication.couchdb.end import End
from sofadb.replication.couchdb.local import LocalEnd
from sofadb.replication.stream import Stream

Seq = int | str


class Info(msgspec.Struct, frozen=True):
    identity: str
    """The same for as long as the database lives, at whatever address."""
    instance: str
    """Changes whenever the database may have been replaced by an older copy."""
    is_couchdb: bool = False
    """It speaks only CouchDB's protocol."""


class Changed(msgspec.Struct, frozen=True, gc=False):
    id: str
    rev: str | None = None
    leaves: Sequence[str] = ()
    """As CouchDB's protocol lists them. Empty if the feed did not name this change."""


class Page(msgspec.Struct, frozen=True):
    changes: list[Changed]
    last_seq: Seq
    pending: int


class Peer(Protocol):
    name: str
    """For messages. It holds no password."""
    couch: End
    """The same database, in CouchDB's protocol."""

    async def info(self) -> Info: ...

    async def create(self) -> None:
        """Create the database unless it exists."""

    async def changes(self, since: Seq, limit: int, wait: float) -> Page:
        """Wait up to `wait` seconds for the first change."""

    async def holdings(self, ids: Sequence[str]) -> list[Holding | None]: ...

    async def records(self, asks: Sequence[Ask], depth: Depth) -> list[bytes | None]:
        """Encoded records for the first of `asks`, and at least one."""

    async def push(self, records: Sequence[bytes]) -> list[Result]: ...

    def open_blob(self, digest: str) -> AbstractAsyncContextManager[Stream]: ...

    async def put_blob(self, stream: Stream) -> str:
        """Store an attachment's bytes. Returns their digest."""

    async def get_local(self, doc_id: str) -> bytes | None: ...

    async def put_local(self, doc_id: str, body: bytes) -> None: ...


class LocalPeer:
    def __init__(self, catalog: Catalog, name: str) -> None:
        self._catalog = catalog
        self.name = name
        self.couch: End = LocalEnd(catalog, name)

    async def info(self) -> Info:
        database = await self._catalog.get(self.name)
        return Info(f"{self._catalog.uuid}/{self.name}", database.instance)

    async def create(self) -> None:
        await self._catalog.ensure(self.name)

    async def changes(self, since: Seq, limit: int, wait: float) -> Page:
        database, start = await self._catalog.get(self.name), int(since)
        if wait:
            with suppress(TimeoutError):
                await asyncio.wait_for(database.wait(start), wait)
        async with database.snapshot() as contents:
            end = (await contents.state()).seq
            page: list[Change] = await anext(contents.changes(start, size=limit), [])
        last = page[-1].seq if page else end
        changes = [Changed(each.id, each.rev, leaf_ids(each.rev, each.finished)) for each in page]
        return Page(changes, last, end - last)

    async def holdings(self, ids: Sequence[str]) -> list[Holding | None]:
        return await exchange.holdings(await self._catalog.get(self.name), ids)

    async def records(self, asks: Sequence[Ask], depth: Depth) -> list[bytes | None]:
        found = await exchange.records(await self._catalog.get(self.name), asks, depth)
        return [jsontext.encode(record) if record else None for record in found]

    async def push(self, records: Sequence[bytes]) -> list[Result]:
        texts = [msgspec.Raw(record) for record in records]
        return await exchange.push(await self._catalog.get(self.name), texts, OWNER)

    @asynccontextmanager
    async def open_blob(self, digest: str) -> AsyncIterator[Stream]:
        contents = (await self._catalog.get(self.name)).contents
        async with aclosing(contents.attachment(digest)) as chunks:
            yield Stream((await contents.blob(digest)).length, chunks)

    async def put_blob(self, stream: Stream) -> str:
        database = await self._catalog.get(self.name)
        if stream.length > (limit := database.limits.attachment_bytes):
            reason = f"an attachment is larger than {limit} bytes (max_attachment_bytes)"
            raise TooLarge(reason, "attachment_too_large")
        return (await database.blobs.put(stream.checked()))[0]

    async def get_local(self, doc_id: str) -> bytes | None:
        local = await (await self._catalog.get(self.name)).contents.local(doc_id)
        return local.body if local else None

    async def put_local(self, doc_id: str, body: bytes) -> None:
        await (await self._catalog.get(self.name)).put_local(doc_id, Local(1, body))
