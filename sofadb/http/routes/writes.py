"""Writing documents. A handler parses the request, and the door admits, decides and commits it."""

import re
from collections.abc import Awaitable
from contextlib import aclosing
from typing import Annotated
from urllib.parse import parse_qs, unquote

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import BadRequest, SofaError, UnsupportedType
from sofadb.history.revision import check_rev
from sofadb.http import answers
from sofadb.http.answers import Answer, Reply
from sofadb.http.body import inline, multipart, refusals
from sofadb.http.body.batch import Batch
from sofadb.http.body.jsonstream import Keys
from sofadb.http.call import Call
from sofadb.merge.clash import POINTER_PATTERN, Path, to_path
from sofadb.pacing import sized
from sofadb.service import Delete, Patch, Put, Resolve, Restore, Written
from sofadb.wire.document import LOCAL, Refusal, SentDocument, check_id, check_may_fit, parse_flat

JSON_PATCH = "application/json-patch+json"
MERGE_PATCH = "application/merge-patch+json"
_DATA = Keys("data")


class _Resolve(msgspec.Struct, forbid_unknown_fields=True):
    rev: str
    resolve: Annotated[list[str], msgspec.Meta(min_length=1)]
    data: msgspec.Raw = msgspec.Raw(b"null")
    paths: Annotated[list[str], msgspec.Meta(min_length=1)] | None = None


class _Restore(msgspec.Struct, forbid_unknown_fields=True):
    rev: str


async def put(call: Call) -> Answer:
    options, new_edits = call.write_options(), call.options.flag("new_edits", True)
    try:
        doc_id, doc = call.doc_id, await _read_document(call)
        if not new_edits:
            return await _push_one(call, doc_id, doc)
        written = await call.database.write(Put(doc_id, options, call.named_rev(doc.rev), doc))
        return _answer(call, written, doc)
    except SofaError as error:
        if new_edits or not refusals.is_about_document(error):
            raise
        await call.skip_body()
        raise (error if _is_malformed(call, error) else refusals.for_put(error)) from None


def _is_malformed(call: Call, error: SofaError) -> bool:
    """A classic database refuses the whole of a push for what CouchDB would."""
    return call.database.is_classic and error.status == 400 and error.couchdb is not None


async def post(call: Call) -> Answer:
    options, doc = call.write_options(), await _read_document(call)
    if doc.id and doc.id.startswith(LOCAL):
        return answers.written(call, await call.database.put_local(doc.id, doc))
    doc_id = doc.id or call.database.new_id(options)
    if call.options.flag("new_edits", True):
        request = Put(doc_id, options, call.named_rev(doc.rev), doc)
        answer = _answer(call, await call.database.write(request), doc)
    else:
        answer = await _push_one(call, doc_id, doc)
    answer.headers["Location"] = answers.location(call, doc_id)
    return answer


def _answer(call: Call, written: Written, doc: SentDocument) -> Answer:
    if not call.database.is_classic:
        return answers.written(call, written)
    if call.options.text("batch") == "ok":
        # It is on disk all the same.
        return answers.json({"ok": True, "id": written.id}, 202)
    return answers.written(call, written, 200 if doc.deleted else 201)


def _read_document(call: Call) -> Awaitable[SentDocument]:
    """With its attachments stored, and stubs in their place."""
    if call.request.headers.get("Content-Type", "").startswith("multipart/related"):
        return multipart.read_document(call)
    return inline.read_document(call)


async def _push_one(call: Call, doc_id: str, doc: SentDocument) -> Answer:
    rev = call.named_rev(doc.rev)
    for refusal in await call.database.push_leaves([replace(doc, id=doc_id, rev=rev)]):
        raise refusal.error
    if rev is None:
        line = jsontext.decode(doc.revisions or b"")
        rev = f"{line['start']}-{line['ids'][0]}"
    return answers.json({"ok": True, "id": doc_id, "rev": rev}, 201, rev)


async def bulk_docs(call: Call) -> Reply:
    """All the documents are checked first. Then each has its own fate."""
    options = call.write_options()
    async with aclosing(Batch(call)) as batch:
        await batch.read()
        if not batch.new_edits:
            return await _push(call, batch)
        docs = [doc async for page in batch.pages() for doc in page]
    pages, classic = call.database.put_many(docs, options), call.database.is_classic
    with_docs = call.wants_documents
    rows = ([answers.row_of(each, classic, with_docs) for each in page] async for page in pages)
    return await answers.gathered(call, answers.enclosed(b"[", rows, b"]"), 201)


