"""Carrying documents from the source to the target, in batches of bounded size."""

import asyncio
from collections.abc import AsyncIterator, Sequence

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.exchange import Ask, Depth, Holding, Result, refusal
from sofadb.database.record import Record
from sofadb.database.sandbox import Sandbox
from sofadb.errors import SofaError
from sofadb.pacing import sized
from sofadb.replication.carrier import Remember, is_damage, undeliverable
from sofadb.replication.halving import halving
from sofadb.replication.peer import Changed, Peer
from sofadb.replication.porter import Porter
from sofadb.replication.settle import Settler

_SETTLING_AT_ONCE = 8
_TAKEN = ("ok", "merged")
_OVERSIZE = ("too_large", "document_too_large", "attachment_too_large")


class Parcel(msgspec.Struct, frozen=True, gc=False):
    id: str
    record: bytes
    have: Holding | None = None
    """What the target had when the record was made."""
    failure: Result | None = None
    """Why the source has no record to give. Such a parcel travels alone."""

    def was_news(self, result: Result) -> bool:
        return not (result.status == "ok" and self.have and self.have.rev == result.rev)


class Courier:
    def __init__(
        self, source: Peer, target: Peer, depth: Depth, sandbox: Sandbox, by_digest: bool
    ) -> None:
        self._by_digest = by_digest
        self._source, self._target, self._depth = source, target, depth
        self._porter = Porter(source, target)
        self._settler = Settler(source, target, sandbox, by_digest)

    async def collect(
        self, changes: Sequence[Changed], thorough: bool
    ) -> AsyncIterator[list[Parcel]]:
        """What the target lacks. If `thorough`, also old bodies that an earlier run left out."""
        holdings = await self._target.holdings([change.id for change in changes])
        wanted: list[tuple[Ask, Holding | None]] = []
        for change, have in zip(changes, holdings, strict=True):
            if have and have.thin and thorough and self._depth == "full":
                wanted.append((Ask(change.id, known=self._known(have)), have))
            elif not have or have.rev != change.rev:
                wanted.append((Ask(change.id, have, known=self._known(have)), have))
        async for parcels in self._fetch(wanted):
            yield parcels

    def _known(self, have: Holding | None) -> list[str] | None:
        return (have.entries if have else []) if self._by_digest else None

    async def _fetch(self, wanted: list[tuple[Ask, Holding | None]]) -> AsyncIterator[list[Parcel]]:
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
                yield [Parcel(asks[0].id, b"", failure=undeliverable(asks[0].id, error))]
                wanted, at_once = wanted[1:], 1
                continue
            found = zip(wanted, records, strict=False)
            yield [Parcel(ask.id, record, have) for (ask, have), record in found if record]
            wanted, at_once = wanted[len(records) :], min(2 * at_once, len(wanted))

    async def deliver(self, parcels: list[Parcel], remember: Remember) -> list[Result]:
        """A result for each parcel.

        `remember` hears of histories that take several requests before their tops arrive, because
        after that nothing would show that they are unfinished.
        """
        if parcels and parcels[0].failure:
            return [parcels[0].failure]
        owed = {
            parcel.id: revs
            for parcel in parcels
            if b'"withheld":' in parcel.record and (revs := (await _read(parcel.record)).withheld)
        }
        if owed:
            await remember(list(owed))
        results = []
        for parcel, result in zip(parcels, await self._offer(parcels), strict=True):
            revs = owed.get(parcel.id, [])
            oversize = result.status in _OVERSIZE and self._depth == "full"
            if oversize and (revs := (await _read(parcel.record)).revs[1:]):
                parcel, result = await self._offer_top(parcel, result, remember)
                # The source may have moved on since the first record was made.
                revs = list(dict.fromkeys([*(await _read(parcel.record)).revs[1:], *revs]))
            if revs and result.status in _TAKEN:
                result = await self._backfill(parcel, revs) or result
            if _needs_all_entries(parcel, result):
                result = await self._resend(parcel, remember) or result
            results.append(result)
        return results

    async def _resend(self, parcel: Parcel, remember: Remember) -> Result | None:
        """With the entries that were left out."""
        async for parcels in self._fetch([(Ask(parcel.id, known=[]), None)]):
            for result in await self.deliver(parcels, remember):
                return result
        return None

    async def _offer(self, parcels: list[Parcel]) -> list[Result]:
        results = await self._push(parcels)
        refused = [
            place
            for place, result in enumerate(results)
            if result.status == "conflict" and not _needs_all_entries(parcels[place], result)
        ]
        if refused:
            await self._settler.follow_policy()
        for start in range(0, len(refused), _SETTLING_AT_ONCE):
            places = refused[start : start + _SETTLING_AT_ONCE]
            settling = (self._settler.settle(parcels[at].id, parcels[at].record) for at in places)
            outcomes = await asyncio.gather(*settling, return_exceptions=True)
            for place, outcome in zip(places, outcomes, strict=True):
                results[place] = _as_result(parcels[place].id, outcome)
        return results

    async def _push(self, parcels: list[Parcel]) -> list[Result]:
        return await halving(
            parcels,
            lambda some: self._porter.push([parcel.record for parcel in some]),
            lambda parcel, error: refusal(parcel.id, error),
        )

    async def _offer_top(
        self, parcel: Parcel, refused: Result, remember: Remember
    ) -> tuple[Parcel, Result]:
        """Try again without the old bodies, which must not hold a document back."""
        ask = Ask(parcel.id, parcel.have, known=self._known(parcel.have))
        (record,) = await self._source.records([ask], "top")
        if record is None:
            return parcel, refused
        parcel = replace(parcel, record=record)
        await remember([parcel.id])
        return parcel, (await self._offer([parcel]))[0]

    async def _backfill(self, parcel: Parcel, revs: list[str]) -> Result | None:
        """Send the bodies of `revs`, but for any too large by itself. Returns a failure, if any."""
        sent, portions = await _read(parcel.record), [revs]
        have = (await self._target.holdings([parcel.id]))[0] if sent.entries else parcel.have
        known = self._known(have)
        while portions:
            revs = portions.pop()
            ask = Ask(parcel.id, only=revs, known=known)
            (text,) = await self._source.records([ask], self._depth)
            if text is None:
                break
            found = await _read(text)
            (result,) = await self._push([Parcel(parcel.id, _below(sent, found, set(revs), known))])
            if result.status in _OVERSIZE:
                half = len(revs) // 2
                portions += [revs[half:], revs[:half]] if half else []
            elif result.status not in (*_TAKEN, "deleted"):
                return result
            elif found.withheld:
                portions.append(found.withheld)
        return None


def _needs_all_entries(parcel: Parcel, result: Result) -> bool:
    """The target has pruned one that was left out, or the replicator must merge for it."""
    return bool(parcel.have and parcel.have.entries) and result.status in (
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
