"""Which side wrote a value later. The side that was edited last may not have touched it."""

import hashlib
from collections.abc import Awaitable, Callable, Collection, Sequence
from itertools import count

from sofadb.history.graph import History
from sofadb.history.revision import Newness, Revision, rev_order
from sofadb.merge.clash import Path
from sofadb.merge.entries import lookup
from sofadb.merge.values import ABSENT, canonical
from sofadb.pacing import breathe, sized

_MAX_STEPS = 1000
"""A value that has stood for longer counts as written where the search ends."""
_STEPS_PER_BREATH = 50

_Digests = dict[Path, bytes]


class Writers:
    """For the merges of one fold or write, whose `sides` are its heads."""

    def __init__(
        self,
        history: History,
        newness: Callable[[Revision], Awaitable[Newness]],
        sides: Sequence[Revision],
    ) -> None:
        self._history, self._newness = history, newness
        self._sides = {side.id: side for side in sides}
        self._digests: dict[str, _Digests] = {}

    async def reversed_at(
        self, paths: Sequence[Path], base: Revision, older: Revision, newer: Revision
    ) -> dict[Path, str]:
        """Where the older side wrote its value later, each with a revision that has the loser."""
        was = await self._values(base, paths)
        ours, theirs = (
            await self._written(older, was, paths),
            await self._written(newer, was, paths),
        )
        lost = [path for path in paths if ours[path] > theirs[path]]
        holders = dict.fromkeys(lost, newer.id or newer.parents[0])
        if lost and not newer.id:
            values = await self._values(newer, lost)
            for head in reversed(newer.parents):
                own = await self._values(self._sides[head], lost)
                holders |= {path: head for path in lost if own[path] == values[path]}
        return holders

    async def of(self, side: Revision, paths: Sequence[Path]) -> dict[Path, str]:
        """The revision that wrote each of the values that `side` has."""
        written = await self._written(side, dict.fromkeys(paths, b""), paths)
        return {path: rev for path, (*_, (_, rev)) in written.items()}

    async def _written(
        self, side: Revision, was: _Digests, paths: Sequence[Path]
    ) -> dict[Path, Newness]:
        """Follow each value back for as long as a parent has it too."""
        found: dict[Path, Newness] = {}
        pending: dict[str, tuple[Revision, set[Path]]] = {}
        revision, open_paths = side, set(paths)
        for step in count(1):
            own = await self._values(revision, open_paths)
            parents = await self._parents(revision) if step < _MAX_STEPS else []
            values = [(parent, await self._values(parent, open_paths)) for parent in parents]
            newness = None
            for path in open_paths:
                sources = [parent for parent, theirs in values if theirs[path] == own[path]]
                if revision.join and not sources:
                    # A join writes nothing. It made this value from those that its heads changed.
                    sources = [parent for parent, theirs in values if theirs[path] != was[path]]
                for source in sources:
                    pending.setdefault(source.id, (source, set()))[1].add(path)
                if not sources:
                    newness = newness or await self._newness(revision)
                    found[path] = max(newness, found.get(path, newness))
            if not pending:
                break
            revision, open_paths = pending.pop(max(pending, key=rev_order))
            if step % _STEPS_PER_BREATH == 0:
                await breathe()
        return found

    async def _parents(self, revision: Revision) -> list[Revision]:
        """For one without a body, its nearest ancestor that has one: a device sends only leaves."""
        parents = []
        for rev in revision.parents:
            for _ in range(_MAX_STEPS):
                if parent := self._sides.get(rev) or await self._history.with_body(rev):
                    parents.append(parent)
                if parent or not (bare := await self._history.get(rev)) or not bare.parents:
                    break
                rev = bare.parents[0]
        return parents

    async def _values(self, revision: Revision, paths: Collection[Path]) -> _Digests:
        known = self._digests.setdefault(revision.id, {}) if revision.id else {}
        if lacking := [path for path in paths if path not in known]:
            known |= await sized(revision.size, _digests, revision, lacking)
        return known


def _digests(revision: Revision, paths: list[Path]) -> _Digests:
    data = revision.data
    return {
        path: b"" if (value := lookup(data, path)) is ABSENT else _digest(value) for path in paths
    }


def _digest(value: object) -> bytes:
    return hashlib.blake2b(canonical(value), digest_size=16).digest()
