from sofadb import jsontext
from sofadb.couch import inbound
from sofadb.database.caller import OWNER, Caller
from sofadb.database.document import Limits, parse_flat
from sofadb.history.write import Edit, Terms

ADMINS_DELETE = """function (doc, old, user) {
  if (doc._deleted && !user.roles.includes("_admin")) throw {forbidden: "admins only"};
}"""


def leaf(*ids, **fields):
    doc = {"_id": "doc", "_revisions": {"start": len(ids), "ids": ids}, **fields}
    return parse_flat(jsontext.encode(doc), Limits())


async def test_a_held_tombstone_is_judged_as_its_senders(server, db):
    database, member = await server.api.service.catalog.get("db"), Caller("member")
    design = jsontext.encode({"validate_doc_update": ADMINS_DELETE})
    await database.write("_design/rules", Edit(None, design), Terms(), OWNER)
    await inbound.accept(database, [leaf("a")], OWNER)
    await inbound.revs_diff(database, {"doc": ["2-b", "2-c"]}, member)
    assert await inbound.accept(database, [leaf("b", "a", _deleted=True)], member) == []

    # The admin's tombstone for the other leaf releases both.
    refused = await inbound.accept(database, [leaf("c", "a", _deleted=True)], OWNER)
    assert [(rev, error.error) for _, rev, error in refused] == [("2-b", "forbidden")]
    assert (await database.contents.past("doc")).top.id == "2-c"
