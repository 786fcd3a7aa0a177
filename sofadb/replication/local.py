"""The end of a replication that is a database in this process. It speaks both protocols."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager, suppress

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest, NotFound, SofaError, TooLarge
from sofadb.history.revision import check_rev
from sofadb.pacing import breathe, paced, sized
from sofadb.replication.couchdb.peer import FETCH_BYTES, CouchPeer, Revs, SentLeaf
from sofadb.replication.peer import Changed, Info, Page, Seq, Stream
from sofadb.service import (
    Document,
    Door,
    FeedFilter,
    FeedOptions,
    Kind,
    ReadOptions,
    Service,
    Wanted,
)
from sofadb.wire.document import SentDocument, parse_flat
from sofadb.wire.exchange import Ask, Depth, Holding, Result, refusal

_WITH_LINE = ReadOptions(revs=True)


class _Creation(msgspec.Struct):
    kind: Kind | None = None


class LocalPeer:
    def __init__(self, service: Service, name: str) -> None:
        self.name = name
        self.couch: CouchPeer = self
        self._service = service

    async def _open(self) -> Door:
        """Anew for each call, since the database may be deleted and created again."""
        return await self._service.database(self.name)

    async def info(self) -> Info:
        database = await self._open()
        identity, policy = f"{self._service.uuid}/{self.name}", database.default_policy
        return Info(
            identity, database.instance, database.is_classic, True, policy, database.sharing
        )

    async def create(self, params: Mapping[str, str]) -> None:
        if params.get("partitioned") == "true":
            raise BadRequest("SofaDB has no partitioned databases")
        kind = jsontext.parse_as(_Creation, jsontext.encode(params), "create_target_params").kind
        await self._service.create_database(self.name, kind, exist_ok=True)

    async def changes(
        self, since: Seq, limit: int, wait: float, choice: FeedFilter | None = None
    ) -> Page:
        all_leaves = not (choice and choice.query.get("style") == "main_only")
        options = FeedOptions(since, limit, all_leaves=all_leaves, filter=choice)
        feed, deadline = await (await self._open()).changes(options), time.monotonic() + wait
        while True:
            rows = [row async for page in feed.rows() for row in page]
            if rows or not feed.left or (left := deadline - time.monotonic()) <= 0:
                leaves = ([leaf.rev for leaf in row.changes] for row in rows)
                changes = [
                    Changed(row.id, revs[0], revs) for row, revs in zip(rows, leaves, strict=True)
                ]
                return Page(changes, feed.last_seq, feed.pending)
            with suppress(TimeoutError):
                await asyncio.wait_for(feed.wait(), left)

    async def holdings(self, ids: Sequence[str]) -> list[Holding | None]:
        return await (await self._open()).holdings(ids)

    async def records(self, asks: Sequence[Ask], depth: Depth) -> list[bytes | None]:
        found = await (await self._open()).records(asks, depth)
        return [jsontext.encode(record) if record else None for record in found]

    async def push(self, records: Sequence[bytes]) -> list[Result]:
        return await (await self._open()).push(list(map(msgspec.Raw, records)))

    @asynccontextmanager
    async def open_blob(self, digest: str) -> AsyncIterator[Stream]:
        database = await self._open()
        async with aclosing(database.read_blob(digest)) as chunks:
            yield Stream(await database.blob_length(digest), chunks)

    async def put_blob(self, stream: Stream) -> str:
        return (await (await self._open()).put_blob(stream.checked(), "an attachment"))[0]

    async def get_local(self, doc_id: str) -> bytes | None:
        database = await self._open()
        with suppress(NotFound):
            return await database.get_local(doc_id)
        return None

    async def put_local(self, doc_id: str, body: bytes) -> None:
        await (await self._open()).put_local(doc_id, SentDocument(doc_id, None, False, body))

    async def leaves(self, doc_id: str) -> list[SentLeaf]:
        found = await (await self._open()).leaves(doc_id, None, _WITH_LINE, latest=True)
        with suppress(NotFound):
            return [await _leaf(each) async for each in found if isinstance(each, Document)]
        return []

    async def missing(self, leaves: Revs) -> Revs:
        asked = {doc_id: [check_rev(rev) for rev in revs] for doc_id, revs in leaves.items()}
        answer = await (await self._open()).revs_diff(asked)
        return {doc_id: row.missing for doc_id, row in answer.items()}

    async def fetch(self, wanted: Revs) -> list[SentLeaf | Result]:
        asked = [Wanted(doc_id, rev) for doc_id, revs in wanted.items() for rev in revs]
        found: list[SentLeaf | Result] = []
        size = 0
        async with aclosing((await self._open()).get_many(asked, _WITH_LINE, latest=True)) as got:
            async for one, docs in got:
                if isinstance(docs, SofaError):
                    reason = f"the source no longer has {one.rev}"
                    found.append(Result(one.id, "not_found", reason=reason))
                    continue
                size += sum(len(doc.text) for doc in docs)
                if size > FETCH_BYTES and len(wanted) > 1:
                    raise TooLarge("these documents are too large for one batch")
                found += [await _leaf(doc) for doc in docs]
        await breathe()
        return found

    async def read(self, leaf: SentLeaf, name: str) -> AsyncGenerator[bytes, None]:
        async for chunk in (await self._open()).read_blob(leaf.files[name].digest):
            yield chunk

    async def write(self, docs: Sequence[bytes]) -> list[Result]:
        database = await self._open()
        parsed = await paced(docs, lambda _, text: parse_flat(text, database.limits))
        return [refusal(each.id or "", each.error) for each in await database.push_leaves(parsed)]


async def _leaf(doc: Document) -> SentLeaf:
    return await sized(len(doc.text), SentLeaf.of, doc.text)
