"""Trying a merge, and a policy, without writing anything."""

import msgspec

from sofadb.database.database import Database
from sofadb.database.policies import load_policy
from sofadb.errors import ScriptFailed
from sofadb.history.merger import Merger
from sofadb.http import answers
from sofadb.http.body.jsonstream import Keys
from sofadb.http.call import Call
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.merge.clash import Clash
from sofadb.merge.values import ABSENT
from sofadb.pacing import sized
from sofadb.service.trial import parse_side, trial_id, try_merge
from sofadb.wire.document import check_id, parse_flat

_NULL = b"null"
_DOCUMENTS = Keys("base", "older", "newer", "policy")


class _Trial(msgspec.Struct, forbid_unknown_fields=True):
    base: msgspec.Raw
    older: msgspec.Raw
    newer: msgspec.Raw
    policy: msgspec.Raw = msgspec.Raw(_NULL)
    id: str | None = None


async def merge(call: Call) -> Answer:
    database, asked = await call.database(), await call.json(_Trial, _DOCUMENTS)
    texts = {"base": asked.base, "older": asked.older, "newer": asked.newer}
    sides = [
        await sized(len(text), parse_side, text, database.limits, name)
        for name, text in texts.items()
    ]
    doc_id = trial_id(sides) if asked.id is None else check_id(asked.id)
    try:
        verdict = await try_merge(await _merger(database, asked.policy, doc_id), sides)
    except ScriptFailed as failure:
        failure.details["traceback"] = failure.traceback
        raise
    clashes = [_described(clash) for clash in verdict.clashes]
    return answers.json({"result": msgspec.Raw(verdict.body), "clashes": clashes})


async def _merger(database: Database, policy: msgspec.Raw, doc_id: str) -> Merger:
    """Always a plain `Merger`, so that a trial stays out of the metrics."""
    if bytes(policy) == _NULL:
        await database.follow_designs()
        stored = database.policies.merger(doc_id)
        return Merger(stored.policy, doc_id, database.sandbox, stored.broken)
    sent = await sized(len(policy), parse_flat, policy, database.limits, "policy")
    return Merger(await load_policy(sent.body, database.sandbox), doc_id, database.sandbox)


def _described(clash: Clash) -> Object:
    return clash.describe() | ({} if clash.loser is ABSENT else {"older": clash.loser})
