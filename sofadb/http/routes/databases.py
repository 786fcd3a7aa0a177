"""The server itself, and whole databases."""

import os

from sofadb.database.layout import FORMAT, FORMAT_KEY
from sofadb.errors import BadRequest
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.whole import Answer
from sofadb.service.exchange import ENTRY_DIGESTS
from sofadb.version import VERSION

DIALECT = "3.5.0"
"""The CouchDB release whose API this is. Clients choose features by it."""
MAX_UUIDS = 1000


async def welcome(call: Call) -> Answer:
    return answers.json(
        {
            "couchdb": "Welcome",
            "version": DIALECT,
            "vendor": {"name": "SofaDB", "version": VERSION},
            "uuid": call.service.catalog.uuid,
            "node": call.service.settings.node_name,
            "features": ["merge", ENTRY_DIGESTS],
        }
    )


async def up(call: Call) -> Answer:
    """A load balancer asks this, so it fails when the store does."""
    await call.service.catalog.store.get(FORMAT_KEY)
    return answers.json({"status": "ok"})


async def uuids(call: Call) -> Answer:
    count = call.options.count("count", 1)
    if count > MAX_UUIDS:
        raise BadRequest(f"count may be {MAX_UUIDS} at most")
    answer = answers.json({"uuids": [os.urandom(16).hex() for _ in range(count)]})
    answer.headers["Cache-Control"] = "no-store"
    return answer


async def info(call: Call) -> Answer:
    database = await call.database()
    state = await database.contents.state()
    await database.follow_designs()
    return answers.json(
        {
            "db_name": database.name,
            "doc_count": state.live,
            "doc_del_count": state.deleted,
            "doc_conflict_count": state.conflicted,
            "update_seq": state.seq,
            "purge_seq": state.purges,
            "sizes": {"external": state.live_bytes},
            "instance_start_time": database.instance,
            "disk_format_version": FORMAT,
            "compact_running": database in call.service.compactor.running,
            "props": {},
            "policy_error": database.policies.problem,
        }
    )


async def create(call: Call) -> Answer:
    if call.options.flag("partitioned"):
        raise BadRequest("SofaDB has no partitioned databases")
    await call.service.catalog.create(call.parts["db"])
    return answers.json({"ok": True}, 201)


async def delete(call: Call) -> Answer:
    if "rev" in call.request.query:
        raise BadRequest("a database has no rev: to delete a document, put its id in the path")
    await call.service.catalog.delete(call.parts["db"])
    return answers.json({"ok": True})
