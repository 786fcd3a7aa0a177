"""Help with settling conflicts: the sides of a document's clashes, and the rules to add."""

import msgspec

from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.merge.clash import to_pointer


class _Place(msgspec.Struct):
    path: str
    count: int
    example: str
    rule: str | None
    settled: int


async def clashes(call: Call) -> Answer:
    return answers.json(await call.database.comparison(call.doc_id))


async def advice(call: Call) -> Answer:
    found = await call.database.advice()
    paths = [
        _Place(
            to_pointer(path), each.count, each.example, each.rule, each.settled if each.rule else 0
        )
        for path, each in found.places.items()
    ]
    tallies = {"before": found.before, "after": found.after}
    policies = {"policy": found.policy, "advised": found.advised}
    return answers.json(tallies | {"paths": paths, "partial": found.forgot} | policies)
