"""Each clash of a document as a person needs it: the base beside the sides, and their writers."""

import msgspec
from msgspec import UNSET, Raw, UnsetType

from sofadb.advice.conflicts import Loss, Traced, with_bodies
from sofadb.history.classic import Tree, leaves_of, merge_leaves
from sofadb.history.fold import Fold
from sofadb.history.merger import EMPTY, LOST, Merger
from sofadb.history.revision import Revision, rev_order
from sofadb.history.writers import Writers
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import Clash, Path, Reason, to_pointer
from sofadb.merge.entries import lookup, to_losses
from sofadb.merge.values import ABSENT, same
from sofadb.pacing import sized


class Side(msgspec.Struct, omit_defaults=True):
    """A value, unset where the side has none, and what is known of the revision that wrote it."""

    value: Json = UNSET
    rev: str = ""
    user: str = ""
    node: str = ""
    timestamp: int = 0
    entry: str = ""
    """Of a value that lost: the entry or the leaf that keeps it."""
    script: str = ""
    error: str = ""


class Compared(msgspec.Struct):
    path: str
    reason: Reason
    base: Side | None
    """None if it is no longer kept. Of sides that parted at different places, the earliest."""
    current: Side
    others: list[Side]


class Comparison(msgspec.Struct):
    rev: str
    data: Raw
    resolve: list[str]
    """What `_resolve` must name to settle all of it."""
    clashes: list[Compared]
    proposal: Raw | UnsetType = UNSET
    """In a classic database, the merge of the leaves. The clashes are then that merge's."""


async def of_entries(history: Tree, merger: Merger) -> Comparison:
    top = history.top
    assert top and top.body
    origins = (await Traced.of(merger.doc_id, history, top)).origins
    clashes = await _Comparer(history, merger, origins, []).of(top)
    return Comparison(top.id, Raw(top.body), top.conflicts.revs, clashes)


async def of_leaves(tree: Tree, merger: Merger) -> Comparison:
    top, live = tree.top, tuple(rev for rev, deleted in leaves_of(tree) if not deleted)
    join = (await merge_leaves(tree, merger))[0].top
    assert top and top.body and join.body
    losses = await sized(join.size, lambda: to_losses(join.entries))
    origins = {(rev, clash.path): live for rev, lost in losses.items() for clash in lost}
    clashes = await _Comparer(tree, merger, origins, await with_bodies(tree, live)).of(join)
    return Comparison(top.id, Raw(top.body), list(live[1:]), clashes, Raw(join.body))


class _Comparer:
    def __init__(
        self,
        history: Tree,
        merger: Merger,
        origins: dict[Loss, tuple[str, ...]],
        leaves: list[Revision],
    ) -> None:
        """With `leaves`, the merge to compare is theirs, and is not in the history."""
        self._history, self._origins, self._leaves = history, origins, leaves
        self._fold = Fold(history, merger, by_writer=False)
        self._writers = Writers(history, merger.newness, [])
        self._wanted: dict[str, list[tuple[Path, Side]]] = {}
        """Sides whose writers are yet to be found, by a revision that has their values."""
        self._bases: dict[tuple[str, ...], tuple[Revision, Object]] = {}

    async def of(self, merged: Revision) -> list[Compared]:
        data, losses = await sized(merged.size, lambda: (merged.data, to_losses(merged.entries)))
        by_path: dict[Path, dict[str, Clash]] = {}
        for rev, lost in losses.items():
            for clash in lost:
                by_path.setdefault(clash.path, {})[rev] = clash
        holders = await self._holders(data, list(by_path)) if self._leaves else {}
        found = []
        for path, losers in by_path.items():
            holder = holders.get(path, "") if self._leaves else merged.id
            current = self._side(holder, path, lookup(data, path))
            others = [self._loser(rev, clash) for rev, clash in losers.items()]
            reason, base = next(iter(losers.values())).reason, await self._base(path, losers)
            found.append(Compared(to_pointer(path), reason, base, current, others))
        for rev, sides in self._wanted.items():
            await self._sign(rev, sides)
        return found

    def _side(self, holder: str, path: Path, value: Json) -> Side:
        side = Side(UNSET if value is ABSENT else value, holder)
        if holder:
            self._wanted.setdefault(holder, []).append((path, side))
        return side

    def _loser(self, rev: str, clash: Clash) -> Side:
        side = self._side(rev, clash.path, clash.loser)
        side.entry, (side.script, side.error) = rev, clash.failure or ("", "")
        return side

    async def _holders(self, data: Object, paths: list[Path]) -> dict[Path, str]:
        """The best leaf with each value. None has it if the value is itself a merge."""

        def held(leaf: Revision) -> dict[Path, str]:
            own = leaf.data
            return {path: leaf.id for path in paths if same(lookup(own, path), lookup(data, path))}

        found: dict[Path, str] = {}
        for leaf in self._leaves:
            found = await sized(leaf.size, held, leaf) | found
        return found

    async def _base(self, path: Path, losers: dict[str, Clash]) -> Side | None:
        merges = {self._origins[rev, path] for rev in losers if (rev, path) in self._origins}
        bases = [await self._base_of(parents) for parents in sorted(merges)]
        if not (kept := [each for each in bases if each[0] is not LOST]):
            return None
        base, data = min(kept, key=lambda each: _age(each[0]))
        value = lookup(data, path)
        # Nobody wrote a field that the base does not have.
        return Side() if value is ABSENT else self._side(base.id, path, value)

    async def _base_of(self, parents: tuple[str, ...]) -> tuple[Revision, Object]:
        if parents not in self._bases:
            heads = await with_bodies(self._history, parents)
            bases = [await self._fold.base(heads[0], head) for head in heads[1:]]
            base = min((each for each in bases if each is not LOST), key=_age, default=LOST)
            data = {} if base is LOST else await sized(base.size, lambda: base.data)
            self._bases[parents] = base, data
        return self._bases[parents]

    async def _sign(self, holder: str, sides: list[tuple[Path, Side]]) -> None:
        paths = [path for path, _ in sides]
        revision = await self._history.with_body(holder)
        writers = await self._writers.of(revision, paths) if revision else {}
        for path, side in sides:
            if writer := await self._history.get(writers.get(path, holder)):
                side.rev, side.user = writer.id, writer.user
                side.node, side.timestamp = writer.node, writer.timestamp


def _age(base: Revision) -> tuple[int, str]:
    return (0, "") if base is EMPTY else rev_order(base.id)
