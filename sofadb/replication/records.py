"""Carrying documents from the source to the target, in batches of bounded size."""

import asyncio
import sys
from collections.abc import AsyncIterator, Sequence

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import Conflict, Forbidden, SofaError
from sofadb.history.graph import Decision
from sofadb.history.incoming import Incoming
from sofadb.history.policy import POLICY_ID
from sofadb.history.push import receive
from sofadb.history.revision import Revision, prefer
from sofadb.httpclient import halving
from sofadb.pacing import sized
from sofadb.replication.peer import Changed, Peer
from sofadb.replication.sender import Remember, is_damage, push_with_attachments, undeliverable
from sofadb.sandbox.python import PythonSandbox
from sofadb.service import Policies, SystemAuthor, as_default
from sofadb.wire.document import Limits
from sofadb.wire.exchange import Ask, Depth, Holding, Result, refusal
from sofadb.wire.record import Record, check_record, graph_record, revisions_of

_SETTLING_AT_ONCE = 8
_TAKEN = ("ok", "merged")
_OVERSIZE = ("too_large", "document_too_large", "attachment_too_large")
_ATTEMPTS = 20
_ANY_SIZE = Limits(document_bytes=sys.maxsize, depth=500)


class OutgoingRecord(msgspec.Struct, frozen=True, gc=False):
    id: str
    record: bytes
    have: Holding | None = None
    """What the target had when the record was made."""
    failure: Result | None = None
    """Why the source has no record to give. Such a one travels alone."""

    def was_news(self, result: Result) -> bool:
        return not (result.status == "ok" and result.rev in (None, self.have and self.have.rev))


