"""A server that speaks CouchDB's protocol, whether it is a CouchDB or a SofaDB."""

import os
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping, Sequence
from contextlib import aclosing
from urllib.parse import quote

import msgspec
from msgspec import Raw

from sofadb import jsontext
from sofadb.errors import NotFound, TooLarge
from sofadb.history.attachments import Stub
from sofadb.httpclient import AS_STORED, Client, doc_path
from sofadb.jsontext import Json, Object
from sofadb.pacing import sized
from sofadb.replication.couchdb.peer import FETCH_BYTES, File, Revs, SentLeaf
from sofadb.replication.peer import Stream
from sofadb.wire.exchange import Result
from sofadb.wire.mime import related_parts

Read = Callable[[str], AsyncGenerator[bytes, None]]


class _Opened(msgspec.Struct):
    ok: Raw = Raw()


class _Found(msgspec.Struct):
    id: str
    docs: list[_Opened]


class _BulkGet(msgspec.Struct):
    results: list[_Found]


class _Diff(msgspec.Struct):
    missing: list[str] = []


class _Written(msgspec.Struct):
    id: str = ""
    error: Json = None
    reason: Json = ""
    cause: Json = None
    """A SofaDB calls every refusal `forbidden`, and gives its own name for it here."""


class RemoteCouchPeer:
    def __init__(self, client: Client) -> None:
        self._client = client

    async def leaves(self, doc_id: str) -> list[SentLeaf]:
        try:
            rows = await self._client.call(
                list[_Opened], "GET", doc_path(doc_id), open_revs="all", revs="true"
            )
        except NotFound:
            return []
        return [await sized(len(row.ok), SentLeaf.of, bytes(row.ok)) for row in rows if row.ok]

    async def missing(self, leaves: Revs) -> Revs:
        answer = await self._client.call(dict[str, _Diff], "POST", "_revs_diff", leaves)
        return {doc_id: row.missing for doc_id, row in answer.items() if row.missing}

    async def fetch(self, wanted: Revs) -> list[SentLeaf | Result]:
        docs = [{"id": doc_id, "rev": rev} for doc_id, revs in wanted.items() for rev in revs]
        body, text = jsontext.encode({"docs": docs}), bytearray()
        async with self._client.open(
            "POST", "_bulk_get", body, revs="true", latest="true"
        ) as response:
            async for chunk in response.content.iter_any():
                text += chunk
                if len(text) > FETCH_BYTES and len(wanted) > 1:
                    raise TooLarge("these documents are too large for one batch")
        return await sized(len(text), _versions, bytes(text))

    async def read(self, leaf: SentLeaf, name: str) -> AsyncGenerator[bytes, None]:
        path = f"{doc_path(leaf.id)}/{quote(name, safe='')}"
        async with self._client.open("GET", path, None, AS_STORED, rev=leaf.rev) as response:
            async for chunk in response.content.iter_any():
                yield chunk

    async def write(self, docs: Sequence[bytes]) -> list[Result]:
        body = b'{"new_edits":false,"docs":[%b]}' % b",".join(docs)
        rows = await self._client.call(list[_Written], "POST", "_bulk_docs", body)
        return [
            Result(row.id, str(row.cause or row.error), reason=str(row.reason))
            for row in rows
            if row.error
        ]

    async def write_with_files(self, leaf: SentLeaf, held: Mapping[str, File], read: Read) -> None:
        """Store a leaf as one multipart stream. The attachments in `held` go as stubs."""
        boundary, files = os.urandom(16).hex(), {}
        following = {
            name: Stub(file.content_type, file.revpos, file.digest, file.length)
            for name, file in leaf.files.items()
            if name not in held
        }
        for name, file in leaf.files.items():
            files[name] = held[name].as_stub() if name in held else _follows(file)
        document = await sized(len(leaf.text), leaf.with_files, files)
        # CouchDB takes no chunked multipart, so the frame is measured by making it empty.
        frame = [len(part) async for part in related_parts(boundary, document, following, _nothing)]
        headers = {
            "Content-Type": f'multipart/related; boundary="{boundary}"',
            "Content-Length": str(sum(frame) + sum(stub.length for stub in following.values())),
        }
        parts = related_parts(
            boundary, document, following, lambda name: _exactly(read(name), following[name])
        )
        path = doc_path(leaf.id)
        await self._client.call(Raw, "PUT", path, parts, headers=headers, new_edits="false")


def _follows(file: File) -> Object:
    """Without the digest, which CouchDB would check although it may be of a compressed copy."""
    head = {"content_type": file.content_type, "revpos": file.revpos}
    return {**head, "length": file.length, "follows": True}


async def _nothing(name: str) -> AsyncIterator[bytes]:
    yield b""


async def _exactly(chunks: AsyncGenerator[bytes, None], stub: Stub) -> AsyncIterator[bytes]:
    async with aclosing(chunks):
        async for chunk in Stream(stub.length, chunks).checked():
            yield chunk


def _versions(text: bytes) -> list[SentLeaf | Result]:
    return [
        SentLeaf.of(bytes(row.ok))
        if row.ok
        else Result(found.id, "not_found", reason="the source did not give one of its leaves")
        for found in jsontext.parse_as(_BulkGet, text, "the answer to _bulk_get").results
        for row in found.docs
    ]
