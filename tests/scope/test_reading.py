"""What a member reads of a database that shares single documents."""

import asyncio
import json

from tests.access.people import basic, bearer
from tests.http.client import eventually, ids_of
from tests.http.couch import digest_of, inline, raw
from tests.query.asking import idle
from tests.scope.team import POLICY, feed

VIEW = {"map": "function (doc) { emit(doc.n, {_id: doc.link}); }", "reduce": "_count"}


async def test_a_member_has_what_names_them_their_role_or_everyone(team):
    await team.set_roles("bob", "staff")
    for doc_id, fields in {
        "own": {"owner": "bob"},
        "role": {"readers": ["role:staff"]},
        "all": {"readers": "*", "editors": ["bob", "role:staff"]},
        "anns": {"owner": "ann"},
        "nobodys": {},
    }.items():
        await team.root.write(doc_id, fields)
    assert (await feed(team.bob))[0] == ["own", "role", "all"]
    listing = await team.bob.get("_all_docs", descending=True, startkey='"p"')
    assert (ids_of(listing["rows"]), listing["offset"]) == (["own", "all", POLICY], 1)
    assert (await team.bob.get())["doc_count"] == listing["total_rows"] == 4
    assert (await team.bob.get("anns")).body == (await team.bob.get("never")).body
    assert (await feed(team.root))[0] == ["own", "role", "all", "anns", "nobodys"]


async def test_a_login_is_no_role_by_its_name(team):
    await team.root.write("doc", {"owner": "role:staff"})
    sly = bearer(team.server, {"sub": "role:staff", "_couchdb.roles": ["member"], "exp": 2**40})
    assert (await sly.database("db").get("doc")).status == 404


async def test_a_reader_gets_the_top_alone(team):
    names = {"owner": "ann", "readers": "bob"}
    first, *_ = await team.ann.fork("doc", names, names | {"x": "lost"}, names | {"x": "won"})
    assert (await team.bob.get("doc", conflicts=True)).body.keys() == {"_id", "_rev", "x", *names}
    assert (await team.bob.get("doc", revs=True))["_revisions"]["ids"][-1] == first[2:]
    assert (await team.bob.get("doc", rev=first)).status == 404
    for path in ("_history", "_record", "_conflicts"):
        assert (await team.bob.get(f"doc/{path}")).status == 403
        assert (await team.cat.get(f"doc/{path}")).status == 404
    assert "lost" not in json.dumps(
        (await team.bob.post("_records", {"docs": [{"id": "doc"}]})).body
    )
    assert [len((await each.get("_conflicts"))["rows"]) for each in (team.ann, team.bob)] == [1, 0]


async def test_unsharing_leaves_a_marker_on_the_last_revision_seen(team):
    seen = await team.ann.write("doc", {"owner": "ann", "readers": ["bob"]})
    _, since = await feed(team.bob)
    await team.ann.edit("doc", readers=[])
    [row] = (await team.bob.get("_changes", since=since))["results"]
    marker = f"2-{seen[2:]}50fadead"
    assert (row["changes"], row["deleted"]) == ([{"rev": marker}], True)
    assert (await team.bob.get("doc", rev=marker, revs=True))["_revisions"]["ids"][1:] == [seen[2:]]
    assert (await team.bob.get("doc"))["reason"] == "missing"
    later = await team.ann.edit("doc", secret=1)
    assert (await feed(team.bob, row["seq"]))[0] == []
    assert (await team.bob.post("_revs_diff", {"doc": [seen, later]}))["doc"]["missing"] == [later]
    await team.ann.edit("doc", readers="bob")
    assert (await feed(team.bob, row["seq"]))[0] == ["doc"]


async def test_losing_one_name_of_two_is_no_unsharing(team):
    await team.ann.write("doc", {"owner": "ann", "readers": ["bob", "*"]})
    await team.ann.edit("doc", readers="*")
    await team.ann.edit("doc", n=1)
    assert (await feed(team.bob))[0] == ["doc"]


