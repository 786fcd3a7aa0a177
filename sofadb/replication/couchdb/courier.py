"""Carrying the leaves that the target lacks, in batches of bounded size."""

from collections.abc import AsyncIterator, Sequence

import msgspec

from sofadb.database.exchange import Result, refusal
from sofadb.errors import BadRequest, SofaError, TooLarge
from sofadb.replication.carrier import Remember
from sofadb.replication.couchdb.end import FETCH_BYTES, Revs, Version
from sofadb.replication.couchdb.receiver import Receiver
from sofadb.replication.halving import halving
from sofadb.replication.peer import Changed, Peer

_BATCH = 200


class Bundle(msgspec.Struct):
    """The missing leaves of one document, or why they cannot be had."""

    id: str
    leaves: list[Version] = []
    failure: Result | None = None

    def was_news(self, result: Result) -> bool:
        return True


class CouchCourier:
    def __init__(self, source: Peer, target: Peer, target_is_couchdb: bool) -> None:
        self._source, self._target = source.couch, target.couch
        self._receiver = Receiver(source.couch, target, target_is_couchdb)
        self._batch = _BATCH

    async def collect(
        self, changes: Sequence[Changed], thorough: bool
    ) -> AsyncIterator[list[Bundle]]:
        leaves = {}
        for change in changes:
            try:
                if revs := change.leaves or [v.rev for v in await self._source.leaves(change.id)]:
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
            if sum(len(v.text) for v in found if isinstance(v, Version)) < FETCH_BYTES // 4:
                self._batch = min(_BATCH, self._batch * 2)
            yield _bundles(batch, found)
            left = left[len(batch) :]

    async def _compare(self, leaves: Revs) -> tuple[Revs, list[Bundle]]:
        """The leaves that the target lacks, and the documents that it would not be asked about."""
        wanted: dict[str, Sequence[str]] = {}

        async def ask(doc_ids: list[str]) -> list[Bundle]:
            wanted.update(await self._target.missing({each: leaves[each] for each in doc_ids}))
            return []

        failed = await halving(list(leaves), ask, _failed)
        return wanted, failed

    async def deliver(self, bundles: list[Bundle], remember: Remember) -> list[Result]:
        """Nothing needs remembering: `_revs_diff` shows what a broken delivery left out."""
        failures = {bundle.id: bundle.failure for bundle in bundles if bundle.failure}
        leaves = [leaf for bundle in bundles if not bundle.failure for leaf in bundle.leaves]
        failures |= await self._receiver.take(leaves)
        return [failures.get(bundle.id) or Result(bundle.id, "ok") for bundle in bundles]


def _failed(doc_id: str, error: SofaError) -> Bundle:
    return Bundle(doc_id, failure=refusal(doc_id, error))


def _bundles(wanted: Revs, found: Sequence[Version | Result]) -> list[Bundle]:
    bundles: dict[str, Bundle] = {}
    moved_on = set()
    for each in found:
        bundle = bundles.setdefault(each.id, Bundle(each.id))
        if isinstance(each, Result):
            bundle.failure = each
        elif each.deleted and each.rev not in wanted.get(each.id, ()):
            # A tombstone newer than the feed's row may have a live leaf beside it that the target
            # has not heard of. The document's next row shows them together.
            moved_on.add(each.id)
        elif all(each.rev != leaf.rev for leaf in bundle.leaves):
            bundle.leaves.append(each)
    return [bundle for bundle in bundles.values() if bundle.id not in moved_on]