async def _push(call: Call, batch: Batch) -> Answer:
    """Only refusals are reported."""
    refused: list[Refusal] = []

    def note(refusals: list[Refusal]) -> None:
        for each in refusals:
            if _is_malformed(call, each.error):
                raise each.error
        refused.extend(refusals)

    note(batch.refused)
    async for page in batch.pages():
        leaves = [doc for doc in page if not (doc.id or "").startswith(LOCAL)]
        note(await call.database.push_leaves(leaves, batch.refused))
        for doc in page:
            if doc.id and doc.id.startswith(LOCAL):
                await call.database.put_local(doc.id, doc)
    return answers.encoded(await sized(100 * len(refused), refusals.rows, refused), 201)


async def delete(call: Call) -> Answer:
    doc_id, rev = call.doc_id, call.named_rev()
    return answers.written(
        call, await call.database.write(Delete(doc_id, call.write_options(), rev)), 200
    )


async def patch(call: Call) -> Answer:
    if (kind := call.request.content_type) not in (JSON_PATCH, MERGE_PATCH):
        raise UnsupportedType(f"the Content-Type of a PATCH must be {JSON_PATCH} or {MERGE_PATCH}")
    text = await call.text()
    await sized(len(text), check_may_fit, text, call.database.limits, "the patch")
    request = Patch(call.doc_id, call.write_options(), call.named_rev(), text, kind == MERGE_PATCH)
    return answers.written(call, await call.database.write(request))


async def copy(call: Call) -> Answer:
    destination, _, query = call.request.headers.get("Destination", "").partition("?")
    if not destination or destination.startswith(("http://", "https://", LOCAL)):
        raise BadRequest("the Destination header must be the id of an ordinary document")
    try:
        doc_id = check_id(unquote(destination.encode().decode(), errors="strict"))
    except UnicodeError:
        raise BadRequest("the Destination header is not valid UTF-8") from None
    source, revs = (call.doc_id, call.named_rev()), parse_qs(query).get("rev")
    rev = check_rev(revs[0]) if revs else None
    return answers.written(
        call, await call.database.copy(*source, doc_id, rev, call.write_options())
    )


async def resolve(call: Call) -> Answer:
    asked, doc = await call.json(_Resolve, _DATA), None
    rev = check_rev(asked.rev)
    if bytes(asked.data) != b"null":
        doc = await sized(len(asked.data), parse_flat, asked.data, call.database.limits, "data")
        await call.database.upload_inline(doc)
    resolves = await sized(len(asked.resolve), lambda: frozenset(map(check_rev, asked.resolve)))
    paths = await sized(call.body_bytes, _paths, asked.paths) if asked.paths else None
    options = replace(call.write_options(), resolves=resolves, paths=paths)
    return answers.written(call, await call.database.write(Resolve(call.doc_id, options, rev, doc)))


def _paths(pointers: list[str]) -> frozenset[Path]:
    for pointer in pointers:
        if not re.match(POINTER_PATTERN, pointer):
            raise BadRequest(f"paths: {pointer!r:.80} is not a JSON Pointer, such as /title")
    return frozenset(map(to_path, pointers))


async def restore(call: Call) -> Answer:
    rev = check_rev((await call.json(_Restore)).rev)
    return answers.written(
        call, await call.database.write(Restore(call.doc_id, call.write_options(), rev))
    )


async def put_local(call: Call) -> Answer:
    text = await call.text()
    doc = await sized(len(text), parse_flat, text, call.database.limits)
    doc = replace(doc, rev=doc.rev or call.options.text("rev"))
    return answers.written(call, await call.database.put_local(call.local_id, doc))


async def local_attachment(call: Call) -> Answer:
    reason = "a local document cannot have attachments"
    raise BadRequest(reason, couchdb="_local documents do not accept attachments.")


async def delete_local(call: Call) -> Answer:
    await call.database.get_local(doc_id := call.local_id)
    gone = SentDocument(doc_id, None, True, b"{}")
    return answers.written(call, await call.database.put_local(doc_id, gone), 200)
