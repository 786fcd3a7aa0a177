"""Local documents: no history, no feed, no replication. Replicators keep checkpoints in them."""

from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.database import Database
from sofadb.database.layout import Local
from sofadb.errors import BadRequest, NotFound
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.options import is_count
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.pacing import sized
from sofadb.wire.document import LOCAL, SentDocument, check_id, parse_flat


async def get(call: Call) -> Answer:
    doc_id = _id(call)
    local = await _existing(await call.database(), doc_id)
    head = jsontext.encode({"_id": doc_id, "_rev": f"0-{local.version}"})
    return answers.encoded(jsontext.splice(head, local.body))


async def put(call: Call) -> Answer:
    database = await call.database()
    text = await call.text()
    doc = await sized(len(text), parse_flat, text, database.limits)
    doc = replace(doc, rev=doc.rev or call.options.text("rev"))
    return answers.json(await save(database, _id(call), doc), 201)


async def delete(call: Call) -> Answer:
    database, doc_id = await call.database(), _id(call)
    await _existing(database, doc_id)
    return answers.json(await save(database, doc_id, SentDocument(doc_id, None, True, b"{}")))


async def save(database: Database, doc_id: str, doc: SentDocument) -> Object:
    _check_no_attachments(doc)
    version = 0 if doc.deleted else _named_version(doc) + 1
    await database.put_local(doc_id, None if doc.deleted else Local(version, doc.body))
    return {"ok": True, "id": doc_id, "rev": f"0-{version}"}


def check(doc: SentDocument) -> None:
    """Raise now what `save` would."""
    _check_no_attachments(doc)
    _named_version(doc)


def _check_no_attachments(doc: SentDocument) -> None:
    if doc.attachments:
        raise BadRequest("a local document cannot have attachments")


def _named_version(doc: SentDocument) -> int:
    if doc.rev is None:
        return 0
    if not (doc.rev.startswith("0-") and is_count(doc.rev[2:])):
        raise BadRequest(f"invalid rev {doc.rev!r:.80}: that of a local document looks like 0-1")
    return int(doc.rev[2:])


def _id(call: Call) -> str:
    return check_id(LOCAL + call.parts["id"])


async def _existing(database: Database, doc_id: str) -> Local:
    local = await database.contents.local(doc_id)
    if local is None:
        raise NotFound("missing")
    return local
