"""One end of a replication, and the end that is a database in this process."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, suppress
from typing import Protocol

import msgspec

from sofadb import jsontext
from sofadb.couch.outbound import leaf_ids
from sofadb.database.caller import OWNER
from sofadb.database.catalog import Catalog
from sofadb.database.database import Database
from sofadb.database.layout import Local
from sofadb.errors import TooLarge
from sofadb.query.filters import FeedFilter, Filter, make_filter
from sofadb.replication.couchdb.peer import CouchPeer
from sofadb.replication.local import LocalEnd
from sofadb.replication.stream import Stream
from sofadb.service import exchange
from sofadb.service.exchange import Ask, Depth, Holding, Result

Seq = int | str


class Info(msgspec.Struct, frozen=True):
    identity: str
    """The same for as long as the database lives, at whatever address."""
    instance: str
    """Changes whenever the database may have been replaced by an older copy."""
    is_couchdb: bool = False
    """It speaks only CouchDB's protocol."""
    reads_digests: bool = True
    """It takes records that name their conflict entries by digest, as early releases do not."""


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
    couch: CouchPeer
    """The same database, in CouchDB's protocol."""

    async def info(self) -> Info: ...

    async def create(self) -> None:
        """Create the database unless it exists."""

    async def changes(
        self, since: Seq, limit: int, wait: float, choice: FeedFilter | None = None
    ) -> Page:
        """Wait up to `wait` seconds for the first change. Only the end of the feed is empty."""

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
        self.couch: CouchPeer = LocalEnd(catalog, name)

    async def info(self) -> Info:
        database = await self._catalog.get(self.name)
        return Info(f"{self._catalog.uuid}/{self.name}", database.instance)

    async def create(self) -> None:
        await self._catalog.ensure(self.name)

    async def changes(
        self, since: Seq, limit: int, wait: float, choice: FeedFilter | None = None
    ) -> Page:
        database, deadline = await self._catalog.get(self.name), time.monotonic() + wait
        choose = await make_filter(database, choice, OWNER) if choice else None
        while True:
            page = await _first_page(database, int(since), limit, choose)
            if page.changes or (left := deadline - time.monotonic()) <= 0:
                return page
            since = page.last_seq
            with suppress(TimeoutError):
                await asyncio.wait_for(database.wait(int(since)), left)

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


async def _first_page(database: Database, since: int, limit: int, choose: Filter | None) -> Page:
    async with database.snapshot() as contents:
        end = (await contents.state()).seq
        async for page in contents.changes(since, size=limit):
            if passed := await choose(contents, page) if choose else page:
                changes = [Changed(c.id, c.rev, leaf_ids(c.rev, c.finished)) for c in passed]
                return Page(changes, page[-1].seq, end - page[-1].seq)
    return Page([], end, 0)
