"""Carrying documents from the source to the target, in batches of bounded size."""

import asyncio
from collections.abc import AsyncIterator, Sequence

import msgspec

from sofadb.database.exchange import Ask, Depth, Result
from sofadb.errors import BadRequest, SofaError, TooLarge
from sofadb.replication.peer import Changed, Peer
from sofadb.replication.settle import Settler

Parcel = tuple[str, bytes]
"""A document's id, and its encoded record."""

_SETTLING_AT_ONCE = 8


class _Rest(msgspec.Struct):
    withheld: list[str] = []


class Courier:
    def __init__(self, source: Peer, target: Peer, depth: Depth) -> None:
        self._source, self._target, self._depth = source, target, depth
        self._settler = Settler(source, target)

    async def collect(
        self, changes: Sequence[Changed], thorough: bool
    ) -> AsyncIterator[list[Parcel]]:
        """What the target lacks. If `thorough`, also old bodies that an earlier run left out."""
        holdings = await self._target.holdings([change.id for change in changes])
        asks = []
        for change, have in zip(changes, holdings, strict=True):
            if have and have.thin and thorough and self._depth == "full":
                asks.append(Ask(change.id))
            elif not have or have.rev != change.rev:
                asks.append(Ask(change.id, have))
        while asks:
            records = await self._source.records(asks, self._depth)
            yield [(ask.id, record) for ask, record in zip(asks, records, strict=False) if record]
            asks = asks[len(records) :]

    async def deliver(self, parcels: list[Parcel]) -> list[Result]:
        results = await self._push(parcels) if parcels else []
        refused = [place for place, result in enumerate(results) if result.status == "conflict"]
        if refused:
            await self._settler.follow_policy()
        for start in range(0, len(refused), _SETTLING_AT_ONCE):
            places = refused[start : start + _SETTLING_AT_ONCE]
            settling = (self._settler.settle(*parcels[place]) for place in places)
            outcomes = await asyncio.gather(*settling, return_exceptions=True)
            for place, outcome in zip(places, outcomes, strict=True):
                results[place] = _as_result(parcels[place][0], outcome)
        for place, (doc_id, record) in enumerate(parcels):
            if results[place].status in ("ok", "merged") and b'"withheld":' in record:
                results[place] = await self._send_withheld(doc_id, record) or results[place]
        return results

    async def _push(self, parcels: list[Parcel]) -> list[Result]:
        """When a whole request is refused, halve it until the cause stands alone."""
        try:
            return await self._target.push([record for _, record in parcels])
        except (TooLarge, BadRequest) as error:
            if len(parcels) == 1:
                return [_as_result(parcels[0][0], error)]
        half = len(parcels) // 2
        return await self._push(parcels[:half]) + await self._push(parcels[half:])

    async def _send_withheld(self, doc_id: str, record: bytes | None) -> Result | None:
        """Send the rest of a history too large for one request. Returns a failure, if any."""
        while record and (revs := msgspec.json.decode(record, type=_Rest).withheld):
            (record,) = await self._source.records([Ask(doc_id, only=revs)], self._depth)
            if record:
                (result,) = await self._push([(doc_id, record)])
                if result.status not in ("ok", "merged", "deleted"):
                    return result
        return None


def _as_result(doc_id: str, outcome: Result | BaseException) -> Result:
    if isinstance(outcome, Result):
        return outcome
    if isinstance(outcome, SofaError) and outcome.status in (400, 413):
        return Result(doc_id, outcome.error, reason=outcome.reason)
    raise outcome
