"""The Replicator: follows the source's feed, and sees each change through to the target."""

import asyncio
import hashlib
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from typing import Any, TypeVar

import msgspec

from sofadb.errors import BadRequest, NotFound, SofaError, Unavailable
from sofadb.history.policy import POLICY_ID
from sofadb.jsontext import Json
from sofadb.merge.values import canonical
from sofadb.replication.checkpoint import Checkpoint, UnsavedCheckpoint
from sofadb.replication.couchdb.sender import LeafSender
from sofadb.replication.filters import among, fingerprint, for_ends
from sofadb.replication.peer import Changed, Info, Page, Peer, Seq
from sofadb.replication.records import RecordSender
from sofadb.replication.sender import Outgoing, Sender
from sofadb.replication.summary import Summary, Tally
from sofadb.sandbox.python import PythonSandbox
from sofadb.service import FeedFilter
from sofadb.wire.document import Limits
from sofadb.wire.exchange import Depth

log = logging.getLogger(__name__)

T = TypeVar("T")

_PAGE = 500
_IDLE_SECONDS = 5.0
_CHECKPOINT_SECONDS = 2.0
_RETRY_SECONDS = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0
_ONE_SHOT_ATTEMPTS = 5


class Plan(msgspec.Struct, frozen=True):
    continuous: bool = False
    create_target: bool = False
    history: Depth = "full"
    doc_ids: frozenset[str] | None = None
    choice: FeedFilter | None = None
    create_params: dict[str, str] = {}
    since: Seq = 0
    checkpoints: bool = True
    winners_only: bool = False

    @property
    def omissions(self) -> list[Json]:
        """Such a run must not share its name, or a whole one would skip what it left out."""
        return [self.since, self.winners_only] if self.since or self.winners_only else []


