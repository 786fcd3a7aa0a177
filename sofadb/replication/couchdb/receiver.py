"""Writing leaves to the target, with their attachments, in the order that is safe for it."""

from collections.abc import Sequence
from contextlib import aclosing, suppress
from functools import partial

from msgspec.structs import replace

from sofadb.errors import PreconditionFailed, SofaError
from sofadb.httpclient import halving
from sofadb.pacing import sized
from sofadb.replication.couchdb.peer import CouchPeer, File, SentLeaf
from sofadb.replication.couchdb.remote import RemoteCouchPeer
from sofadb.replication.peer import Peer
from sofadb.replication.stream import Stream
from sofadb.service.exchange import Result, refusal

Failures = dict[str, Result]


class Receiver:
    def __init__(self, source: CouchPeer, target: Peer, is_couchdb: bool) -> None:
        self._source, self._target = source, target
        end = target.couch
        self._couchdb = end if is_couchdb and isinstance(end, RemoteCouchPeer) else None

    async def take(self, leaves: Sequence[SentLeaf]) -> Failures:
        if not self._couchdb:
            # A SofaDB holds tombstones back by itself, and reads ancestry from markers that
            # come in the same request as a live leaf.
            return await self._store(leaves)
        # A marker whose top was refused would leave the document deleted there.
        failures = await self._store([leaf for leaf in leaves if not leaf.deleted])
        tombstones = [leaf for leaf in leaves if leaf.deleted and leaf.id not in failures]
        return failures | await self._store(tombstones)

    async def _store(self, leaves: Sequence[SentLeaf]) -> Failures:
        failures: Failures = {}
        docs = []
        for leaf in leaves:
            try:
                if not leaf.files:
                    docs.append((leaf.id, leaf.text))
                elif leaf.deleted:
                    docs.append((leaf.id, leaf.with_files({})))
                elif self._couchdb:
                    await self._send_multipart(self._couchdb, leaf)
                else:
                    docs.append((leaf.id, await self._send_blobs(leaf)))
            except SofaError as error:
                failures[leaf.id] = refusal(leaf.id, error)
        return failures | await self._write([doc for doc in docs if doc[0] not in failures])

    async def _write(self, docs: list[tuple[str, bytes]]) -> Failures:
        refused = await halving(
            docs,
            lambda some: self._target.couch.write([text for _, text in some]),
            lambda doc, error: refusal(doc[0], error),
        )
        return {result.id: result for result in refused}

    async def _held(self, leaf: SentLeaf) -> dict[str, File]:
        """The target's stubs for the attachments that it has from an ancestor of the leaf."""
        return {
            name: theirs
            for ancestor in await self._target.couch.leaves(leaf.id)
            if not ancestor.deleted and leaf.descends_from(ancestor.rev)
            for name, theirs in ancestor.files.items()
            if name in leaf.files
            and theirs.digest
            and replace(leaf.files[name], revpos=theirs.revpos) == theirs
        }

    async def _send_multipart(self, couchdb: RemoteCouchPeer, leaf: SentLeaf) -> None:
        read = partial(self._source.read, leaf)
        if held := await self._held(leaf):
            with suppress(PreconditionFailed):
                await couchdb.write_with_files(leaf, held, read)
                return
        await couchdb.write_with_files(leaf, {}, read)

    async def _send_blobs(self, leaf: SentLeaf) -> bytes:
        """Store the attachments in a SofaDB. Returns the document, with stubs that name them."""
        held, stubs = await self._held(leaf), {}
        for name, file in leaf.files.items():
            digest = file.digest
            if name not in held:
                async with aclosing(self._source.read(leaf, name)) as chunks:
                    digest = await self._target.put_blob(Stream(file.length, chunks))
            stubs[name] = replace(file, digest=digest).as_stub()
        return await sized(len(leaf.text), leaf.with_files, stubs)
