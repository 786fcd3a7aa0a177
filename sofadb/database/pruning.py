"""Dropping old history, oldest arrival first, so that what is kept keeps its path to the top."""

from functools import partial

from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.draft import Draft
from sofadb.database.layout import Kept, Retention
from sofadb.database.writer import Job

_DAY = 86_400_000
_DROPS_PER_COMMIT = 500


async def prune(database: Database, retention: Retention) -> None:
    untouched = min(retention.min_bodies, retention.min_ids, retention.max_revisions or 2**63)
    work = partial(_prune_document, retention, database.author.now())
    async for page in database.contents.documents(Span()):
        jobs = [Job(doc_id, work) for doc_id, top in page if top.arrivals > untouched]
        while jobs:
            await database.writer.run(jobs)
            jobs = [Job(job.id, work) for job in jobs if job.result()]


async def _prune_document(retention: Retention, now: int, draft: Draft) -> bool:
    """Returns whether there is more to drop."""
    if not (draft.stored and draft.top):
        return False
    needed = {draft.top.id, *draft.top.heads, *(entry.rev for entry in draft.top.entries)}
    gone: list[Kept] = []
    hollow: list[Kept] = []
    async for kept in draft.by_arrival():
        newer, days = draft.stored.arrivals - kept.arrival, (now - kept.arrived) / _DAY
        too_many = retention.max_revisions is not None and newer >= retention.max_revisions
        drop_id = too_many or (newer >= retention.min_ids and days >= retention.id_days)
        drop_body = newer >= retention.min_bodies and days >= retention.body_days
        if not (too_many or drop_body) or len(gone) + len(hollow) == _DROPS_PER_COMMIT:
            break
        if kept.revision.id in needed:
            continue
        if drop_id:
            gone.append(kept.without_body())
        elif kept.revision.body is not None:
            hollow.append(kept.without_body())
    await draft.drop(gone, hollow)
    return len(gone) + len(hollow) == _DROPS_PER_COMMIT
