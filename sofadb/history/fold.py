"""The fold: one revision from any set of heads, the same wherever and whenever it is made.

Sort the heads newest first, and merge each next one, as the older side, into the result so far.
The base of each step is this same fold over the newest edits that the two have in common.
Merging top with top instead makes content depend on the order of delivery, and may never settle.
"""

import hashlib
import re
from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import xor

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.history import lives
from sofadb.history.attachments import detach, reattach
from sofadb.history.conflicts import Conflicts
from sofadb.history.graph import History
from sofadb.history.kinship import newest_shared
from sofadb.history.merger import EMPTY, LOST, Merger, MergeResult
from sofadb.history.revision import Revision, bounded_vector, generation, highest, next_generation
from sofadb.history.writers import Writers
from sofadb.merge.clash import Merged
from sofadb.merge.entries import lookup, to_entries, to_losses, with_clashes
from sofadb.merge.threeway import keep_newer
from sofadb.merge.values import canonical, same
from sofadb.pacing import breathe, sized

_MAX_DEPTH = 100
_FEW_HEADS = 8
"""Each step looks at all the heads before it, so past this many a fold is long work."""


class Folded(msgspec.Struct, frozen=True):
    revision: Revision
    clashes: int
    lost_base: bool


class Fold:
    def __init__(self, history: History, merger: Merger, by_writer: bool = True) -> None:
        """Unless `by_writer`, the newer head wins a clash, whenever its value was written."""
        self._history, self._by_writer = history, by_writer
        self._merger = merger
        self.bases: dict[frozenset[str], Revision] = {}
        """Joins that were made only as bases. Kept, they spare the next fold the same descent."""

    async def of(self, heads: list[Revision], depth: int = 0) -> Folded:
        heads, over = await self._merger.newest_first(heads), _buried(heads)
        heads.sort(key=lambda head: head.id in over)
        writers = Writers(self._history, self._merger.newness, heads) if self._by_writer else None
        result, clashes, lost_base = heads[0], 0, False
        for count, head in enumerate(heads[1:], 2):
            if head.id in over:
                base, merged = EMPTY, MergeResult(result.body or b"", result.conflicts, [])
            else:
                base = await self.base(result, head, depth)
                merged = await self._merger.merge(base, head, result, writers)
            result = _joined(heads[:count], result, merged)
            clashes += len(merged.clashes)
            lost_base |= base is LOST
            if count > _FEW_HEADS:
                await breathe()
        if len(heads) > 1:
            # Only the whole fold is a top. A part of it must not vouch for the heads still to come.
            vector = bounded_vector(highest(head.reach for head in heads))
            result = replace(result, id=await sized(result.size, _id_of, result), vector=vector)
        return Folded(result, clashes, lost_base)

    async def base(self, left: Revision, right: Revision, depth: int = 0) -> Revision:
        """What the two merge from, which may be `EMPTY` or `LOST`."""
        shared = await newest_shared(self._history, left, right)
        if shared.lost or depth > _MAX_DEPTH:
            return LOST
        if not shared.edits:
            return EMPTY if _created_apart(left, right) else LOST
        edits = [edit for edit in shared.edits if not lives.is_void(edit, left, right)]
        if not edits:
            return EMPTY
        ids = frozenset(edit.id for edit in edits)
        if len(ids) > 1 and (stored := await self._stored_join(ids, shared.joins.get(ids))):
            return stored
        whole = [found for edit in edits if (found := await self._history.with_body(edit.id))]
        if len(whole) < len(edits):
            return LOST
        folded = await self.of(whole, depth + 1)
        if folded.lost_base:
            return LOST
        if len(ids) > 1:
            self.bases[ids] = folded.revision
        return folded.revision

    async def _stored_join(self, heads: frozenset[str], met: str | None) -> Revision | None:
        if met and (stored := await self._history.with_body(met)):
            return stored
        return self.bases.get(heads) or await self._history.base_for(heads)


def _buried(heads: list[Revision]) -> set[str]:
    """One may have joined an unrelated document, and only now meet the delete of its own life."""
    last = max(head.life for head in heads)
    earlier = [head for head in heads if head.life < last]
    return {head.id for head in earlier if any(lives.beats(other, head) for other in heads)}


def _created_apart(left: Revision, right: Revision) -> bool:
    """A root above generation 1 is only where a peer's list ended, so it proves nothing."""
    roots = [*left.roots, *right.roots]
    return not lives.related(left, right) and all(generation(root) == 1 for root in roots)


