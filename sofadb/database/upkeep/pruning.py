"""Dropping old history, oldest arrival first, so that what is kept keeps its path to the top."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from msgspec.structs import replace

from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.layout import Kept, Retention
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.transaction import Transaction
from sofadb.history import classic
from sofadb.pacing import unhurried

_DAY = 86_400_000
_DOCUMENTS_AT_ONCE = 16
MAX_DROPS = 500
_ONLY_THE_TOP = Retention(max_revisions=1)
_ALL_BODIES = Retention(min_bodies=2**53)
NO_OLD_BODIES = Retention(body_days=0, min_bodies=0)
"""What compacting a classic database leaves."""


async def prune(database: Database, retention: Retention) -> int:
    """Returns how many revisions, or their bodies, were dropped."""
    dropped = 0
    untouched = min(retention.min_bodies, retention.min_ids, retention.max_revisions or 2**63) or 1
    now = database.author.now()
    async for page in database.contents.documents(Span()):
        ids = [doc_id for doc_id, top in page if top.arrivals > untouched]
        while ids:
            some = ids[:_DOCUMENTS_AT_ONCE]
            counts = await edit(database, some, partial(_prune_some, retention, now))
            dropped += sum(counts.values())
            ids[:_DOCUMENTS_AT_ONCE] = [each for each in counts if counts[each] == MAX_DROPS]
    return dropped


async def _prune_some(retention: Retention, now: int, draft: Draft) -> int:
    """Drop as much as one commit should. Returns how many that was."""
    if not (draft.stored and draft.top):
        return 0
    if draft.revs_limit:
        return await _prune_tree(retention, now, draft)
    needed = {draft.top.id, *draft.top.heads, *draft.top.conflicts.revs}
    gone: list[Kept] = []
    hollow: list[Kept] = []
    spared = []
    async for kept in draft.by_arrival():
        newer, days = draft.stored.arrivals - kept.arrival, (now - kept.arrived) / _DAY
        too_many = retention.max_revisions is not None and newer >= retention.max_revisions
        drop_id = too_many or (newer >= retention.min_ids and days >= retention.id_days)
        drop_body = newer >= retention.min_bodies and days >= retention.body_days
        if not (too_many or drop_body) or len(gone) + len(hollow) == MAX_DROPS:
            break
        if kept.revision.id in needed:
            spared.append(kept)
            continue
        if drop_id:
            gone.append(kept.without_body())
        elif kept.revision.body is not None:
            hollow.append(kept.without_body())
    await draft.drop(gone, hollow, spared)
    return len(gone) + len(hollow)


async def _prune_tree(retention: Retention, now: int, draft: Draft) -> int:
    """In a classic database every leaf keeps its body, and a line of `revs_limit` ids."""
    assert draft.stored
    leaves = dict(classic.leaves_of(draft))
    known = await classic.reachable(draft, leaves)
    gone: list[Kept] = []
    hollow: list[Kept] = []
    spared = []
    async for kept in draft.by_arrival():
        newer, days = draft.stored.arrivals - kept.arrival, (now - kept.arrived) / _DAY
        old = newer >= retention.min_bodies and days >= retention.body_days
        if len(gone) + len(hollow) == MAX_DROPS:
            break
        if kept.revision.id not in known:
            gone.append(kept.without_body())
        elif old and kept.revision.id not in leaves and kept.revision.body is not None:
            hollow.append(kept.without_body())
        elif kept.frame:
            spared.append(replace(kept.without_body(), frame=kept.frame))
    await draft.drop(gone, hollow, spared)
    return len(gone) + len(hollow)


async def purge(database: Database, doc_id: str, revs: Sequence[str]) -> list[str]:
    """Erase what `revs` name, and return those that named anything. Replicas may push it back.

    In a classic database that is a leaf. Otherwise any revision of the present life names it all.
    """
    purged: list[str] = []
    count = MAX_DROPS
    # A long history goes in steps, each of which leaves a whole document.
    while count == MAX_DROPS:
        with Transaction(database, [doc_id], alone=True) as transaction:
            while transaction.pending:
                async for draft in transaction.drafts():
                    named = purged or await _purgeable(draft, revs)
                    count = await _purge_some(draft, named, database.author.now()) if named else 0
                await transaction.commit()
        purged = named
    return purged


async def _purgeable(draft: Draft, revs: Sequence[str]) -> list[str]:
    if draft.revs_limit or draft.top is None:
        return [rev for rev, _ in classic.leaves_of(draft) if rev in revs]
    known = [revision async for rev in unhurried(revs) if (revision := await draft.get(rev))]
    return [revision.id for revision in known if revision.life >= draft.top.life]


async def _purge_some(draft: Draft, revs: list[str], now: int) -> int:
    if not draft.revs_limit:
        count = await _prune_some(_ONLY_THE_TOP, now, draft)
    elif all(rev in revs for rev, _ in classic.leaves_of(draft)):
        count = 0
    else:
        if any(rev in revs for rev, _ in classic.leaves_of(draft)):
            draft.purged = True
            await draft.apply(await classic.without(draft, revs), now)
            # The revisions that no leaf leads to are dropped next, once all are in the history.
            return MAX_DROPS
        return await _prune_tree(_ALL_BODIES, now, draft)
    if count < MAX_DROPS:
        await draft.erase()
    return count


async def edit(
    database: Database, ids: list[str], work: Callable[[Draft], Awaitable[int]]
) -> dict[str, int]:
    """What `work` returned for each document, in the attempt that was committed."""
    results = {}
    with Transaction(database, ids, alone=True) as transaction:
        while transaction.pending:
            async for draft in transaction.drafts():
                results[draft.id] = await work(draft)
            await transaction.commit()
    return results
