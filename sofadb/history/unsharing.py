"""A delete beats an edit, but must not undo an unsharing that the edit made.

Only what the top holds reaches other replicas. So where a beaten branch took a writer off, the
winner is followed by an ordinary edit that holds both, and a tombstone's rights are merged from
the last live revision of each branch that it holds.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from operator import and_, or_

from msgspec.structs import replace

from sofadb import jsontext
from sofadb.history.conflicts import NO_CONFLICTS
from sofadb.history.graph import MAIN_LINE, History, ancestry
from sofadb.history.kinship import held, newest_shared, superseded
from sofadb.history.revision import Revision, generation, prefer
from sofadb.history.sharing import Rights, Sharing
from sofadb.merge.values import canonical
from sofadb.pacing import sized

_FEW_SIDES = 8
"""Each pair of sides costs a walk, so of more than this only what all of them name is kept."""


async def named_by(sharing: Sharing, revision: Revision) -> Rights:
    return await sized(revision.size, lambda: sharing.rights(revision.data))


async def last_live(history: History, *tips: Revision) -> list[Revision]:
    """The newest revisions with live data that the `tips` are or hold."""
    found: dict[str, Revision] = {}

    def is_found(revision: Revision) -> bool:
        if revision.body is not None and not revision.deleted:
            found[revision.id] = revision
        return revision.id in found

    for tip in tips:
        if not is_found(tip):
            await _nearest(history, tip, is_found)
    sides = list(found.values())
    passed = await superseded(history, sides, sides) if len(sides) > 1 else set()
    return [side for side in sides if side.id not in passed]


async def merged_rights(sharing: Sharing, history: History, sides: Sequence[Revision]) -> Rights:
    """Whom any of these live revisions names, unless another took that name off."""
    named = {side.id: await named_by(sharing, side) for side in sides}
    if len(sides) > _FEW_SIDES:
        return reduce(and_, named.values())
    rights = reduce(or_, named.values())
    for left, right in combinations(sides, 2):
        both, bases = named[left.id] & named[right.id], await _bases(history, left, right)
        if left.life != right.life or not bases or any(base.deleted for base in bases):
            rights &= both
            continue
        was = reduce(or_, [await named_by(sharing, base) for base in bases])
        writers, names = set(was.writers) - set(both.writers), was.names - both.names
        rights = Rights.of(set(rights.writers) - writers, rights.names - names)
    return rights


async def rights_of(sharing: Sharing, history: History, revision: Revision) -> Rights:
    """A tombstone's own fields count only where no live data is known."""
    return await merged_rights(sharing, history, await last_live(history, revision) or [revision])


async def keeping_unsharing(
    sharing: Sharing, history: History, winner: Revision, loser: Revision, admitted: bool = False
) -> Revision | None:
    """The edit that must follow `winner`, if `loser` took off a writer. It has one id everywhere.

    A re-creation may be that writer's own, under any name. So it keeps only the loser's writers,
    unless its author was `admitted` as one of them.
    """
    sides = await last_live(history, loser)
    if not sides or len(await held(history, winner, sides)) == len(sides):
        return None
    left = set((await merged_rights(sharing, history, sides)).writers)
    if await _earlier_writers(sharing, history, winner, loser) <= left:
        return None
    plain = prefer(winner, loser, winner.node, 0)

    def edit() -> Revision:
        data = winner.data
        if not (winner.deleted or admitted):
            data = sharing.with_only_writers(data, left)
        # The same two parents can come to different data, so the id depends on that too.
        name = hashlib.sha256(canonical([list(plain.parents), data])).hexdigest()[:32]
        rev, body = f"{generation(plain.id)}-{name}", jsontext.encode(data)
        return replace(plain, id=rev, body=body, conflicts=winner.conflicts.refitted(body))

    return await sized(winner.size, edit)


async def _earlier_writers(
    sharing: Sharing, history: History, winner: Revision, loser: Revision
) -> set[str]:
    """Those on the loser's way from the winner, since a replica may have stopped anywhere on it."""
    if not (bases := await _bases(history, winner, loser)):
        return set((await rights_of(sharing, history, winner)).writers)
    writers = {name for base in bases for name in (await rights_of(sharing, history, base)).writers}
    ids = {base.id for base in bases}
    branch = await _nearest(history, loser, lambda revision: revision.id in ids)
    known = await held(history, winner, branch)
    for revision in branch:
        if not (revision.id in known or revision.deleted or revision.stale) and (
            whole := await history.with_body(revision.id)
        ):
            writers.update((await named_by(sharing, whole)).writers)
    return writers


async def _bases(history: History, left: Revision, right: Revision) -> list[Revision]:
    """Empty unless the newest edits that both hold are all here with their data."""
    shared = await newest_shared(history, left, right)
    whole = [found for edit in shared.edits if (found := await history.with_body(edit.id))]
    return [] if shared.lost or len(whole) < len(shared.edits) else whole


async def _nearest(
    history: History, tip: Revision, skip: Callable[[Revision], bool]
) -> list[Revision]:
    """The start of its `ancestry`, without the data."""
    found = []
    async for revision in ancestry(history, tip, skip):
        found.append(replace(revision, body=None, conflicts=NO_CONFLICTS))
        if len(found) == MAIN_LINE:
            break
    return found
