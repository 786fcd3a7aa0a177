"""What replicators call: ours, and then CouchDB's."""

import json
from collections.abc import Callable

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.history.revision import check_rev
from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.body.counting import check_documents
from sofadb.http.body.jsonstream import BODY, Keys
from sofadb.http.call import Call
from sofadb.pacing import sized
from sofadb.service import Missing
from sofadb.wire.document import check_id
from sofadb.wire.exchange import MAX_GRAPH, Ask, Depth

_DOCUMENTS = Keys("data", "conflicts")
_GRAPH_VALUES = 100 * MAX_GRAPH
"""The longest history must get through, with the widest version vector on each revision."""
_Revs = dict[str, list[str]]
_NEVER_COMES = "1-unreadable"
"""Stands for a leaf whose id we cannot take, so that a tombstone beside it deletes nothing."""


class _Holdings(msgspec.Struct):
    ids: list[str]


class _Records(msgspec.Struct):
    docs: list[Ask]
    history: Depth = "full"


class _Push(msgspec.Struct):
    records: list[msgspec.Raw]


async def holdings(call: Call) -> Answer:
    asked = await call.json(_Holdings)
    return answers.json({"holdings": await call.database.holdings(asked.ids)})


async def records(call: Call) -> Answer:
    asked = await call.json(_Records)
    return answers.json({"records": await call.database.records(asked.docs, asked.history)})


async def push(call: Call) -> Answer:
    sent = await call.json(_Push, _DOCUMENTS, _GRAPH_VALUES)
    check_documents(len(sent.records), call.server.settings)
    return answers.json({"results": await call.database.push(sent.records)})


async def revs_diff(call: Call) -> Answer:
    return await _compare(call, lambda found: found)


async def missing_revs(call: Call) -> Answer:
    return await _compare(
        call, lambda found: {"missing_revs": {key: row.missing for key, row in found.items()}}
    )


async def _compare(call: Call, shape: Callable[[dict[str, Missing]], object]) -> Answer:
    """What we could never store is missing like the rest. Its sender hears why when it pushes."""
    text = await call.counted_text()
    asked, unfit = await sized(len(text), _read, text)
    found = await call.database.revs_diff(asked)
    if not unfit:
        return answers.json(shape(found))

    def with_unfit() -> bytes:
        for doc_id, revs in unfit.items():
            row = found.setdefault(doc_id, Missing([]))
            row.missing = [rev for rev in row.missing if rev != _NEVER_COMES] + revs
        return json.dumps(shape(found), default=msgspec.to_builtins).encode()

    return answers.encoded(await sized(len(text), with_unfit))


def _read(text: bytes) -> tuple[_Revs, _Revs]:
    """The revisions to look up, and those whose own id or whose document's is not legal."""
    asked: _Revs = {}
    unfit: _Revs = {}
    for doc_id, revs in _parse(text).items():
        try:
            check_id(doc_id).encode()
        except (BadRequest, UnicodeError):
            unfit[doc_id] = revs
            continue
        asked[doc_id] = fit = []
        for rev in revs:
            try:
                fit.append(check_rev(rev))
            except BadRequest:
                fit.append(_NEVER_COMES)
                unfit.setdefault(doc_id, []).append(rev)
    return asked, unfit


def _parse(text: bytes) -> _Revs:
    try:
        return jsontext.parse_as(_Revs, text, BODY)
    except BadRequest as error:
        try:
            # Unlike msgspec, this reads half a surrogate pair, which a PouchDB id may hold.
            return msgspec.convert(json.loads(text.decode()), _Revs)
        except (ValueError, RecursionError):
            raise error from None


async def ensure_full_commit(call: Call) -> Answer:
    """Every acknowledged write is on disk already."""
    return answers.json({"ok": True, "instance_start_time": call.database.instance}, 201)
