"""How two revisions are related.

Where the graph can answer, the graph decides. A version vector is asked only past a gap, which is
where kept history ends. Walks go by falling generation, so children come before their parents.
"""

import heapq
from collections.abc import Iterable, Sequence

import msgspec

from sofadb.history.graph import MAIN_LINE, Graph
from sofadb.history.revision import Revision, generation, highest

_LEFT, _RIGHT, _BOTH = 1, 2, 3
_PASSED = 4
"""Marks the ancestors of a shared edit: they are shared too, but not the newest."""


async def held(graph: Graph, top: Revision, edits: Sequence[Revision]) -> set[str]:
    """The ids of those `edits` that are `top` or its ancestors."""
    return await _reached(graph, [top.id], [top], edits)


async def superseded(graph: Graph, tips: Sequence[Revision], edits: Sequence[Revision]) -> set[str]:
    """The ids of those `edits` that are ancestors of any of the `tips`."""
    return await _reached(graph, [rev for tip in tips for rev in tip.parents], tips, edits)


async def _reached(
    graph: Graph, starts: list[str], vouchers: Sequence[Revision], edits: Sequence[Revision]
) -> set[str]:
    wanted = {edit.id for edit in edits}
    floor = min(map(generation, wanted))
    named, gap = set(starts), 0
    frontier = _Paint()
    frontier.spread(named, _LEFT)
    while not wanted <= named and frontier and generation(rev := frontier.pop()[0]) > floor:
        revision = await graph.get(rev)
        if revision and revision.parents:
            named.update(revision.parents)
            frontier.spread(revision.parents, _LEFT)
        else:
            gap = max(gap, generation(rev))
    return {
        edit.id
        for edit in edits
        if edit.id in named
        or (
            gap > generation(edit.id)
            and any(each.id != edit.id and each.vouches_for(edit) for each in vouchers)
        )
    }


async def has_rival(graph: Graph, revision: Revision, tips: Iterable[str]) -> bool:
    """Whether `tips` hold a live revision of its life that is neither before nor after it.

    A gap in the kept history may hide one, and so counts as one.
    """
    paint = _Paint()
    apart: list[tuple[str, tuple[str, ...], tuple[int, bool]]] = []
    paint.spread([revision.id], _LEFT)
    paint.spread(tips, _RIGHT)
    while paint.has(_RIGHT):
        rev, colour = paint.pop()
        if found := await graph.get(rev):
            paint.spread(found.parents, colour)
        if colour == _RIGHT:
            if found is None or len(apart) == MAIN_LINE:
                return True
            apart.append((rev, found.parents, (found.life, found.deleted)))
    after = {revision.id}
    for rev, parents, rank in reversed(apart):
        if not after.isdisjoint(parents):
            after.add(rev)
        elif rank == (revision.life, False):
            return True
    return False


class Shared(msgspec.Struct):
    edits: list[Revision] = []
    """The newest edits that both sides hold."""
    joins: dict[frozenset[str], str] = {}
    """The joins met on the way, by their heads."""
    lost: bool = False
    """Both sides hold something newer than these, but it is not in the kept history."""


async def newest_shared(graph: Graph, left: Revision, right: Revision) -> Shared:
    """Paint each side's ancestors with its colour, until no new one can get both."""
    sides = {_LEFT: left, _RIGHT: right}
    paint = _Paint()
    for colour, side in sides.items():
        paint.spread(side.heads, colour)
    shared, gaps = Shared(), 0
    while paint.may_meet(gaps):
        rev, colour = paint.pop()
        revision = await graph.get(rev)
        if revision is None:
            shared.lost |= colour == _BOTH and not shared.edits
            gaps |= colour & _BOTH
            continue
        for other, side in sides.items():
            if gaps & other and not colour & other and side.vouches_for(revision):
                colour |= other
        if revision.join:
            if colour == _BOTH or frozenset(revision.parents) not in shared.joins:
                shared.joins[frozenset(revision.parents)] = rev
        elif colour == _BOTH:
            if not (gaps and any(edit.vouches_for(revision) for edit in shared.edits)):
                shared.edits.append(revision)
            colour |= _PASSED
        if not revision.parents and generation(rev) > 1:
            gaps |= colour & _BOTH
        paint.spread(revision.parents, colour)
    if gaps:
        shared.lost |= _more_in_common(left, right, shared.edits)
    return shared


def _more_in_common(left: Revision, right: Revision, found: list[Revision]) -> bool:
    reach = highest(edit.reach for edit in found)
    return any(
        min(tick, right.vector.get(origin, 0)) > reach.get(origin, 0)
        for origin, tick in left.vector.items()
    )


class _Paint:
    """The frontier of the walk: revisions not yet visited, and the colours that reached them."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, str]] = []
        self._colours: dict[str, int] = {}
        self._counts = [0] * 2 * _PASSED
        """How many revisions have each colour. A wide frontier is too costly to scan each step."""

    def __bool__(self) -> bool:
        return bool(self._heap)

    def spread(self, revs: Iterable[str], colour: int) -> None:
        for rev in revs:
            if before := self._colours.get(rev, 0):
                self._counts[before] -= 1
            else:
                heapq.heappush(self._heap, (-generation(rev), rev))
            self._colours[rev] = before | colour
            self._counts[before | colour] += 1

    def pop(self) -> tuple[str, int]:
        rev = heapq.heappop(self._heap)[1]
        colour = self._colours.pop(rev)
        self._counts[colour] -= 1
        return rev, colour

    def has(self, colour: int) -> bool:
        return self._counts[colour] > 0

    def may_meet(self, gaps: int) -> bool:
        alive = 0
        for colour in (_LEFT, _RIGHT, _BOTH):
            if self._counts[colour]:
                alive |= colour
        return bool(alive) and alive | gaps == _BOTH