class RecordSender:
    def __init__(
        self, source: Peer, target: Peer, depth: Depth, sandbox: PythonSandbox, by_digest: bool
    ) -> None:
        self._by_digest = by_digest
        self._source, self._target, self._depth = source, target, depth
        self._merge = ReplicatorMerge(source, target, sandbox, by_digest)

    async def collect(
        self, changes: Sequence[Changed], thorough: bool
    ) -> AsyncIterator[list[OutgoingRecord]]:
        """What the target lacks. If `thorough`, also old bodies that an earlier run left out."""
        holdings = await self._target.holdings([change.id for change in changes])
        wanted: list[tuple[Ask, Holding | None]] = []
        for change, have in zip(changes, holdings, strict=True):
            if have and have.thin and thorough and self._depth == "full":
                wanted.append((Ask(change.id, known=self._known(have)), have))
            elif not have or have.rev != change.rev:
                wanted.append((Ask(change.id, have, known=self._known(have)), have))
        async for batch in self._fetch(wanted):
            yield batch

    def _known(self, have: Holding | None) -> list[str] | None:
        return (have.entries if have else []) if self._by_digest else None

    async def _fetch(
        self, wanted: list[tuple[Ask, Holding | None]]
    ) -> AsyncIterator[list[OutgoingRecord]]:
        at_once = len(wanted)
        while wanted:
            try:
                asks = [ask for ask, _ in wanted[:at_once]]
                records = await self._source.records(asks, self._depth)
            except SofaError as error:
                if not is_damage(error):
                    raise
                # Halve the request until the damaged document stands alone.
                if at_once := len(asks) // 2:
                    continue
                yield [OutgoingRecord(asks[0].id, b"", failure=undeliverable(asks[0].id, error))]
                wanted, at_once = wanted[1:], 1
                continue
            found = zip(wanted, records, strict=False)
            yield [OutgoingRecord(ask.id, record, have) for (ask, have), record in found if record]
            wanted, at_once = wanted[len(records) :], min(2 * at_once, len(wanted))

    async def deliver(self, batch: list[OutgoingRecord], remember: Remember) -> list[Result]:
        """A result for each record.

        `remember` hears of histories that take several requests before their tops arrive, because
        after that nothing would show that they are unfinished.
        """
        if batch and batch[0].failure:
            return [batch[0].failure]
        owed = {
            outgoing.id: revs
            for outgoing in batch
            if b'"withheld":' in outgoing.record
            and (revs := (await _read(outgoing.record)).withheld)
        }
        if owed:
            await remember(list(owed))
        results = []
        for outgoing, result in zip(batch, await self._offer(batch), strict=True):
            revs = owed.get(outgoing.id, [])
            oversize = result.status in _OVERSIZE and self._depth == "full"
            if oversize and (revs := (await _read(outgoing.record)).revs[1:]):
                outgoing, result = await self._offer_top(outgoing, result, remember)
                # The source may have moved on since the first record was made.
                revs = list(dict.fromkeys([*(await _read(outgoing.record)).revs[1:], *revs]))
            if revs and result.status in _TAKEN:
                result = await self._backfill(outgoing, revs) or result
            if _needs_all_entries(outgoing, result):
                result = await self._resend(outgoing, remember) or result
            results.append(result)
        return await self._excuse_echoes(batch, results)

    async def _excuse_echoes(
        self, batch: list[OutgoingRecord], results: list[Result]
    ) -> list[Result]:
        """A member's replica sends back what it pulled, which is no failure if it may not write."""
        refused = [
            outgoing
            for outgoing, result in zip(batch, results, strict=True)
            if result.status == Forbidden.error
        ]
        if not (refused and (await self._target.info()).sharing):
            return results
        tops = {outgoing.id: (await _read(outgoing.record)).revs[:1] for outgoing in refused}
        echoes = tops.keys() - await self._target.couch.missing(tops)
        return [Result(each.id, "ok") if each.id in echoes else each for each in results]

    async def _resend(self, outgoing: OutgoingRecord, remember: Remember) -> Result | None:
        """With the entries that were left out."""
        async for batch in self._fetch([(Ask(outgoing.id, known=[]), None)]):
            for result in await self.deliver(batch, remember):
                return result
        return None

    async def _offer(self, batch: list[OutgoingRecord]) -> list[Result]:
        results = await self._push(batch)
        refused = [
            place
            for place, result in enumerate(results)
            if result.status == "conflict" and not _needs_all_entries(batch[place], result)
        ]
        if refused:
            await self._merge.follow_policy()
        for start in range(0, len(refused), _SETTLING_AT_ONCE):
            places = refused[start : start + _SETTLING_AT_ONCE]
            settling = (self._merge.settle(batch[at].id, batch[at].record) for at in places)
            outcomes = await asyncio.gather(*settling, return_exceptions=True)
            for place, outcome in zip(places, outcomes, strict=True):
                results[place] = _as_result(batch[place].id, outcome)
        return results

    async def _push(self, batch: list[OutgoingRecord]) -> list[Result]:
        return await halving(
            batch,
            lambda some: push_with_attachments(
                self._source, self._target, [outgoing.record for outgoing in some]
            ),
            lambda outgoing, error: refusal(outgoing.id, error),
        )

    async def _offer_top(
        self, outgoing: OutgoingRecord, refused: Result, remember: Remember
    ) -> tuple[OutgoingRecord, Result]:
        """Try again without the old bodies, which must not hold a document back."""
        ask = Ask(outgoing.id, outgoing.have, known=self._known(outgoing.have))
        (record,) = await self._source.records([ask], "top")
        if record is None:
            return outgoing, refused
        outgoing = replace(outgoing, record=record)
        await remember([outgoing.id])
        return outgoing, (await self._offer([outgoing]))[0]

    async def _backfill(self, outgoing: OutgoingRecord, revs: list[str]) -> Result | None:
        """Send the bodies of `revs`, but for any too large by itself. Returns a failure, if any."""
        sent, portions = await _read(outgoing.record), [revs]
        have = (await self._target.holdings([outgoing.id]))[0] if sent.entries else outgoing.have
        known = self._known(have)
        while portions:
            revs = portions.pop()
            ask = Ask(outgoing.id, only=revs, known=known)
            (text,) = await self._source.records([ask], self._depth)
            if text is None:
                break
            found = await _read(text)
            (result,) = await self._push(
                [OutgoingRecord(outgoing.id, _below(sent, found, set(revs), known))]
            )
            if result.status in _OVERSIZE:
                half = len(revs) // 2
                portions += [revs[half:], revs[:half]] if half else []
            elif result.status not in (*_TAKEN, "deleted"):
                return result
            elif found.withheld:
                portions.append(found.withheld)
        return None


def _needs_all_entries(outgoing: OutgoingRecord, result: Result) -> bool:
    """The target has pruned one that was left out, or the replicator must merge for it."""
    return bool(outgoing.have and outgoing.have.entries) and result.status in (
        "missing_entry",
        "conflict",
    )


