"""A replicator writes.

| The pushed history                                     | Result               | Status   |
|--------------------------------------------------------|----------------------|----------|
| holds all the top's heads, or nothing new              | new top, or the same | ok       |
| shares an ancestor with the top                        | joined with the top  | merged   |
| shares none, or has no base here, or may not be merged | refused              | conflict |
| loses to a delete                                      | refused              | deleted  |
| beats the top or loses to it, and the loser unshared   | an edit holds both   | merged   |

Only a merge makes a revision, and only from heads that no side held together. So every exchange
ends.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from sofadb.errors import BadRequest, Conflict, Forbidden
from sofadb.history import lives
from sofadb.history.fold import Fold
from sofadb.history.graph import Author, Decision, History
from sofadb.history.incoming import Incoming
from sofadb.history.kinship import held, superseded
from sofadb.history.merger import Merger
from sofadb.history.revision import Revision, bounded_vector, highest, rev_order
from sofadb.history.unsharing import keeping_unsharing


async def receive(
    history: History,
    top: Revision | None,
    revisions: Sequence[Revision],
    merger: Merger,
    author: Author,
    insist: bool = False,
) -> Decision:
    """The decision that a push makes. Its top comes first in `revisions`.

    With `insist` the answer is never `conflict`: this is the merge that the replicator then makes.
    """
    both = Incoming(history, top)
    await both.take(revisions)
    pushed = await both.get(revisions[0].id)
    assert pushed
    if top is None:
        await _validate(both, pushed, await _heads(both, pushed), merger)
        return _adopt(both, pushed, None, author)
    ours, theirs = await _heads(both, top), await _heads(both, pushed)
    known, passed = await held(both, top, theirs), await held(both, pushed, ours)
    nothing_new, holds_top = len(known) == len(theirs), len(passed) == len(ours)
    if nothing_new and not (holds_top and _precedence(pushed) > _precedence(top)):
        return Decision("ok", top.id, top, amended=tuple(both.amended.values()))
    if not holds_top and lives.beats(top, pushed):
        if decision := await _keep_unsharing(both, top, pushed, merger, author):
            return decision
        raise Conflict("the document was deleted here", "deleted")
    await _validate(both, pushed, theirs, merger)
    if holds_top:
        return _adopt(both, pushed, top, author)
    if lives.beats(pushed, top):
        decision = await _keep_unsharing(both, top, pushed, merger, author)
        return decision or _adopt(both, pushed, top, author)
    heads = [head for head in ours if head.id not in passed or head.id in pushed.heads]
    heads += [_signed(both, head, author) for head in theirs if head.id not in known]
    # Tombstones need no ancestor, and no policy keeps them apart.
    return await _join(both, top, pushed, heads, merger, insist or top.deleted)


async def fast_forward(
    top: Revision | None, line: Sequence[str], edit: Revision, merger: Merger, author: Author
) -> Decision:
    """What `receive` decides for a live edit whose new `line` of ids leads down to a live top.

    Most pushes are such, and have nothing to be weighed against.
    """
    if edit.body and merger.has_schema_for(False):
        await merger.validate(edit.body)
    life, roots, time, vector = (
        (top.life, top.roots, top.timestamp, top.vector) if top else (0, {line[-1]: 0}, 0, {})
    )
    added: list[Revision] = []
    parents: tuple[str, ...] = (top.id,) if top else ()
    for rev in line[:0:-1]:
        added.append(
            Revision(
                rev,
                parents,
                None,
                life=life,
                roots=roots,
                timestamp=time,
                vector=vector,
                partial=True,
            )
        )
        parents = (rev,)
    origin, tick = author.origin, author.tick()
    vector = bounded_vector(highest([vector, {origin: tick}])) if vector else {origin: tick}
    edit = replace(edit, life=life, roots=roots, origin=origin, tick=tick, vector=vector)
    return Decision("ok", edit.id, edit, (*added, edit))


async def receive_together(
    history: History,
    top: Revision,
    pushes: Sequence[Sequence[Revision]],
    merger: Merger,
    author: Author,
) -> Decision:
    """The decision that insisting on each of these edits in turn would make, with one fold for all.

    Raises `Conflict` if their order could matter, because one beats the top or another of them.
    """
    both = Incoming(history, top)
    await both.take(revision for revisions in pushes for revision in revisions)
    pushed = [tip for revisions in pushes if (tip := await both.get(revisions[0].id))]
    known = await held(both, top, pushed)
    tips = [tip for tip in pushed if tip.id not in known and not lives.beats(top, tip)]
    ranks = set(map(lives.rank, tips))
    in_turn = known or len(ranks) != 1 or (merger.sharing and len(tips) < len(pushed))
    if in_turn or any(tip.join or lives.beats(tip, top) for tip in tips):
        raise Conflict("these revisions must be received one at a time")
    for tip in tips:
        await _validate(both, tip, [tip], merger)
    edits = [*await _heads(both, top), *tips]
    passed = await superseded(both, tips, edits)
    heads = [edit for edit in edits if edit.id not in passed]
    if len(heads) == 1:
        return _adopt(both, heads[0], top, author)
    heads = [_signed(both, head, author) for head in heads]
    return await _join(both, top, tips[-1], heads, merger, insist=True)


async def shelve(history: History, top: Revision, revisions: Sequence[Revision]) -> Decision:
    """Keep a branch in the history without letting it near the top."""
    both = Incoming(history, top)
    await both.take(revisions)
    sent = None if revisions[0].deleted else revisions[0].id
    added, amended = tuple(both.added.values()), tuple(both.amended.values())
    return Decision("ok", top.id, top, added, amended, sent=sent)


async def refold(history: History, decision: Decision, merger: Merger) -> Revision:
    """What the heads of a pushed join come to here, whatever the join itself holds."""
    both = Incoming(history, None)
    await both.take(decision.added + decision.amended)
    return (await Fold(both, merger).of(await _heads(both, decision.top))).revision


async def _heads(both: Incoming, side: Revision) -> list[Revision]:
    heads = [head for rev in side.heads if (head := await both.with_body(rev))]
    if len(heads) < len(side.heads):
        raise BadRequest(f"the join {side.id} came without the data of all its parents")
    return heads


async def _validate(
    both: Incoming, pushed: Revision, heads: list[Revision], merger: Merger
) -> None:
    """Hold what is new here to the schema. A join that is one of its heads adds nothing new."""
    if merger.has_schema_for(pushed.deleted):
        adds = all(pushed.body != head.body for head in heads)
        for revision in [*heads, pushed] if adds else heads:
            if revision.body and revision.id in both.added:
                try:
                    await merger.validate(revision.body)
                except Forbidden:
                    if not await _is_our_merge(both, revision, heads, merger):
                        raise


async def _is_our_merge(
    both: Incoming, revision: Revision, heads: list[Revision], merger: Merger
) -> bool:
    """Sharing's fields merge last, and may break the schema. Replicas must still converge."""
    if not merger.sharing:
        return False
    if revision.join:
        return (await Fold(both, merger).of(heads)).revision.id == revision.id
    sides = [side for rev in revision.parents if (side := await both.with_body(rev))]
    if len(sides) != 2 or not lives.beats(*sides):
        return False
    if sides[0].id in both.added:
        await merger.validate(sides[0].body or b"")
    edit = await keeping_unsharing(merger.sharing, both, sides[0], sides[1])
    return edit is not None and (edit.id, edit.body) == (revision.id, revision.body)


