"""One end of a replication, whether it is in this process or behind HTTP."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

import msgspec

from sofadb.errors import BadRequest
from sofadb.history.sharing import Sharing
from sofadb.jsontext import Object
from sofadb.replication.couchdb.peer import CouchPeer
from sofadb.service import FeedFilter
from sofadb.wire.exchange import Ask, Depth, Holding, Result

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
    default_policy: Object | None = None
    sharing: Sharing | None = None


class Changed(msgspec.Struct, frozen=True, gc=False):
    id: str
    rev: str | None = None
    leaves: Sequence[str] = ()
    """As CouchDB's protocol lists them. Empty if the feed did not name this change."""


class Page(msgspec.Struct, frozen=True):
    changes: list[Changed]
    last_seq: Seq
    pending: int


class Stream(msgspec.Struct, frozen=True):
    length: int
    chunks: AsyncIterator[bytes]

    async def checked(self) -> AsyncIterator[bytes]:
        """A body of another length than announced would leave the receiver waiting."""
        left = self.length
        async for chunk in self.chunks:
            if (left := left - len(chunk)) < 0:
                break
            yield chunk
        if left:
            raise BadRequest(f"an attachment does not have the {self.length} bytes announced")


class Peer(Protocol):
    name: str
    """For messages. It holds no password."""
    couch: CouchPeer
    """The same database, in CouchDB's protocol."""

    async def info(self) -> Info: ...

    async def create(self, params: Mapping[str, str]) -> None:
        """Create the database unless it exists. `params` are those of `PUT /{db}`."""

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
