"""Reading documents by id, in CouchDB's forms, and what they hold beyond their data."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import SofaError
from sofadb.history.revision import check_rev
from sofadb.http import answers
from sofadb.http.answers import Answer, Reply
from sofadb.http.body import multipart
from sofadb.http.call import Call
from sofadb.http.options import bad_option, read_options
from sofadb.jsontext import Object
from sofadb.pacing import breathe
from sofadb.service import ReadOptions, Wanted

HISTORY_PAGE = 100
_PAGE_BYTES = 256 << 10


class _BulkGet(msgspec.Struct):
    docs: list[Wanted]


async def get(call: Call) -> Reply:
    database, doc_id, options = call.database, call.doc_id, call.options
    shows_tree = False
    if not options.query:
        doc = await database.get(doc_id)
    else:
        read = read_options(options)
        # These change while the revision, which is the ETag, stays.
        shows_tree = read.conflicts or read.deleted_conflicts or read.revs_info or read.local_seq
        if "open_revs" in options.query:
            return await _open_revs(call, read)
        if read.attachments and call.accepts("multipart/related"):
            read = replace(read, multipart=True)
        doc = await database.get(doc_id, options.rev(), read, options.flag("latest"))
    if not shows_tree and answers.is_fresh(call.request, doc.rev):
        return answers.not_modified(doc.rev)
    if not doc.attachments:
        return answers.encoded(doc.text, rev=doc.rev)
    if read.multipart:
        return await answers.stream(call, *multipart.related(database, doc))
    return await answers.documents(call, read, answers.once(doc.text))


async def _open_revs(call: Call, read: ReadOptions) -> Reply:
    options, as_parts = call.options, call.accepts("multipart/mixed")
    named = None if options.text("open_revs") == "all" else options.strings("open_revs")
    revs = None if named is None else [check_rev(rev) for rev in named]
    if as_parts:
        read = replace(read, attachments=True, multipart=True)
    found = await call.database.leaves(call.doc_id, revs, read, options.flag("latest"))
    if as_parts:
        return await answers.stream(call, *multipart.mixed(call.database, found))
    rows = (
        [{"missing": each} if isinstance(each, str) else {"ok": Raw(each.text)}]
        async for each in found
    )
    return await answers.documents(call, read, answers.enclosed(b"[", rows, b"]"))


async def bulk_get(call: Call) -> Reply:
    read, latest = read_options(call.options), call.options.flag("latest")
    found = call.database.get_many((await call.json(_BulkGet)).docs, read, latest)

    async def pages() -> AsyncIterator[list[Object]]:
        page, size = [], 0
        async for one, docs in found:
            rows: list[Object]
            if isinstance(docs, SofaError):
                failure = docs.describe(call.is_classic)
                rows = [{"error": {"id": one.id, "rev": one.rev or "undefined", **failure}}]
            else:
                rows = []
                for doc in docs:
                    rows.append({"ok": Raw(doc.text)})
                    size += len(doc.text)
            page.append({"id": one.id, "docs": rows})
            if (size := size + 1000) > _PAGE_BYTES:
                yield page
                page, size = [], 0
                await breathe()
        yield page

    async def chunks() -> AsyncGenerator[bytes, None]:
        async with aclosing(found):
            async for chunk in answers.enclosed(b'{"results":[', pages(), b"]}"):
                yield chunk

    return await answers.documents(call, read, chunks())


async def get_local(call: Call) -> Answer:
    return answers.encoded(await call.database.get_local(call.local_id))


async def record(call: Call) -> Answer:
    return answers.json(await call.database.record(call.doc_id))


async def history(call: Call) -> Reply:
    doc_id, options = call.doc_id, call.options
    limit, with_diff = options.count("limit", HISTORY_PAGE), options.flag("diff")
    bookmark = options.count("bookmark", None)
    if limit == 0:
        raise bad_option("limit", "1 or more", limit)

    async def chunks() -> AsyncGenerator[bytes, None]:
        async with call.database.history(doc_id, limit, bookmark, with_diff) as rows:
            yield b'{"revisions":['
            async for chunk in answers.array(rows.pages):
                yield chunk
            yield b'],"bookmark":%b}\n' % jsontext.encode(rows.bookmark)

    return await answers.gathered(call, chunks())


async def conflicts(call: Call) -> Reply:
    rev, found = await call.database.alternatives(call.doc_id)
    head, rows = b'{"rev":%b,"conflicts":[' % jsontext.encode(rev), ([row] async for row in found)
    return await answers.gathered(call, answers.enclosed(head, rows, b"]}"))
