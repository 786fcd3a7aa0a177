"""Pushing records together with the attachments that the target turns out to lack."""

from collections.abc import Sequence

from sofadb.errors import BadRequest, SofaError, TooLarge
from sofadb.replication.peer import Peer
from sofadb.replication.sender import undeliverable
from sofadb.wire.exchange import Result


class Porter:
    def __init__(self, source: Peer, target: Peer) -> None:
        self._source, self._target = source, target

    async def push(self, records: Sequence[bytes]) -> list[Result]:
        """Every further round sends a new file, so the rounds come to an end."""
        results = await self._target.push(records)
        tried: dict[str, SofaError | None] = {}
        while True:
            earlier, again = set(tried), []
            for place, result in enumerate(results):
                if result.digests and not earlier.issuperset(result.digests):
                    if error := await self._supply(result.digests, tried):
                        results[place] = undeliverable(result.id, error)
                    else:
                        again.append(place)
            if not again:
                return results
            answers = await self._target.push([records[place] for place in again])
            for place, result in zip(again, answers, strict=True):
                results[place] = result

    async def _supply(
        self, digests: list[str], tried: dict[str, SofaError | None]
    ) -> SofaError | None:
        for digest in digests:
            if digest not in tried:
                tried[digest] = await self._carry(digest)
            if tried[digest]:
                return tried[digest]
        return None

    async def _carry(self, digest: str) -> SofaError | None:
        try:
            async with self._source.open_blob(digest) as stream:
                stored = await self._target.put_blob(stream)
        except TooLarge as error:
            return TooLarge(f"the attachment {digest}: {error.reason}", "attachment_too_large")
        except SofaError as error:
            return error.at(f"the attachment {digest}")
        return None if stored == digest else BadRequest(f"the attachment {digest} arrived damaged")
