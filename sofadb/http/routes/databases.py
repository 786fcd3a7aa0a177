"""Whole databases: making and removing them, their settings, their upkeep, and trying a merge."""

import asyncio
from typing import Annotated, Any

import msgspec

from sofadb.errors import BadRequest, ScriptFailed
from sofadb.history.revision import check_rev
from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.body.jsonstream import Keys
from sofadb.http.call import Call
from sofadb.merge.values import ABSENT
from sofadb.pacing import sized, unhurried
from sofadb.service import Kind, Retention, parse_side
from sofadb.wire.document import check_id, parse_flat

_MOMENT_SECONDS = 2.0
_Limit = Annotated[int, msgspec.Meta(ge=1, le=2**53)]
_KIND: Any = Kind
_NULL = b"null"
_DOCUMENTS = Keys("base", "older", "newer", "policy")


class _Trial(msgspec.Struct, forbid_unknown_fields=True):
    base: msgspec.Raw
    older: msgspec.Raw
    newer: msgspec.Raw
    policy: msgspec.Raw = msgspec.Raw(_NULL)
    id: str | None = None


async def info(call: Call) -> Answer:
    return answers.json(await call.database.info())


async def create(call: Call) -> Answer:
    if call.options.flag("partitioned"):
        raise BadRequest("SofaDB has no partitioned databases")
    kind: Any = call.options.text("kind") and call.options.choice("kind", "merging", "classic")
    await call.service.create_database(call.parts["db"], kind)
    return answers.ok(201)


async def delete(call: Call) -> Answer:
    if "rev" in call.request.query:
        raise BadRequest("a database has no rev: to delete a document, put its id in the path")
    await call.service.delete_database(call.parts["db"])
    return answers.ok()


async def get_kind(call: Call) -> Answer:
    return answers.json("classic" if call.database.is_classic else "merging")


async def put_kind(call: Call) -> Answer:
    """Answers when the leaves are merged, or after a moment if there are many."""
    if task := await call.database.switch(await call.json(_KIND)):
        await call.server.idle(asyncio.wait([task]), _MOMENT_SECONDS)
    return answers.ok()


async def get_security(call: Call) -> Answer:
    security = call.database.security
    return answers.json(security.shown if security else {})


async def put_security(call: Call) -> Answer:
    await call.database.set_security(await call.counted_text())
    return answers.ok()


async def get_revs_limit(call: Call) -> Answer:
    return answers.json(call.database.retention.max_revisions or call.database.retention.min_ids)


async def put_revs_limit(call: Call) -> Answer:
    await call.database.set_revs_limit(await call.json(_Limit))
    return answers.ok()


async def get_retention(call: Call) -> Answer:
    return answers.json(call.database.retention)


async def put_retention(call: Call) -> Answer:
    await call.database.set_retention(await call.json(Retention))
    return answers.ok()


async def purge(call: Call) -> Answer:
    database, asked = call.database, await call.json(dict[str, list[str]])
    async for doc_id, revs in unhurried(asked.items()):
        check_id(doc_id)
        async for rev in unhurried(revs):
            check_rev(rev)
    purged = {
        each: await database.purge(each, revs) async for each, revs in unhurried(asked.items())
    }
    seq = None if database.is_classic else (await database.counts()).purges
    return answers.json({"purge_seq": seq, "purged": purged}, 201)


async def compact(call: Call) -> Answer:
    """Answers when the work is done, or after a moment if there is much of it."""
    await call.server.idle(asyncio.wait([call.database.compact()]), _MOMENT_SECONDS)
    return answers.ok(202)


async def try_merge(call: Call) -> Answer:
    asked, limits, policy = await call.json(_Trial, _DOCUMENTS), call.database.limits, None
    texts = {"base": asked.base, "older": asked.older, "newer": asked.newer}
    sides = [await sized(len(text), parse_side, text, limits, name) for name, text in texts.items()]
    doc_id = None if asked.id is None else check_id(asked.id)
    if bytes(asked.policy) != _NULL:
        policy = await sized(len(asked.policy), parse_flat, asked.policy, limits, "policy")
    try:
        result = await call.database.try_merge(sides, doc_id, policy)
    except ScriptFailed as failure:
        failure.details["traceback"] = failure.traceback
        raise
    clashes = [
        clash.describe() | ({} if clash.loser is ABSENT else {"older": clash.loser})
        for clash in result.clashes
    ]
    return answers.json({"result": msgspec.Raw(result.body), "clashes": clashes})
