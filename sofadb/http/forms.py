"""The options that choose a document's form, for every route that returns documents."""

from collections.abc import AsyncGenerator, AsyncIterator

import msgspec
from aiohttp import web

from sofadb.couch.outbound import PLAIN, ReadOptions, render, with_attachment_data
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.layout import Top
from sofadb.history.revision import check_rev
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.options import Options
from sofadb.http.whole import JSON
from sofadb.wire.document import flat


def read_form(options: Options) -> ReadOptions:
    if not (options.query or options.body):
        return PLAIN
    meta, since = options.flag("meta"), options.strings("atts_since")
    form = ReadOptions(
        revs=options.flag("revs"),
        revs_info=options.flag("revs_info", meta),
        conflicts=options.flag("conflicts", meta),
        attachments=options.flag("attachments", since is not None),
        atts_since=[check_rev(rev) for rev in since] if since else (),
    )
    return PLAIN if form == PLAIN else form


async def listed(contents: Contents, doc_id: str, top: Top, form: ReadOptions) -> msgspec.Raw:
    """A top as a row's `doc`."""
    if form is PLAIN:
        return msgspec.Raw(flat(doc_id, top.kept.revision))
    return msgspec.Raw(await render(contents.history_of(doc_id, top), top.kept.revision, form))


async def listed_pages(
    contents: Contents, ids: list[str], form: ReadOptions
) -> AsyncIterator[list[msgspec.Raw | None]]:
    """`listed` for each id, in order, or None where there is no document."""
    if form is PLAIN:
        remaining = iter(ids)
        async for faces in contents.bare_tops(ids):
            pairs = zip(faces, remaining, strict=False)
            yield [msgspec.Raw(flat(doc_id, face)) if face else None for face, doc_id in pairs]
    else:
        async for tops in contents.tops(ids):
            yield [await listed(contents, each, top, form) if top else None for each, top in tops]


async def stream_documents(
    call: Call,
    database: Database,
    form: ReadOptions,
    chunks: AsyncGenerator[bytes, None],
    content_type: str = JSON,
) -> web.StreamResponse:
    if form.attachments:
        chunks = with_attachment_data(database.contents, chunks)
    return await answers.stream(call, chunks, content_type)
