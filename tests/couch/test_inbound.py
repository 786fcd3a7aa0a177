from sofadb import jsontext
from sofadb.couch import expecting, inbound
from sofadb.database.caller import OWNER, Caller
from sofadb.history.write import Edit
from sofadb.wire.document import Limits, parse_flat
from tests.edits import write
from tests.http.couch import push

ADMINS_DELETE = """function (doc, old, user) {
  if (doc._deleted && !user.roles.includes("_admin")) throw {forbidden: "admins only"};
}"""


def leaf(*ids, **fields):
    doc = {"_id": "doc", "_revisions": {"start": len(ids), "ids": ids}, **fields}
    return parse_flat(jsontext.encode(doc), Limits())


async def test_a_held_tombstone_is_judged_as_its_senders(server, db):
    database, member = await server.catalog.get("db"), Caller("member")
    design = jsontext.encode({"validate_doc_update": ADMINS_DELETE})
    await write(database, "_design/rules", Edit(None, design))
    await inbound.accept(database, [leaf("a")], OWNER)
    await expecting.revs_diff(database, database.contents, {"doc": ["2-b", "2-c"]}, member)
    assert await inbound.accept(database, [leaf("b", "a", _deleted=True)], member) == []

    # The admin's tombstone for the other leaf releases both.
    refused = await inbound.accept(database, [leaf("c", "a", _deleted=True)], OWNER)
    assert [(each.rev, each.error.error) for each in refused] == [("2-b", "forbidden")]
    assert (await database.contents.history("doc")).top.id == "2-c"


async def test_stubs_count_toward_the_size_of_a_pushed_leaf(start_server):
    db = await (await start_server(max_document_bytes=1000)).create_database("db")
    doc = {"_id": "doc", "_rev": "1-a", "text": "x" * 950, "_attachments": {"a": {"data": "eA=="}}}
    answer = await db.post("_bulk_docs", {"docs": [doc], "new_edits": False})
    assert [each["cause"] for each in answer.body] == ["document_too_large"]
    assert not await db.has("doc")


async def test_a_tombstone_awaits_the_successor_of_a_leaf_that_was_edited_meanwhile(server, db):
    database = await server.catalog.get("db")
    await inbound.accept(database, [leaf("a")], OWNER)
    await expecting.revs_diff(database, database.contents, {"doc": ["2-b", "2-c"]}, OWNER)
    await inbound.accept(database, [leaf("b", "a", _deleted=True)], OWNER)
    assert await db.has("doc")
    await inbound.accept(database, [leaf("d", "c", "a", _deleted=True)], OWNER)
    assert not await db.has("doc")


async def test_a_line_whose_ids_start_with_zeros_holds_no_join(db):
    links = [{"start": n, "ids": [f"{k:032x}" for k in (n, n - 1) if k]} for n in range(1, 7)]

    await push(db, *({"_id": "doc", "_revisions": link, "n": link["start"]} for link in links))

    assert await db.data("doc") == {"n": 6}
    assert await db.entries("doc") == []
    assert [len(row["parents"]) for row in await db.history("doc")] == [1, 1, 1, 1, 1, 0]
