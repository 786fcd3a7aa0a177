"""The steps that tests of queries share. Each one fails the test unless it succeeds."""

from sofadb.database import layout
from sofadb.storage.contract import pages, prefix_range

VIEW = "_design/d/_view/v"


async def find(db, selector, **options):
    answer = await db.post("_find", {"selector": selector, **options})
    assert answer.status == 200, answer
    return answer.body


async def found(db, selector, **options):
    return [doc["_id"] for doc in (await find(db, selector, **options))["docs"]]


async def add_index(db, name, *fields, **more):
    index = {"fields": fields, **more}
    answer = await db.post("_index", {"index": index, "ddoc": name, "name": name})
    assert answer["result"] == "created", answer


async def add_view(db, body, reduce=None):
    view = {"map": f"function (doc) {{ {body} }}"} | ({"reduce": reduce} if reduce else {})
    return await db.write("_design/d", {"views": {"v": view}})


async def rows(db, path=VIEW, **options):
    answer = await db.post(path, options)
    assert answer.status == 200, answer
    return answer["rows"]


async def purge(db, doc_id):
    answer = await db.post("_purge", {doc_id: [(await db.tops())[doc_id]]})
    assert answer["purged"][doc_id], answer


async def stored(server, family):
    """The rows of one family of keys in the database `db`."""
    database = await server.catalog.get("db")
    span = prefix_range(getattr(database.keys, family))
    return {key: value async for page in pages(database.store, *span) for key, value in page}


async def row_counts(server):
    states = (await stored(server, "indexes")).values()
    return [layout.unpack_index_state(state).rows for state in states]


async def idle(server):
    return (await server.get("_active_tasks")).body == []
