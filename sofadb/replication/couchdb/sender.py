"""Carrying the leaves that the target lacks, in batches of bounded size."""

from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, suppress
from functools import partial

import msgspec
from msgspec.structs import replace

from sofadb.errors import BadRequest, PreconditionFailed, SofaError, TooLarge
from sofadb.history.revision import generation
from sofadb.httpclient import halving
from sofadb.pacing import sized
from sofadb.replication.couchdb.peer import FETCH_BYTES, CouchPeer, File, Revs, SentLeaf
from sofadb.replication.couchdb.remote import RemoteCouchPeer
from sofadb.replication.peer import Changed, Peer, Stream
from sofadb.replication.sender import Remember
from sofadb.wire.exchange import Result, refusal

_BATCH = 200


class OutgoingLeaves(msgspec.Struct):
    """The missing leaves of one document, or why they cannot be had."""

    id: str
    leaves: list[SentLeaf] = []
    failure: Result | None = None

    def was_news(self, result: Result) -> bool:
        return True


class LeafSender:
    def __init__(
        self, source: Peer, target: Peer, target_is_couchdb: bool, winners_only: bool = False
    ) -> None:
        self._winners_only = winners_only
        self._source, self._target = source.couch, target.couch
        self._receiver = Receiver(source.couch, target, target_is_couchdb)
        self._batch = _BATCH

    async def collect(
        self, changes: Sequence[Changed], thorough: bool
    ) -> AsyncIterator[list[OutgoingLeaves]]:
        leaves = {}
        for change in changes:
            try:
                if revs := await self._leaves(change):
                    leaves[change.id] = revs
            except BadRequest as error:
                yield [_failed(change.id, error)]
        wanted, failed = await self._compare(leaves)
        if failed:
            yield failed
        left = list(wanted)
        while left:
            batch = {doc_id: wanted[doc_id] for doc_id in left[: self._batch]}
            try:
                found = await self._source.fetch(batch)
            except (TooLarge, BadRequest) as error:
                if len(batch) > 1:
                    self._batch = len(batch) // 2
                    continue
                found = [refusal(left[0], error)]
            if sum(len(v.text) for v in found if isinstance(v, SentLeaf)) < FETCH_BYTES // 4:
                self._batch = min(_BATCH, self._batch * 2)
            yield _by_document(batch, found)
            left = left[len(batch) :]

    async def _leaves(self, change: Changed) -> Sequence[str]:
        # A feed need not list the winner first, and does not say which leaves are deleted.
        if change.leaves and not (self._winners_only and len(change.leaves) > 1):
            return change.leaves
        leaves = await self._source.leaves(change.id)
        if self._winners_only and leaves:
            leaves = [max(leaves, key=lambda v: (not v.deleted, generation(v.rev), v.rev))]
        return [leaf.rev for leaf in leaves]

    async def _compare(self, leaves: Revs) -> tuple[Revs, list[OutgoingLeaves]]:
        """The leaves that the target lacks, and the documents that it would not be asked about."""
        wanted: dict[str, Sequence[str]] = {}

        async def ask(doc_ids: list[str]) -> list[OutgoingLeaves]:
            wanted.update(await self._target.missing({each: leaves[each] for each in doc_ids}))
            return []

        failed = await halving(list(leaves), ask, _failed)
        return wanted, failed

    async def deliver(self, batch: list[OutgoingLeaves], remember: Remember) -> list[Result]:
        """Nothing needs remembering: `_revs_diff` shows what a broken delivery left out."""
        failures = {outgoing.id: outgoing.failure for outgoing in batch if outgoing.failure}
        leaves = [leaf for outgoing in batch if not outgoing.failure for leaf in outgoing.leaves]
        failures |= await self._receiver.take(leaves)
        return [failures.get(outgoing.id) or Result(outgoing.id, "ok") for outgoing in batch]


def _failed(doc_id: str, error: SofaError) -> OutgoingLeaves:
    return OutgoingLeaves(doc_id, failure=refusal(doc_id, error))


def _by_document(wanted: Revs, found: Sequence[SentLeaf | Result]) -> list[OutgoingLeaves]:
    batch: dict[str, OutgoingLeaves] = {}
    moved_on = set()
    for each in found:
        outgoing = batch.setdefault(each.id, OutgoingLeaves(each.id))
        if isinstance(each, Result):
            outgoing.failure = each
        elif each.deleted and each.rev not in wanted.get(each.id, ()):
            # A tombstone newer than the feed's row may have a live leaf beside it that the target
            # has not heard of. The document's next row shows them together.
            moved_on.add(each.id)
        elif all(each.rev != leaf.rev for leaf in outgoing.leaves):
            outgoing.leaves.append(each)
    return [outgoing for outgoing in batch.values() if outgoing.id not in moved_on]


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
