"""Dropping old history, oldest arrival first, so that what is kept keeps its path to the top."""

from collections.abc import Sequence

from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.layout import Kept, Retention
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.transaction import Transaction

_DAY = 86_400_000
_DOCUMENTS_AT_ONCE = 16
MAX_DROPS = 500
_ONLY_THE_TOP = Retention(max_revisions=1)


async def prune(database: Database, retention: Retention) -> int:
    """Returns how many revisions, or their bodies, were dropped."""
    dropped = 0
    untouched = min(retention.min_bodies, retention.min_ids, retention.max_revisions or 2**63)
    now = database.author.now()
    async for page in database.contents.documents(Span()):
        ids = [doc_id for doc_id, top in page if top.arrivals > untouched]
        while ids:
            counts = {}
            with Transaction(database, ids[:_DOCUMENTS_AT_ONCE], alone=True) as transaction:
                while transaction.pending:
                    async for draft in transaction.drafts():
                        counts[draft.id] = await _prune_some(retention, now, draft)
                    await transaction.commit()
            dropped += sum(counts.values())
            ids[:_DOCUMENTS_AT_ONCE] = [each for each in counts if counts[each] == MAX_DROPS]
    return dropped


async def _prune_some(retention: Retention, now: int, draft: Draft) -> int:
    """Drop as much as one commit should. Returns how many that was."""
    if not (draft.stored and draft.top):
        return 0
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


async def purge(database: Database, doc_id: str, revs: Sequence[str]) -> list[str]:
    """Erase the document if it has any of `revs`, and return those. Replicas may push it back."""
    history = await database.contents.history(doc_id)
    known, count = [rev for rev in revs if await history.get(rev)], MAX_DROPS
    # A long history goes in steps, each of which leaves a whole document.
    while known and count == MAX_DROPS:
        with Transaction(database, [doc_id], alone=True) as transaction:
            while transaction.pending:
                async for draft in transaction.drafts():
                    count = await _prune_some(_ONLY_THE_TOP, database.author.now(), draft)
                    if count < MAX_DROPS:
                        await draft.erase()
                await transaction.commit()
    return known