def _precedence(revision: Revision) -> tuple[int, tuple[int, str]]:
    """Between revisions of the same edits, made under different rules or from different pasts.

    One may have a head to spare. A replica that cannot tell must prefer it, so all do.
    """
    return len(revision.heads), rev_order(revision.id)


def _signed(both: Incoming, edit: Revision, author: Author) -> Revision:
    """Give a tick to an edit from a peer that keeps none, so that vectors can vouch for it."""
    if not (edit.origin or edit.join) and edit.id in both.added:
        edit = both.added[edit.id] = replace(edit, origin=author.origin, tick=author.tick())
    return edit


def _adopt(both: Incoming, pushed: Revision, top: Revision | None, author: Author) -> Decision:
    signed = _signed(both, pushed, author)
    if signed is not pushed:
        vector = bounded_vector(highest([signed.reach, top.vector if top else {}]))
        both.added[pushed.id] = pushed = replace(signed, vector=vector)
    if pushed.id not in both.added:
        both.amended[pushed.id] = pushed
    return Decision(
        "ok", pushed.id, pushed, tuple(both.added.values()), tuple(both.amended.values())
    )


async def _keep_unsharing(
    both: Incoming, top: Revision, pushed: Revision, merger: Merger, author: Author
) -> Decision | None:
    """For two of which one beats the other. None if that undoes no unsharing."""
    winner, loser = (top, pushed) if lives.beats(top, pushed) else (pushed, top)
    # A user's own push has no origin yet, and was let in by the top here.
    admitted = winner is pushed and bool(pushed.user) and not pushed.origin
    sharing = merger.sharing
    if not (sharing and (edit := await keeping_unsharing(sharing, both, winner, loser, admitted))):
        return None
    _signed(both, pushed, author)
    await both.take([edit])
    placed = await both.get(edit.id)
    assert placed
    return replace(_adopt(both, placed, top, author), status="merged", sent=pushed.id)


async def _join(
    both: Incoming,
    top: Revision,
    pushed: Revision,
    heads: list[Revision],
    merger: Merger,
    insist: bool,
) -> Decision:
    if not insist and merger.policy.mode == "off":
        raise Conflict("merging is off in this database")
    if not insist and not lives.related(top, pushed):
        raise Conflict("the pushed history shares no ancestor with the document here")
    fold = Fold(both, merger)
    folded = await fold.of(heads)
    if not insist and folded.lost_base:
        raise Conflict("the newest ancestor that the two histories share is not kept here")
    if not insist and folded.clashes and merger.policy.on_conflict == "reject":
        raise Conflict("the pushed history clashes with the document here")
    result = folded.revision
    known = result.id not in both.added and await both.get(result.id)
    (both.amended if known else both.added)[result.id] = result
    return Decision(
        "merged",
        result.id,
        result,
        tuple(both.added.values()),
        tuple(both.amended.values()),
        tuple(fold.bases.values()),
        folded.clashes,
        pushed.id,
    )
