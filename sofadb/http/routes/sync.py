"""The rest of what CouchDB's replication protocol calls."""

import json

import msgspec

from sofadb import jsontext
from sofadb.couch import inbound
from sofadb.errors import BadRequest
from sofadb.history.revision import check_rev
from sofadb.http import answers
from sofadb.http.body.jsonstream import BODY
from sofadb.http.call import Call
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.pacing import sized
from sofadb.wire.document import check_id

_Revs = dict[str, list[str]]
_NEVER_COMES = "1-unreadable"
"""Stands for a leaf whose id we cannot take, so that a tombstone beside it deletes nothing."""


async def revs_diff(call: Call) -> Answer:
    """What we could never store is missing like the rest. Its sender hears why when it pushes."""
    database, text = await call.database(), await call.counted_text()
    asked, unfit = await sized(len(text), _read, text)
    answer = await inbound.revs_diff(database, asked, call.caller)
    if not unfit:
        return answers.json(answer)
    return answers.encoded(await sized(len(text), _with_unfit, answer, unfit))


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


def _with_unfit(answer: Object, unfit: _Revs) -> bytes:
    for doc_id, revs in unfit.items():
        row = answer.setdefault(doc_id, {"missing": []})
        row["missing"] = [rev for rev in row["missing"] if rev != _NEVER_COMES] + revs
    return json.dumps(answer).encode()


async def ensure_full_commit(call: Call) -> Answer:
    """Every acknowledged write is on disk already."""
    database = await call.database()
    return answers.json({"ok": True, "instance_start_time": database.instance}, 201)
