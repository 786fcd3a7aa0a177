"""Trying a merge, and a policy, without writing anything."""

import msgspec

from sofadb.database.database import Database
from sofadb.database.document import check_id, parse_flat
from sofadb.database.policies import load_policy
from sofadb.database.trial import parse_side, trial_id, try_merge
from sofadb.errors import ScriptFailed
from sofadb.history.referee import Referee
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.jsonstream import Keys
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.merge.clash import Clash
from sofadb.merge.values import ABSENT
from sofadb.pacing import sized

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
        verdict = await try_merge(await _referee(database, asked.policy, doc_id), sides)
    except ScriptFailed as failure:
        failure.details["traceback"] = failure.traceback
        raise
    clashes = [_described(clash) for clash in verdict.clashes]
    return answers.json({"result": msgspec.Raw(verdict.body), "clashes": clashes})


async def _referee(database: Database, policy: msgspec.Raw, doc_id: str) -> Referee:
    """Always a plain `Referee`, so that a trial stays out of the metrics."""
    if bytes(policy) == _NULL:
        await database.follow_designs()
        stored = database.policies.referee(doc_id)
        return Referee(stored.policy, doc_id, database.sandbox, stored.broken)
    sent = await sized(len(policy), parse_flat, policy, database.limits, "policy")
    return Referee(await load_policy(sent.body, database.sandbox), doc_id, database.sandbox)


def _described(clash: Clash) -> Object:
    return clash.describe() | ({} if clash.loser is ABSENT else {"older": clash.loser})
