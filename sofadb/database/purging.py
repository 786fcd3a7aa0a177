"""Erasing a document with its history. Replicas keep theirs, and may push it back."""

from collections.abc import Sequence

from sofadb.database.database import Database
from sofadb.database.draft import Draft
from sofadb.database.layout import Retention
from sofadb.database.pruning import MAX_DROPS, prune_some
from sofadb.database.writer import Job

_ONLY_THE_TOP = Retention(max_revisions=1)


async def purge(database: Database, doc_id: str, revs: Sequence[str]) -> list[str]:
    """Erase the document if it has any of `revs`. Returns those that it had."""
    past = await database.contents.past(doc_id)
    known = [rev for rev in revs if await past.get(rev)]

    async def work(draft: Draft) -> bool:
        # A long history goes in steps, each of which leaves a whole document.
        if await prune_some(_ONLY_THE_TOP, database.author.now(), draft) == MAX_DROPS:
            return False
        await draft.erase()
        return True

    while known and not await database.run(Job(doc_id, work, alone=True)):
        pass
    return known
