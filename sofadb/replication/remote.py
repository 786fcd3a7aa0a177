"""The end of a replication that is a SofaDB server."""

from collections.abc import Sequence
from contextlib import suppress

import msgspec
from msgspec import Raw

from sofadb.database.exchange import Ask, Depth, Holding, Result
from sofadb.errors import NotFound, PreconditionFailed
from sofadb.jsontext import Object
from sofadb.replication.client import Client, doc_path
from sofadb.replication.peer import Changed, Info, Page, Seq


class _Welcome(msgspec.Struct):
    uuid: str = ""


class _Database(msgspec.Struct):
    db_name: str
    instance_start_time: str = ""


class _Leaf(msgspec.Struct, gc=False):
    rev: str


class _Row(msgspec.Struct, gc=False):
    id: str
    changes: list[_Leaf]


class _Feed(msgspec.Struct):
    results: list[_Row]
    last_seq: Seq
    pending: int = 0


class _Holdings(msgspec.Struct):
    holdings: list[Holding | None]


class _Records(msgspec.Struct):
    records: list[Raw]


class _Results(msgspec.Struct):
    results: list[Result]


class RemotePeer:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._server = client.parent()[0]
        self.name = client.url

    async def info(self) -> Info:
        welcome = await self._server.call(_Welcome, "GET")
        database = await self._client.call(_Database, "GET")
        identity = f"{welcome.uuid or self._server.url}/{database.db_name}"
        return Info(identity, database.instance_start_time)

    async def create(self) -> None:
        with suppress(PreconditionFailed):
            await self._client.call(Object, "PUT")

    async def changes(self, since: Seq, limit: int, wait: float) -> Page:
        waiting = {"feed": "longpoll", "timeout": int(wait * 1000)} if wait else {}
        feed = await self._client.call(
            _Feed, "GET", "_changes", since=since, limit=limit, **waiting
        )
        changes = [Changed(row.id, row.changes[0].rev) for row in feed.results]
        return Page(changes, feed.last_seq, feed.pending)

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

    async def get_local(self, doc_id: str) -> bytes | None:
        try:
            return bytes(await self._client.call(Raw, "GET", doc_path(doc_id)))
        except NotFound:
            return None

    async def put_local(self, doc_id: str, body: bytes) -> None:
        await self._client.call(Object, "PUT", doc_path(doc_id), body)
