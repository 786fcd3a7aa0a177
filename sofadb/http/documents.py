"""Reading one document in CouchDB's flat form."""

from aiohttp import web

from sofadb import jsontext
from sofadb.database.document import flat
from sofadb.database.intents import readable
from sofadb.history.graph import main_line
from sofadb.history.revision import generation
from sofadb.http import answers
from sofadb.http.call import Call

REVS_LIMIT = 1000


async def get(call: Call) -> web.Response:
    database = await call.database()
    doc_id, options = call.doc_id, call.options
    past = await database.contents.past(doc_id)
    revision = await readable(past, options.rev())
    if (known := call.request.headers.get("If-None-Match")) and _matches(known, revision.id):
        return web.Response(status=304, headers={"ETag": answers.etag(revision.id)})
    if not options.flag("revs"):
        return answers.encoded(flat(doc_id, revision), rev=revision.id)
    line = await main_line(past, revision, REVS_LIMIT)
    revisions = {"start": generation(revision.id), "ids": [rev.partition("-")[2] for rev in line]}
    extra = jsontext.encode({"_revisions": revisions})
    body = jsontext.splice(flat(doc_id, revision, with_conflicts=False), extra)
    return answers.encoded(body, rev=revision.id)


def _matches(header: str, rev: str) -> bool:
    tags = {tag.strip().removeprefix("W/") for tag in header.split(",")}
    return "*" in tags or answers.etag(rev) in tags
