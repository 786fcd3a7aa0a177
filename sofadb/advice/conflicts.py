"""A document with open conflicts, traced far enough back to be merged again."""

from collections.abc import Iterable
from typing import Literal, Protocol, TypeAlias

from msgspec.structs import replace

from sofadb.history.classic import Tree, merge_leaves
from sofadb.history.conflicts import NO_CONFLICTS
from sofadb.history.fold import Fold
from sofadb.history.graph import History, ancestry
from sofadb.history.merger import Merger
from sofadb.history.revision import Revision, generation
from sofadb.merge.clash import Path
from sofadb.merge.entries import Entry, to_losses
from sofadb.pacing import sized, unhurried

Kind: TypeAlias = Literal["merging", "classic", "couchdb"]
Clashes: TypeAlias = set[Path]
Loss: TypeAlias = tuple[str, Path]
"""A losing revision, and where it lost."""
NO_BASE: Path = ()
"""Stands for all that differs without a base: only one side may have changed it."""


class Conflicted(Protocol):
    id: str
    entries: list[Entry] | None
    """None in a classic database, where nothing has been merged yet."""

    async def merge(self, merger: Merger) -> Clashes:
        """What would clash under this merger's policy."""


def clashes_in(entries: list[Entry]) -> Clashes:
    return {
        NO_BASE if clash.reason == "no_base" else clash.path
        for clashes in to_losses(entries).values()
        for clash in clashes
    }


class Branched:
    """A classic document, merged as a switch would merge it."""

    entries: list[Entry] | None = None

    def __init__(self, doc_id: str, tree: Tree) -> None:
        self.id, self._tree = doc_id, tree

    async def merge(self, merger: Merger) -> Clashes:
        decision, _ = await merge_leaves(self._tree, merger)
        return await _clashes_of(decision.top)


class Traced:
    """A merging document, with the merges that made its entries."""

    def __init__(self, doc_id: str, history: History, entries: list[Entry]) -> None:
        self.id, self._history = doc_id, history
        self.entries: list[Entry] | None = entries
        self.origins: dict[Loss, tuple[str, ...]] = {}
        """The parents of the merge that each loss comes from, if their bodies are kept."""
        self._untraced = _losses_in(entries)

    @classmethod
    async def of(cls, doc_id: str, history: History, top: Revision) -> "Traced":
        document = cls(doc_id, history, await sized(top.size, lambda: top.entries))
        if top.conflicts:
            await document._trace(top)
        return document

    async def merge(self, merger: Merger) -> Clashes:
        found, history = {NO_BASE} if self._untraced else set(), _Bare(self._history)
        for parents in dict.fromkeys(self.origins.values()):
            heads = await with_bodies(history, parents)
            if len(heads) < len(parents):
                found.add(NO_BASE)
                continue
            # Finding who wrote a value is many reads, and between two it only picks the winner.
            folded = await Fold(history, merger, by_writer=len(heads) > 2).of(heads)
            found |= await _clashes_of(folded.revision)
        return found

    async def _trace(self, top: Revision) -> None:
        """An entry comes from the merge that has it while none of its parents does."""
        losers = {rev for rev, _ in self._untraced}
        floor = min(map(generation, top.conflicts.revs))
        above = ancestry(self._history, top, lambda each: generation(each.id) <= floor)
        graph = [(each.id, each.parents) async for each in above]
        below: dict[str, set[str]] = {rev: {rev} for rev in losers}
        async for rev, parents in unhurried(reversed(graph)):
            held = below[rev] = below.get(rev, set()).union(*(below.get(p, ()) for p in parents))
            wanted = {loss for loss in self._untraced if loss[0] in held}
            if len(parents) < 2 or not wanted or not (merge := await self._history.with_body(rev)):
                continue
            if made := wanted & await _losses_of(merge):
                heads = await with_bodies(self._history, parents)
                made = made.difference(*[await _losses_of(head) for head in heads])
                if len(heads) == len(parents):
                    self.origins |= dict.fromkeys(made, parents)
                    self._untraced -= made


class _Bare:
    """A history without entries, so that a merge of its revisions shows only its own clashes."""

    def __init__(self, history: History) -> None:
        self._history = history

    async def get(self, rev: str) -> Revision | None:
        return _bare(await self._history.get(rev))

    async def with_body(self, rev: str) -> Revision | None:
        return _bare(await self._history.with_body(rev))

    async def base_for(self, heads: frozenset[str]) -> Revision | None:
        return _bare(await self._history.base_for(heads))


async def with_bodies(history: History, revs: Iterable[str]) -> list[Revision]:
    return [found for rev in revs if (found := await history.with_body(rev))]


def _bare(revision: Revision | None) -> Revision | None:
    return replace(revision, conflicts=NO_CONFLICTS) if revision else None


async def _clashes_of(revision: Revision) -> Clashes:
    return await sized(revision.size, lambda: clashes_in(revision.entries))


async def _losses_of(revision: Revision) -> set[Loss]:
    return await sized(revision.size, lambda: _losses_in(revision.entries))


def _losses_in(entries: list[Entry]) -> set[Loss]:
    return {(rev, clash.path) for rev, clashes in to_losses(entries).items() for clash in clashes}
