"""How much history a database keeps, and dropping the rest."""

import asyncio
from typing import Annotated

import msgspec
from msgspec.structs import replace

from sofadb.database.layout import Retention
from sofadb.database.upkeep import pruning
from sofadb.history.revision import check_rev
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.whole import Answer
from sofadb.pacing import unhurried
from sofadb.wire.document import check_id

_MOMENT_SECONDS = 2.0
_Limit = Annotated[int, msgspec.Meta(ge=1, le=2**53)]


async def get_revs_limit(call: Call) -> Answer:
    retention = (await call.database()).metadata.retention
    return answers.json(retention.max_revisions or retention.min_ids)


async def put_revs_limit(call: Call) -> Answer:
    database = await call.database()
    limit: int = await call.json(_Limit)
    await call.service.catalog.amend(
        database.name,
        lambda old: replace(old, retention=replace(old.retention, max_revisions=limit)),
    )
    return answers.json({"ok": True})


async def get_retention(call: Call) -> Answer:
    return answers.json((await call.database()).metadata.retention)


async def put_retention(call: Call) -> Answer:
    database, retention = await call.database(), await call.json(Retention)
    await call.service.catalog.amend(database.name, lambda old: replace(old, retention=retention))
    return answers.json({"ok": True})


async def purge(call: Call) -> Answer:
    database, asked = await call.database(), await call.json(dict[str, list[str]])
    async for doc_id, revs in unhurried(asked.items()):
        check_id(doc_id)
        async for rev in unhurried(revs):
            check_rev(rev)
    purged = {
        doc_id: await pruning.purge(database, doc_id, revs)
        async for doc_id, revs in unhurried(asked.items())
    }
    state = await database.contents.state()
    return answers.json({"purge_seq": state.purges, "purged": purged}, 201)


async def compact(call: Call) -> Answer:
    """Answers when the work is done, or after a moment if there is much of it."""
    task = call.service.compactor.compact(await call.database())
    await call.service.idle(asyncio.wait([task]), _MOMENT_SECONDS)
    return answers.json({"ok": True}, 202)