class Replicator:
    def __init__(
        self, source: Peer, target: Peer, plan: Plan, limits: Limits | None = None
    ) -> None:
        self.source, self.target, self.plan = source, target, plan
        self.seq: Seq = 0
        self.first_seq: Seq | None = None
        self.checked = 0
        """How many changes of the source it has dealt with."""
        self.pending: int | None = None
        """At most how many are left, once that is known."""
        self.trouble: SofaError | None = None
        """Why it is waiting to try again."""
        self._tally = Tally()
        self._sandbox = PythonSandbox(limits or Limits())
        self._sender: Sender[Any]
        """Chosen for each session, by what the ends say they are."""
        self._choice = plan.choice
        self.failures_in_a_row = 0
        self._checkpoint: Checkpoint | None = None

    @property
    def summary(self) -> Summary:
        return self._tally.summary()

    async def run(self) -> Summary:
        """Return when the target has caught up. A continuous one runs until it is cancelled."""
        try:
            return await self._persist()
        finally:
            await self._sandbox.close()

    async def _persist(self) -> Summary:
        while True:
            try:
                await self._session()
            except SofaError as error:
                self.failures_in_a_row += 1
                if not self._worth_retrying(error):
                    raise
                if not self.plan.continuous and self.failures_in_a_row == _ONE_SHOT_ATTEMPTS:
                    raise error.at(f"gave up after {_ONE_SHOT_ATTEMPTS} attempts") from None
                if self.plan.continuous and self.trouble is None:
                    log.warning("replication waits and will go on: %r", error.reason)
                self.trouble = error
                pause = _FIRST_PAUSE * 2 ** min(self.failures_in_a_row - 1, 10)
                await asyncio.sleep(min(pause, _LONGEST_PAUSE))
            else:
                return self.summary

    def _worth_retrying(self, error: SofaError) -> bool:
        # A wrong name or password is reported at once. Later, they may be put right.
        under_way = self.plan.continuous and self.pending is not None
        return under_way or isinstance(error, Unavailable)

    async def _session(self) -> None:
        checkpoint = await self._begin()
        self._tally.unnamed_failures = 0
        self.seq = checkpoint.mark.seq or self.plan.since
        if self.first_seq is None:
            self.first_seq = self.seq
        owed = {*checkpoint.mark.retry, *self._tally.failures}
        await self._send([POLICY_ID], checkpoint, thorough=False, since=self.seq)
        await self._send(sorted(owed), checkpoint, thorough=True)
        saved = retried = time.monotonic()
        async with aclosing(_read_ahead(self._batches(self.seq))) as batches:
            async for batch in batches:
                if isinstance(batch, list):
                    await self._deliver(batch, checkpoint)
                    continue
                self.seq, self.pending = batch.last_seq, batch.pending
                self.checked += len(batch.changes)
                if self.plan.continuous and time.monotonic() - retried > _RETRY_SECONDS:
                    await self._send(sorted(self._tally.failures), checkpoint, thorough=True)
                    retried = time.monotonic()
                if not batch.changes or time.monotonic() - saved > _CHECKPOINT_SECONDS:
                    await self._save(checkpoint)
                    saved = time.monotonic()
                self.trouble = None

    async def _send(
        self, doc_ids: list[str], checkpoint: Checkpoint, thorough: bool, since: Seq = 0
    ) -> None:
        """Send documents out of turn. One that is gone, or filtered out by now, is no failure."""
        gone, passing = set(doc_ids), None
        async for documents in self._collect([Changed(each) for each in doc_ids], thorough):
            if documents and self._choice:
                if passing is None:
                    passing = await self._passing(self._choice, set(doc_ids), since)
                documents = [outgoing for outgoing in documents if outgoing.id in passing]
            await self._deliver(documents, checkpoint)
            gone -= {outgoing.id for outgoing in documents}
        for doc_id in gone:
            self._tally.failures.pop(doc_id, None)

    async def _passing(self, choice: FeedFilter, doc_ids: set[str], since: Seq) -> set[str]:
        """Only its feed can say what a source's filter makes of a document."""
        passing: set[str] = set()
        while True:
            page = await self.source.changes(since, _PAGE, 0, among(choice, doc_ids))
            passing |= doc_ids.intersection(change.id for change in page.changes)
            if passing == doc_ids or _is_last(page):
                return passing
            since = page.last_seq

    async def _deliver(self, documents: list[Outgoing], checkpoint: Checkpoint) -> None:
        results = await self._sender.deliver(documents, checkpoint.remember)
        for outgoing, result in zip(documents, results, strict=True):
            if outgoing.was_news(result):
                self._tally.count(result)
            else:
                self._tally.failures.pop(outgoing.id, None)

    async def _begin(self) -> Checkpoint:
        source = await self.source.info()
        try:
            target = await self.target.info()
        except NotFound:
            if not self.plan.create_target:
                raise
            await self.target.create(self.plan.create_params)
            target = await self.target.info()
        self._sender = self._sender_between(source, target)
        self._choice = self.plan.choice and for_ends(
            self.plan.choice, source, target, self.plan.winners_only
        )
        ids = None if self.plan.doc_ids is None else sorted(self.plan.doc_ids)
        what: list[Json] = [source.identity, target.identity, self.plan.history, ids]
        if self.plan.choice:
            what.append(await fingerprint(self.plan.choice, self.source.couch))
        name = hashlib.sha256(canonical(what + self.plan.omissions)).hexdigest()[:32]
        kind = Checkpoint if self.plan.checkpoints else UnsavedCheckpoint
        checkpoint = kind(self.source, self.target, (source, target), name)
        await checkpoint.load(self._checkpoint)
        self._checkpoint = checkpoint
        return checkpoint

    def _sender_between(self, source: Info, target: Info) -> Sender[Any]:
        if source.is_couchdb or target.is_couchdb:
            # A merging source offers only its winner, and the markers that let it win.
            winners_only = self.plan.winners_only and source.is_couchdb
            return LeafSender(self.source, self.target, target.is_couchdb, winners_only)
        if self.plan.winners_only:
            raise BadRequest(
                "winning_revs_only is not supported between merging databases, "
                "where conflict entries are part of a revision"
            )
        return RecordSender(
            self.source, self.target, self.plan.history, self._sandbox, target.reads_digests
        )

    async def _save(self, checkpoint: Checkpoint) -> None:
        before = checkpoint.mark
        if self._tally.unnamed_failures:
            # Too many to list: stay where the next run will meet them all again.
            await checkpoint.verify()
        else:
            await checkpoint.save(self.seq, sorted(self._tally.failures))
        if self.plan.continuous or checkpoint.mark is not before:
            self.failures_in_a_row = 0

    async def _batches(self, since: Seq) -> AsyncIterator[list[Outgoing] | Page]:
        """Documents to deliver, and after each page's documents the page, which is then done."""
        thorough, wait = since == 0, 0.0
        while True:
            page = await self.source.changes(since, _PAGE, wait, self._choice)
            async for documents in self._collect(page.changes, thorough):
                yield documents
            yield page
            since = page.last_seq
            if not page.changes and not self.plan.continuous:
                return
            if _is_last(page) and not self.plan.continuous:
                yield Page([], since, 0)
                return
            wait = 0.0 if page.changes else _IDLE_SECONDS
            thorough = thorough and bool(page.changes)

    async def _collect(
        self, changes: list[Changed], thorough: bool
    ) -> AsyncIterator[list[Outgoing]]:
        wanted = self.plan.doc_ids
        changes = [change for change in changes if wanted is None or change.id in wanted]
        if changes:
            async for documents in self._sender.collect(changes, thorough):
                yield documents


def _is_last(page: Page) -> bool:
    """Under steady writes the feed is never empty, so having reached its end is enough."""
    return not page.changes or (not page.pending and len(page.changes) < _PAGE)


async def _read_ahead(items: AsyncIterator[T]) -> AsyncGenerator[T, None]:
    """Fetch the next items while the caller works on this one."""
    queue = asyncio.Queue[tuple[T] | Exception | None](2)

    async def fill() -> None:
        try:
            async for item in items:
                await queue.put((item,))
        except Exception as error:
            await queue.put(error)
        else:
            await queue.put(None)

    task = asyncio.create_task(fill())
    try:
        while (found := await queue.get()) is not None:
            if isinstance(found, Exception):
                raise found
            yield found[0]
    finally:
        task.cancel()
        await asyncio.wait([task])