def _below(sent: Record, found: Record, revs: set[str], known: list[str] | None) -> bytes:
    """Old bodies go under the top already sent. A newer top would come without its ancestry."""
    assert sent.graph and found.graph, "a source sends graphs"
    graph = [sent.graph[0], *(vertex for vertex in found.graph[1:] if vertex.rev in revs)]
    ids = [vertex.rev for vertex in graph]
    record = replace(sent, revs=ids, graph=graph, withheld=msgspec.UNSET)
    if sent.entries is not msgspec.UNSET or found.entries is not msgspec.UNSET:
        entries = {**(sent.entries or {}), **(found.entries or {})}
        record.entries = {name: entries[name] for name in entries.keys() - set(known or ())}
    return jsontext.encode(record)


async def _read(text: bytes) -> Record:
    return await sized(len(text), jsontext.parse_as, Record, text, "a record")


def _as_result(doc_id: str, outcome: Result | BaseException) -> Result:
    if isinstance(outcome, Result):
        return outcome
    if isinstance(outcome, SofaError) and (outcome.status in (400, 413) or is_damage(outcome)):
        return undeliverable(doc_id, outcome)
    raise outcome


class ReplicatorMerge:
    """The replicator's own merge, for a push that the target answered with `conflict`."""

    def __init__(self, source: Peer, target: Peer, sandbox: PythonSandbox, by_digest: bool) -> None:
        self._known = () if by_digest else None
        self._source, self._target = source, target
        self._policies = Policies(target.name, sandbox)
        self._author = SystemAuthor("")

    async def follow_policy(self) -> None:
        found = await _fetch(self._target, Ask(POLICY_ID, only=[]))
        info = await self._target.info()
        self._policies.default, self._policies.sharing = (
            as_default(info.default_policy),
            info.sharing,
        )
        await self._policies.follow(found[0] if found else None)

    async def settle(self, doc_id: str, record: bytes) -> Result:
        """Push a revision that holds both the record's heads and the target's."""
        pushed = await _revisions(record)
        for _ in range(_ATTEMPTS):
            offered, clashes = pushed, 0
            if theirs := await _fetch(self._target, Ask(doc_id)):
                try:
                    decision = await self._merge(doc_id, theirs, pushed)
                except Conflict as refusal:
                    return Result(doc_id, refusal.error)
                if decision.top.id == theirs[0].id:
                    return Result(doc_id, "ok", decision.top.id)
                offered, clashes = [_holding_both(decision, theirs[0]), *pushed], decision.clashes
            joined = graph_record(doc_id, offered, self._known)
            (result,) = await push_with_attachments(
                self._source, self._target, [jsontext.encode(joined)]
            )
            if result.status == "ok" and theirs:
                return replace(result, status="merged", clashes=clashes)
            if result.status != "conflict":
                return replace(result, clashes=result.clashes or clashes)
        return replace(result, reason="the target kept changing while the document was merged")

    async def _merge(self, doc_id: str, theirs: list[Revision], pushed: list[Revision]) -> Decision:
        both = Incoming(_Ends(doc_id, self._target, self._source), None)
        await both.take([*theirs, *await _fetch(self._source, Ask(doc_id))])
        merger = self._policies.merger(doc_id)
        return await receive(both, theirs[0], pushed, merger, self._author, insist=True)


def _holding_both(decision: Decision, theirs: Revision) -> Revision:
    """A target takes no member's word for what a pruned history held, so the graph must say it."""
    if decision.status == "merged":
        return decision.top
    return prefer(decision.top, theirs, decision.top.node, 0)


class _Ends:
    """A `History` that has nothing but the bodies, which it fetches from whichever end has them."""

    def __init__(self, doc_id: str, *peers: Peer) -> None:
        self._doc_id = doc_id
        self._peers = peers

    async def get(self, rev: str) -> Revision | None:
        return None

    async def base_for(self, heads: frozenset[str]) -> Revision | None:
        return None

    async def with_body(self, rev: str) -> Revision | None:
        for peer in self._peers:
            for revision in await _fetch(peer, Ask(self._doc_id, only=[rev])):
                if revision.id == rev and revision.body is not None:
                    return revision
        return None


async def _fetch(peer: Peer, ask: Ask) -> list[Revision]:
    (text,) = await peer.records([replace(ask, known=[])], "top")
    return await _revisions(text) if text else []


async def _revisions(text: bytes) -> list[Revision]:
    def read() -> list[Revision]:
        record = jsontext.parse_as(Record, text, "a record")
        check_record(record)
        return revisions_of(record, _ANY_SIZE, 0)

    return await sized(len(text), read)
