"""The rest of what CouchDB's replication protocol calls."""

from sofadb.couch import inbound
from sofadb.history.revision import check_rev
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.whole import Answer


async def revs_diff(call: Call) -> Answer:
    database, asked = await call.database(), await call.json(dict[str, list[str]])
    for revs in asked.values():
        for rev in revs:
            check_rev(rev)
    return answers.json(await inbound.revs_diff(database, asked, call.caller))


async def ensure_full_commit(call: Call) -> Answer:
    """Every acknowledged write is on disk already."""
    database = await call.database()
    return answers.json({"ok": True, "instance_start_time": database.instance}, 201)