def _joined(heads: list[Revision], so_far: Revision, merged: MergeResult) -> Revision:
    """The join of `heads`, given newest first, as yet without its id. Nothing local goes into it.

    `so_far` is the join of all but the last.
    """
    deleted = all(head.deleted for head in heads)
    life, roots = lives.inherit("", heads, deleted)
    return Revision(
        "",
        tuple(head.id for head in heads),
        merged.body,
        merged.conflicts,
        deleted,
        life,
        roots,
        node=heads[0].node,
        timestamp=1 + max(head.timestamp for head in heads),
        vector=bounded_vector(highest([so_far.vector, heads[-1].vector])),
        join=True,
    )


def _id_of(join: Revision) -> str:
    assert join.body
    return join_id(join.parents, join.body, join.conflicts.json, join.deleted)


def join_id(heads: tuple[str, ...], body: bytes, conflicts: bytes, deleted: bool) -> str:
    """Twelve digits from the heads alone, then twenty from heads and content.

    Replicas of every release must agree on this, so golden tests pin it.
    """
    content = [sorted(heads), jsontext.decode(body), jsontext.decode(conflicts or b"[]"), deleted]
    digest = hashlib.sha256(canonical(content)).hexdigest()[:20]
    return f"{next_generation(heads)}-{reduce(xor, map(_fingerprint, heads)):012x}{digest}"


async def with_join(
    history: History, leaf: Revision, parents: tuple[str, ...], merger: Merger
) -> Revision:
    """A peer's leaf that is, or follows, another server's join of these `parents`.

    Entries do not travel with it, so they are made anew from our own fold. Without the heads'
    data that cannot be done, and the leaf stays a plain edit.
    """
    heads = [head for rev in parents if (head := await history.with_body(rev))]
    if len(heads) < len(parents) or any(head.join or head.deleted for head in heads):
        return leaf
    ours, is_join = (await Fold(history, merger).of(heads)).revision, leaf.parents == parents

    def lost() -> Conflicts:
        losses, data, theirs = to_losses(ours.entries), ours.data, leaf.data
        clashed = {clash.path for clashes in losses.values() for clash in clashes}
        stubs, values = [{}, detach(data), detach(theirs)], {head.id: head.data for head in heads}
        differing = reattach(keep_newer(data, theirs, "both_changed"), stubs, "both_changed")
        # Where nothing clashed, a difference is that server's verdict only if no edit followed.
        for clash in (each for each in differing.clashes if is_join or each.path in clashed):
            holders = (r for r in ours.parents if same(lookup(values[r], clash.path), clash.loser))
            losses = with_clashes(losses, next(holders, ours.parents[0]), [clash])
        return Conflicts.of(to_entries(losses, differing.data))

    size = leaf.size + ours.size + sum(head.size for head in heads)
    leaf = replace(leaf, conflicts=await sized(size, lost))
    return (
        replace(leaf, timestamp=ours.timestamp, vector=ours.vector, join=True) if is_join else leaf
    )


async def with_merged_rights(
    history: History, choice: Revision, sides: list[Revision], merger: Merger
) -> Revision:
    """An app that picks one of two branches does not undo the other's unsharing."""
    sharing = merger.sharing
    assert sharing
    whole = [found for side in sides if (found := await history.with_body(side.id))]
    merged = (await Fold(history, merger).of(whole)).revision

    def body() -> bytes:
        data = choice.data
        return jsontext.encode(sharing.merge(Merged(data, []), None, merged.data, data).data)

    return replace(choice, body=await sized(choice.size + merged.size, body))


def other_heads(rev: str, head: str, candidates: Sequence[str]) -> list[str]:
    """If `rev` is a join of `head` with one or two of `candidates`, those. Its id tells."""
    found = re.fullmatch(r"[0-9]+-([0-9a-f]{12})[0-9a-f]{20}", rev)
    if found is None:
        return []
    rest = int(found[1], 16) ^ _fingerprint(head)
    # An id that starts with zeros would pass for the join of `head` with itself.
    prints = {
        _fingerprint(each): each
        for each in candidates
        if each != head and generation(each) < generation(rev)
    }
    if rest in prints:
        return [prints[rest]]
    return next(
        ([each, prints[rest ^ n]] for n, each in prints.items() if rest and rest ^ n in prints), []
    )


@lru_cache(4096)
def _fingerprint(rev: str) -> int:
    return int.from_bytes(hashlib.sha256(rev.encode()).digest()[:6])
