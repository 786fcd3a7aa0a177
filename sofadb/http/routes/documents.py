"""Reading documents by id, in CouchDB's forms."""

from collections.abc import AsyncGenerator, AsyncIterator

import msgspec
from aiohttp import web
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.couch.outbound import (
    PLAIN,
    ReadOptions,
    find,
    open_revisions,
    render,
    wanted_attachments,
)
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.history import StoredHistory
from sofadb.errors import SofaError
from sofadb.history.revision import Revision, check_rev
from sofadb.http import answers
from sofadb.http.body import multipart
from sofadb.http.call import Call
from sofadb.http.forms import read_form, stream_documents
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.pacing import breathe
from sofadb.wire.document import flat

_PAGE_BYTES = 256 << 10


async def get(call: Call) -> Answer | web.StreamResponse:
    database = await call.database()
    doc_id, options = call.doc_id, call.options
    if (
        not options.query
        and (face := await database.contents.bare_top(doc_id))
        and not face.deleted
    ):
        if answers.is_fresh(call.request, face.id):
            return answers.not_modified(face.id)
        return answers.encoded(flat(doc_id, face), rev=face.id)
    history, form = await database.contents.history(doc_id), read_form(options)
    if "open_revs" in options.query:
        return await _open_revs(call, database, history, form)
    revision = await find(history, options.rev(), options.flag("latest"))
    if answers.is_fresh(call.request, revision.id):
        return answers.not_modified(revision.id)
    if form is PLAIN:
        return answers.encoded(flat(doc_id, revision), rev=revision.id)
    if not await wanted_attachments(history, revision, form):
        return answers.encoded(await render(history, revision, form), rev=revision.id)
    if call.accepts("multipart/related"):
        kind, chunks = await multipart.related(database.contents, history, revision, form)
        return await answers.stream(call, chunks, kind)
    chunks = answers.once(await render(history, revision, form))
    return await stream_documents(call, database, form, chunks)


async def _open_revs(
    call: Call, database: Database, history: StoredHistory, form: ReadOptions
) -> web.StreamResponse:
    options = call.options
    named = None if options.text("open_revs") == "all" else options.strings("open_revs")
    revs = None if named is None else [check_rev(rev) for rev in named]
    found = open_revisions(history, revs, options.flag("latest"))
    if call.accepts("multipart/mixed"):
        kind, chunks = multipart.mixed(database.contents, history, found, form)
        return await answers.stream(call, chunks, kind)

    async def row(each: Revision | str) -> Object:
        if isinstance(each, str):
            return {"missing": each}
        return {"ok": msgspec.Raw(await render(history, each, form))}

    rows = ([await row(each)] async for each in found)
    return await stream_documents(call, database, form, answers.enclosed(b"[", rows, b"]"))


class _Wanted(msgspec.Struct):
    id: str
    rev: str | None = None
    atts_since: list[str] = []


class _BulkGet(msgspec.Struct):
    docs: list[_Wanted]


async def bulk_get(call: Call) -> web.StreamResponse:
    database, options = await call.database(), call.options
    form, latest = read_form(options), options.flag("latest")
    wanted = (await call.json(_BulkGet)).docs

    async def result(contents: Contents, one: _Wanted) -> bytes:
        try:
            history = await contents.history(one.id)
            top = history.top.id if history.top else None
            rev = check_rev(one.rev) if one.rev else top
            own = replace(form, atts_since=one.atts_since) if one.atts_since else form
            doc = b'{"ok":%b}' % await render(history, await find(history, rev, latest), own)
        except SofaError as error:
            if error.status >= 500:
                raise
            failure = {"id": one.id, "rev": one.rev or "undefined", **error.describe()}
            doc = jsontext.encode({"error": failure})
        return b'{"id":%b,"docs":[%b]}' % (jsontext.encode(one.id), doc)

    async def pages(contents: Contents) -> AsyncIterator[list[msgspec.Raw]]:
        page, size = [], 0
        for one in wanted:
            page.append(msgspec.Raw(await result(contents, one)))
            if (size := size + len(page[-1]) + 1000) > _PAGE_BYTES:
                yield page
                page, size = [], 0
                await breathe()
        yield page

    async def chunks() -> AsyncGenerator[bytes, None]:
        async with database.snapshot() as contents:
            async for chunk in answers.enclosed(b'{"results":[', pages(contents), b"]}"):
                yield chunk

    return await stream_documents(call, database, form, chunks())
