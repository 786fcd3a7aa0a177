"""Dropping old history, oldest arrival first, so that what is kept keeps its path to the top."""

from collections.abc import Sequence
from functools import partial

from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.layout import Kept, Retention
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.transaction import Job

_DAY = 86_400_000
_DOCUMENTS_AT_ONCE = 16
MAX_DROPS = 500


async def prune(database: Database, retention: Retention) -> int:
    """Returns how many revisions, or their bodies, were dropped."""
    dropped = 0
    untouched = min(retention.min_bodies, retention.min_ids, retention.max_revisions or 2**63)
    work = partial(prune_some, retention, database.author.now())
    async for page in database.contents.documents(Span()):
        jobs = [Job(doc_id, work, alone=True) for doc_id, top in page if top.arrivals > untouched]
        while jobs:
            for start in range(0, len(jobs), _DOCUMENTS_AT_ONCE):
                await database.writer.run(jobs[start : start + _DOCUMENTS_AT_ONCE])
            dropped += sum(job.result() for job in jobs)
            jobs = [Job(job.id, work, alone=True) for job in jobs if job.result() == MAX_DROPS]
    return dropped


async def prune_some(retention: Retention, now: int, draft: Draft) -> int:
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


_ONLY_THE_TOP = Retention(max_revisions=1)


async def purge(database: Database, doc_id: str, revs: Sequence[str]) -> list[str]:
    """Erase the document if it has any of `revs`. Returns those that it had."""
    history = await database.contents.history(doc_id)
    known = [rev for rev in revs if await history.get(rev)]

    async def work(draft: Draft) -> bool:
        # A long history goes in steps, each of which leaves a whole document.
        if await prune_some(_ONLY_THE_TOP, database.author.now(), draft) == MAX_DROPS:
            return False
        await draft.erase()
        return True

    while known and not await database.run(Job(doc_id, work, alone=True)):
        pass
    return known
