"""Writing one document."""

from typing import Annotated
from urllib.parse import parse_qs, unquote

import msgspec
from msgspec.structs import replace

from sofadb.couch import ids, inbound
from sofadb.couch.leaves import Leaf
from sofadb.database.database import Database
from sofadb.database.system.users import USERS
from sofadb.database.writing import attachments, patches, requests
from sofadb.database.writing.requests import Intent
from sofadb.errors import BadRequest, SofaError, UnsupportedType
from sofadb.history.revision import check_rev
from sofadb.history.write import Edit, WriteOptions
from sofadb.http import answers
from sofadb.http.body import inline, multipart, refusals
from sofadb.http.body.jsonstream import Keys
from sofadb.http.call import Call
from sofadb.http.routes import local
from sofadb.http.terms import (
    answer_write,
    carrying,
    document_job,
    named_rev,
    new_id,
    read_terms,
)
from sofadb.http.whole import Answer
from sofadb.pacing import sized
from sofadb.wire.document import LOCAL, SentDocument, check_id, check_may_fit, parse_flat

JSON_PATCH = "application/json-patch+json"
MERGE_PATCH = "application/merge-patch+json"
_DATA = Keys("data")


class _Resolve(msgspec.Struct, forbid_unknown_fields=True):
    rev: str
    resolve: Annotated[list[str], msgspec.Meta(min_length=1)]
    data: msgspec.Raw = msgspec.Raw(b"null")


class _Restore(msgspec.Struct, forbid_unknown_fields=True):
    rev: str


async def put(call: Call) -> Answer:
    database, terms = await call.database(), read_terms(call)
    new_edits = call.options.flag("new_edits", True)
    try:
        return await _save(call, database, call.doc_id, await _submitted(call, database), terms)
    except SofaError as error:
        if new_edits or not refusals.is_about_document(error):
            raise
        await call.skip_body()
        raise refusals.for_put(error) from None


async def post(call: Call) -> Answer:
    database, terms = await call.database(), read_terms(call)
    doc = await _submitted(call, database)
    if doc.id and doc.id.startswith(LOCAL):
        return answers.json(await local.save(database, doc.id, doc), 201)
    doc_id = doc.id or new_id(database, terms)
    answer = await _save(call, database, doc_id, doc, terms)
    answer.headers["Location"] = answers.location(call, database.name, doc_id)
    return answer


async def _save(
    call: Call, database: Database, doc_id: str, doc: SentDocument, terms: WriteOptions
) -> Answer:
    rev = named_rev(call, doc.rev)
    if call.options.flag("new_edits", True):
        job = document_job(database, doc_id, doc, rev, terms, call.caller)
        return answer_write(doc_id, await database.run(job))
    if database.name == USERS and not call.caller.is_server_admin:
        raise call.caller.refusal("only a server admin may replicate users")
    doc = replace(doc, id=doc_id, rev=rev)
    rev = Leaf.of(doc).rev
    for _, _, refusal in await inbound.accept(database, [doc], call.caller):
        raise refusal
    return answers.json({"ok": True, "id": doc_id, "rev": rev}, 201, rev)


async def delete(call: Call) -> Answer:
    database, doc_id, rev = await call.database(), call.doc_id, named_rev(call)
    if rev and (loser := ids.entry_named(rev)):
        job = inbound.clear_entry_job(database, doc_id, loser, call.caller)
        return answer_write(doc_id, await database.run(job), 200)
    return await _write(call, database, doc_id, requests.delete(rev), read_terms(call), 200)


async def patch(call: Call) -> Answer:
    database = await call.database()
    kind, limits = call.request.content_type, database.limits
    if kind not in (JSON_PATCH, MERGE_PATCH):
        raise UnsupportedType(f"the Content-Type of a PATCH must be {JSON_PATCH} or {MERGE_PATCH}")
    text = await call.text()
    await sized(len(text), check_may_fit, text, limits, "the patch")
    change = patches.json_patch(text, limits) if kind == JSON_PATCH else patches.merge_patch(text)
    intent = requests.patch(named_rev(call), change, limits)
    return await _write(call, database, call.doc_id, intent, carrying(call))


async def copy(call: Call) -> Answer:
    database = await call.database()
    destination, _, query = call.request.headers.get("Destination", "").partition("?")
    if not destination or destination.startswith(("http://", "https://", LOCAL)):
        raise BadRequest("the Destination header must be the id of an ordinary document")
    try:
        doc_id = check_id(unquote(destination.encode().decode(), errors="strict"))
    except UnicodeError:
        raise BadRequest("the Destination header is not valid UTF-8") from None
    source = await requests.readable(await database.contents.history(call.doc_id), named_rev(call))
    assert source.body is not None
    revs = parse_qs(query).get("rev")
    edit = Edit(check_rev(revs[0]) if revs else None, source.body, source.deleted)
    return await _write(call, database, doc_id, edit, read_terms(call))


async def resolve(call: Call) -> Answer:
    database = await call.database()
    asked = await call.json(_Resolve, _DATA)
    rev = check_rev(asked.rev)
    intent = requests.unchanged(rev)
    if bytes(asked.data) != b"null":
        doc = await sized(len(asked.data), parse_flat, asked.data, database.limits, "data")
        await attachments.upload_inline(database.blobs, doc, database.limits.attachment_bytes)
        intent = requests.on_existing(rev, attachments.put(replace(doc, deleted=False), rev))
    resolves = await sized(len(asked.resolve), lambda: frozenset(map(check_rev, asked.resolve)))
    terms = replace(carrying(call), resolves=resolves)
    return await _write(call, database, call.doc_id, intent, terms)


async def restore(call: Call) -> Answer:
    database = await call.database()
    intent = requests.restore(check_rev((await call.json(_Restore)).rev))
    return await _write(call, database, call.doc_id, intent, carrying(call))


async def _submitted(call: Call, database: Database) -> SentDocument:
    if not call.request.headers.get("Content-Type", "").startswith("multipart/related"):
        return await inline.read_document(call, database)
    doc = await multipart.read_document(call, database)
    if doc.attachments:
        await attachments.upload_inline(database.blobs, doc, database.limits.attachment_bytes)
    return doc


async def _write(
    call: Call,
    database: Database,
    doc_id: str,
    intent: Intent,
    terms: WriteOptions,
    status: int = 201,
) -> Answer:
    return answer_write(doc_id, await database.write(doc_id, intent, terms, call.caller), status)
