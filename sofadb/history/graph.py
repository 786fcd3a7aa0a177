"""What the rules need from their caller: a history to read, and an author to sign new edits."""

import heapq
from collections.abc import AsyncIterator, Callable
from typing import Literal, Protocol, TypeAlias

import msgspec

from sofadb.history.revision import BareRevision, Revision, generation

MAIN_LINE = 1000

Leaves: TypeAlias = tuple[tuple[str, bool], ...]
"""The ids of leaves in a classic database, best first, each with whether it is deleted."""


class Graph(Protocol):
    async def get(self, rev: str) -> Revision | None:
        """The revision, unless it is unknown or was pruned."""


class History(Graph, Protocol):
    async def with_body(self, rev: str) -> Revision | None:
        """The revision, if its body can be had."""

    async def base_for(self, heads: frozenset[str]) -> Revision | None:
        """The join of exactly these edits, if an earlier fold made it as a base."""


class Author(Protocol):
    node: str
    origin: str

    def now(self) -> int:
        """The wall clock, in milliseconds. It may be wrong, and may jump."""

    def tick(self) -> int:
        """A number greater than every one before it."""

    def token(self) -> str:
        """32 hexadecimal digits that no other edit has."""


class Decision(msgspec.Struct, frozen=True, gc=False):
    """What a write does to a document."""

    status: Literal["ok", "merged"]
    rev: str
    """The revision to tell the writer about."""
    top: Revision
    added: tuple[Revision, ...] = ()
    """What the history gains, parents first. A new top is among these, or the amended."""
    amended: tuple[Revision, ...] = ()
    """Revisions that the history has, and of which more is now known."""
    bases: tuple[Revision, ...] = ()
    clashes: int = 0
    sent: str | None = None
    """The top that was pushed. Its sender may go on showing it, until told otherwise."""
    others: Leaves | None = None
    """From the rules of a classic database: the leaves beside the top."""


async def ancestry(
    graph: Graph, top: Revision, skip: Callable[[Revision], bool] = lambda _: False
) -> AsyncIterator[Revision]:
    """`top` and its kept ancestors, highest generation first, not going past any to `skip`."""
    frontier = [(0, 0, top.id, top)]
    queued = {top.id}
    while frontier:
        revision = heapq.heappop(frontier)[-1]
        queued.remove(revision.id)
        yield revision
        for rev in revision.parents:
            if rev not in queued and (parent := await graph.get(rev)) and not skip(parent):
                queued.add(rev)
                heapq.heappush(frontier, (-generation(rev), -parent.timestamp, rev, parent))


def main_parent(revision: BareRevision) -> str | None:
    """The next on its main line."""
    parent = max(revision.parents, key=generation, default=None)
    return parent if parent and generation(parent) == generation(revision.id) - 1 else None


async def main_line(graph: Graph, top: Revision, limit: int) -> list[str]:
    """One line of ancestors with a revision in each generation, which is all CouchDB can hold."""
    line = [top.id]
    revision: Revision | None = top
    while revision and len(line) < limit and (parent := main_parent(revision)):
        line.append(parent)
        revision = await graph.get(parent) if len(line) < limit else None
    return line


async def on_main_line(graph: Graph, top: Revision, rev: str) -> bool:
    distance = generation(top.id) - generation(rev)
    if distance == 1 and top.parents[:1] == (rev,):
        return True
    return 0 <= distance < MAIN_LINE and (await main_line(graph, top, distance + 1))[-1] == rev
