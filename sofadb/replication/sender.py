"""What the Replicator needs of a sender. There is one for our protocol, and one for CouchDB's."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Protocol, TypeVar

from sofadb.errors import BadRequest, Damaged, SofaError, TooLarge
from sofadb.replication.peer import Changed, Peer
from sofadb.wire.exchange import Result, refusal

Remember = Callable[[list[str]], Awaitable[None]]
"""Has the next session send these documents again, should this one break off."""


class Outgoing(Protocol):
    """What is carried of one document."""

    @property
    def id(self) -> str: ...

    def was_news(self, result: Result) -> bool: ...


T = TypeVar("T", bound=Outgoing)


class Sender(Protocol[T]):
    def collect(self, changes: Sequence[Changed], thorough: bool, /) -> AsyncIterator[list[T]]:
        """What the target lacks, in batches of bounded size."""

    async def deliver(self, documents: list[T], remember: Remember, /) -> list[Result]:
        """A result for each document."""


def is_damage(error: SofaError) -> bool:
    """Another server's comes as `Unavailable`, with its code."""
    return error.error == Damaged.error


def undeliverable(doc_id: str, error: SofaError) -> Result:
    """Like `refusal`, but damage also fails only its document, which is then tried again."""
    if is_damage(error):
        return Result(doc_id, error.error, error=error.error, reason=error.reason)
    return refusal(doc_id, error)


async def push_with_attachments(
    source: Peer, target: Peer, records: Sequence[bytes]
) -> list[Result]:
    """Send those that the target turns out to lack. Each round sends a new one, so rounds end."""
    results = await target.push(records)
    tried: dict[str, SofaError | None] = {}
    while True:
        earlier, again = set(tried), []
        for place, result in enumerate(results):
            if result.digests and not earlier.issuperset(result.digests):
                if error := await _supply(source, target, result.digests, tried):
                    results[place] = undeliverable(result.id, error)
                else:
                    again.append(place)
        if not again:
            return results
        answers = await target.push([records[place] for place in again])
        for place, result in zip(again, answers, strict=True):
            results[place] = result


async def _supply(
    source: Peer, target: Peer, digests: list[str], tried: dict[str, SofaError | None]
) -> SofaError | None:
    for digest in digests:
        if digest not in tried:
            tried[digest] = await _copy(source, target, digest)
        if tried[digest]:
            return tried[digest]
    return None


async def _copy(source: Peer, target: Peer, digest: str) -> SofaError | None:
    try:
        async with source.open_blob(digest) as stream:
            stored = await target.put_blob(stream)
    except TooLarge as error:
        return TooLarge(f"the attachment {digest}: {error.reason}", "attachment_too_large")
    except SofaError as error:
        return error.at(f"the attachment {digest}")
    return None if stored == digest else BadRequest(f"the attachment {digest} arrived damaged")
