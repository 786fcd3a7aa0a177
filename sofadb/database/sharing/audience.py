"""Keeping a document's audience in step with its top, while a draft changes that."""

from msgspec.structs import replace

from sofadb.database.history import StoredHistory
from sofadb.database.layout import Audience, Top, Unshared
from sofadb.history.revision import Revision
from sofadb.history.sharing import EVERYONE, NOBODY, Rights, Sharing
from sofadb.history.unsharing import last_live, merged_rights, named_by, rights_of
from sofadb.wire.document import DESIGN

MAX_UNSHARED = 100
_EVERY_MEMBER_READS = Rights(readers=(EVERYONE,))


async def rights_now(sharing: Sharing, history: StoredHistory) -> Rights:
    """From the history alone. For a tombstone, what is in doubt is not granted."""
    if (top := history.top) is None:
        return NOBODY
    if history.id.startswith(DESIGN):
        return _EVERY_MEMBER_READS
    rights = await rights_of(sharing, history, top)
    if top.deleted:
        # The tombstone may have come from a replica that had not seen the last live top.
        async for kept in history.by_arrival(reverse=True):
            if (last := kept.revision).body and not (last.deleted or last.stale):
                return rights & await named_by(sharing, last)
    return rights


async def rights_after(
    sharing: Sharing, history: StoredHistory, former: Revision | None, rights: Rights, trusted: bool
) -> Rights:
    """Of a new top that has taken the place of `former`, whose `rights` these were.

    A tombstone keeps them, merged with those of any live revisions that came with it. Only a
    `trusted` replica's can add a name.
    """
    top = history.top
    assert top
    if history.id.startswith(DESIGN):
        return _EVERY_MEMBER_READS
    if not top.deleted or not (former or trusted):
        return await named_by(sharing, top)
    sides = await last_live(history, top)
    if former is None or (trusted and any(side.life > former.life for side in sides)):
        return await merged_rights(sharing, history, sides or [top])
    sides, known = await last_live(history, *sides, former), await last_live(history, former)
    if {side.id for side in sides} <= {side.id for side in known}:
        return rights
    merged = await merged_rights(sharing, history, sides)
    # An earlier tombstone's rights may rest on data that is gone.
    return merged if trusted and not former.deleted else merged & rights


def audience_after(
    old: Top | None, rights: Rights, edition: int, senders: dict[str, str]
) -> Audience:
    """`senders` are users who pushed away their own right, each with the revision that did it."""
    before = old.audience if old else None
    if before and (before.rights, before.edition) == (rights, edition):
        return before
    unshared = list(before.unshared if before else ())
    if old and before and before.edition == edition:
        last, arrivals = old.kept.revision.id, old.arrivals
        unshared.append(Unshared(tuple(sorted(before.rights.names)), last, old.finished, arrivals))
        # Their devices hold that revision, which a marker on the last top would not finish.
        finished = (*old.finished, last)
        unshared += [Unshared((name,), rev, finished, arrivals) for name, rev in senders.items()]
    taken, latest = set(rights.names), []
    for each in reversed(unshared):
        if names := tuple(name for name in each.names if name not in taken):
            latest.append(replace(each, names=names))
            taken.update(names)
    return Audience(edition, rights, 0, tuple(reversed(latest[:MAX_UNSHARED])))