async def test_a_new_role_brings_its_older_documents_page_by_page(team):
    for n in range(6):
        await team.root.write(f"d{n}", {"readers": "role:staff" if n % 2 else "bob"})
    found, since = await feed(team.bob)
    assert found == ["d0", "d2", "d4"]
    await team.set_roles("bob", "staff")
    await team.root.write("d6", {"readers": "bob"})
    for expected in (["d1", "d3"], ["d5", "d6"], []):
        found, since = await feed(team.bob, since, limit=2)
        assert found == expected


async def test_a_live_feed_follows_new_roles_and_ignores_others_writes(team):
    await team.root.write("old", {"readers": "role:staff"})
    async with team.bob.open("GET", "_changes", feed="continuous", since="now") as response:
        await team.ann.write("anns", {"owner": "ann"})
        await team.ann.write("shared", {"owner": "ann", "readers": "bob"})
        async with asyncio.timeout(20):
            assert json.loads(await response.content.readline())["id"] == "shared"
            await team.set_roles("bob", "staff")
            assert json.loads(await response.content.readline())["id"] == "old"


async def test_queries_hold_only_a_members_rows_however_many_are_hidden(team):
    docs = [{"_id": f"d{n:04}", "n": n, "owner": "ann"} for n in range(1500)]
    for n in (3, 700, 1499):
        docs[n] |= {"readers": "bob", "link": "d0001"}
    await team.root.post("_bulk_docs", {"docs": docs})
    await team.root.write("_design/d", {"views": {"v": VIEW}})
    await team.root.post("_index", {"index": {"fields": ["n"]}})
    path = "_design/d/_view/v"
    await team.root.get(path)
    await eventually(lambda: idle(basic(team.server, "root")))
    # What is kept in memory for one of them must not serve the other.
    for person, count in 2 * [(team.root, 1500), (team.bob, 3)]:
        assert (await person.get(path))["rows"] == [{"key": None, "value": count}]
    rows = await team.bob.get(path, reduce=False, include_docs=True, descending=True, startkey=800)
    assert (rows["total_rows"], rows["offset"]) == (3, 1)
    assert [(row["key"], row["doc"]) for row in rows["rows"]] == [(700, None), (3, None)]
    for selector in ({"n": {"$gt": 0}}, {"owner": "ann"}):
        found = await team.bob.post("_find", {"selector": selector, "execution_stats": True})
        assert [doc["n"] for doc in found["docs"]] == [3, 700, 1499]
        assert found["execution_stats"]["total_docs_examined"] == 3


async def test_an_index_that_is_behind_shows_nothing_from_before_the_sharing(team):
    await team.root.write("_design/d", {"views": {"v": VIEW}, "autoupdate": False})
    await team.ann.write("doc", {"owner": "ann", "n": "secret"})
    await team.ann.get("_design/d/_view/v")
    await team.ann.edit("doc", n="plain", readers="bob")
    assert (await team.bob.get("_design/d/_view/v", reduce=False, update=False))["rows"] == []


async def test_an_attachment_is_known_by_its_digest_only_to_who_has_it(team):
    await team.ann.write("doc", {"owner": "ann", **inline({"old": b"old"})})
    await team.ann.write(
        "doc",
        {"owner": "ann", "readers": "bob", **inline({"f": b"new"})},
        await team.ann.top("doc"),
    )
    for member, content, has in [
        (team.ann, b"old", True),
        (team.bob, b"old", False),
        (team.bob, b"new", True),
        (team.cat, b"new", False),
    ]:
        digest = digest_of(content)
        assert (await raw(member, "_blob", digest=digest)).status == (200 if has else 404)
        name = "ann" if member is team.ann else "bob" if member is team.bob else "cat"
        doc = {"owner": name, "_attachments": {"f": {"stub": True, "digest": digest}}}
        assert (await member.post("", doc)).status == (201 if has else 412)
    await team.cat.write("cats", {"owner": "cat", **inline({"f": b"new"})})


async def test_each_member_has_local_documents_of_their_own(team):
    for each in (team.root, team.ann):
        await each.put("_local/mark", {"by": each.headers["Authorization"]})
    assert (await team.ann.get("_local/mark"))["by"] == team.ann.headers["Authorization"]
    assert (await team.bob.get("_local/mark")).status == 404
    listed = [ids_of((await each.get("_local_docs"))["rows"]) for each in (team.ann, team.bob)]
    assert listed == [["_local/mark"], []]
