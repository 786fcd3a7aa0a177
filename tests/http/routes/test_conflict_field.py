"""The policy's `conflict_field`: entries in an ordinary field, which is never stored."""

import pytest

from tests.http.client import ids_of
from tests.http.couch import inline, leaf, push, raw
from tests.policies import POLICY

ON = {"conflict_field": "clashes"}
MALFORMED = [None, "text", {}, [1], [["2-a"]], [[2, []]]]


async def set_policy(db, policy):
    await db.write(POLICY, policy, (await db.get(POLICY)).body.get("_rev"))


async def two_clashes(db, **more) -> dict:
    await db.fork("a", {"t": "0"}, {"t": "A"}, {"t": "B"}, {"t": "C"})
    await set_policy(db, ON | more)
    return (await db.get("a")).body


def child(doc: dict, **fields) -> dict:
    """What a device pushes after it has edited `doc`."""
    number, name = doc["_rev"].split("-")
    revisions = {"start": int(number) + 1, "ids": ["device", name]}
    return {"_id": doc["_id"], "_revisions": revisions, **fields}


async def stored(db) -> tuple[dict, list]:
    record = await db.record("a")
    return record["data"], record["conflicts"]


async def test_every_read_shows_the_field(db):
    doc = await two_clashes(db)
    entries, rev = await db.entries("a"), doc["_rev"]
    functions = {
        "views": {"v": {"map": "function (doc) { emit(doc.clashes.length) }"}},
        "filters": {"f": "function (doc) { return doc.clashes }"},
    }
    await db.write("_design/app", functions)
    selector, asked = {"selector": {"clashes": {"$size": 2}}}, {"docs": [{"id": "a"}]}
    feeds = [
        await db.get("_changes", include_docs=True, filter="app/f"),
        await db.get("_changes", include_docs=True, filter="_view", view="app/v", conflicts=True),
        await db.post("_changes", selector, include_docs=True, filter="_selector"),
    ]
    docs = [
        doc,
        (await db.get("a", revs=True, rev=rev)).body,
        (await db.get("a", open_revs=[rev], revs=True, headers={"Accept": "application/json"}))[0][
            "ok"
        ],
        (await db.post("_bulk_get", asked, revs=True))["results"][0]["docs"][0]["ok"],
        (await db.get("_all_docs", key='"a"', include_docs=True))["rows"][0]["doc"],
        (await db.get("_conflicts", include_docs=True))["rows"][0]["doc"],
        (await db.get("_design/app/_view/v", key=2, include_docs=True))["rows"][0]["doc"],
        (await db.post("_find", selector))["docs"][0],
        *(feed["results"][0]["doc"] for feed in feeds),
        (await db.put("a", {}))["doc"],
    ]
    await db.edit("a", n=1)
    docs.append((await db.put("a", doc | {"m": 1}))["doc"])
    docs.append((await db.post("_bulk_docs", {"docs": [doc | {"k": 1}]}))[0]["doc"])
    for each in docs:
        assert (each["clashes"], "_conflict_diffs" in each) == (entries, False)
    assert (await db.get())["conflict_field"] == "clashes"


async def test_the_first_read_after_a_restart_shows_it(start_server, tmp_path):
    server = await start_server(data=str(tmp_path / "kept"))
    doc = await two_clashes(await server.create_database("db"))
    await server.stop()
    server = await start_server(data=str(tmp_path / "kept"))
    assert (await server.get("db/a")).body == doc


@pytest.mark.parametrize("way", ["put", "bulk", "patch", "push"])
@pytest.mark.parametrize("keeps", [None, 0, 1, 2])
async def test_a_write_clears_what_its_field_lacks(db, way, keeps):
    doc = await two_clashes(db, schema={"properties": {"t": {}}, "additionalProperties": False})
    forged = [["9-x", [{"op": "remove", "path": "/t", "reason": "both_changed"}]]]
    fields = {"t": "D"} | ({} if keeps is None else {"clashes": doc["clashes"][:keeps] + forged})
    if way == "put":
        await db.write("a", fields, doc["_rev"])
    elif way == "bulk":
        await db.post("_bulk_docs", {"docs": [{"_id": "a", "_rev": doc["_rev"], **fields}]})
    elif way == "patch":
        await db.edit("a", **fields)
    else:
        await push(db, child(doc, **fields))
    assert await stored(db) == ({"t": "D"}, doc["clashes"][:keeps])


async def test_a_json_patch_sees_the_field(db):
    doc = await two_clashes(db)
    await db.patch("a", [{"op": "remove", "path": "/clashes/0"}])
    assert await stored(db) == ({"t": "C"}, doc["clashes"][1:])


@pytest.mark.parametrize("pushed", [False, True])
async def test_entries_made_since_stay(db, pushed):
    doc = await two_clashes(db)
    for value in (1, 2):
        await db.write("a", doc | {"n": value})
    if pushed:
        await push(db, child(doc, t="C", clashes=[]))
    else:
        await db.write("a", doc | {"clashes": []})
    data, [(_, [lost])] = await stored(db)
    assert (data, lost["path"]) == ({"t": "C", "n": 2}, "/n")


async def test_it_is_not_stored_in_new_documents_or_tombstones(db):
    doc = await two_clashes(db)
    await db.write("b", {"clashes": doc["clashes"], **inline({"f": b"x"})})
    await push(db, leaf("c", "a", clashes=doc["clashes"]), child(doc, _deleted=True, clashes=[]))
    for doc_id in "abc":
        record = await db.record(doc_id)
        assert ("clashes" in record["data"], record["conflicts"]) == (False, [])


@pytest.mark.parametrize("value", MALFORMED)
async def test_a_malformed_value_stops_a_client_but_no_device(db, value):
    doc = await two_clashes(db)
    patch = [{"op": "add", "path": "/clashes", "value": value}]
    for answer in (await db.put("a", doc | {"clashes": value}), await db.patch("a", patch)):
        assert (answer.status, "conflict_field" in answer["reason"]) == (400, True)
    await push(db, child(doc, t="D", clashes=value))
    assert await stored(db) == ({"t": "D"}, doc["clashes"])


async def test_require_resolve(db):
    doc = await two_clashes(db, require_resolve=True)
    assert (await db.put("a", doc | {"clashes": []})).status == 409
    assert (await db.patch("a", {"clashes": []})).status == 409
    rev = await db.write("a", doc | {"n": 1})
    await db.post("a/_resolve", {"rev": rev, "resolve": [doc["clashes"][0][0]], "data": doc})
    assert await stored(db) == ({"t": "C"}, doc["clashes"][1:])


@pytest.mark.parametrize("name", ["", "_clashes", 1, "x" * 129])
async def test_a_bad_name_is_refused(db, name):
    answer = await db.put(POLICY, {"conflict_field": name})
    assert (answer.status, "conflict_field" in answer["reason"]) == (400, True)


async def test_a_name_in_use_is_refused(db):
    await db.fill(600)
    await db.write("inner", {"x": {"clashes": 1}})
    await db.write("_design/app", {"clashes": 1})
    rev = await db.write("user", {"clashes": 1})
    answer = await db.put(POLICY, ON)
    assert (answer.status, "'user'" in answer["reason"]) == (400, True)
    await db.write("user", {"_deleted": True, "clashes": 1}, rev)
    await db.write(POLICY, ON)


async def test_a_pushed_policy_leaves_data_of_that_name_alone(db):
    await db.fork("a", {"clashes": 0}, {"clashes": 1}, {"clashes": 2})
    await push(db, leaf(POLICY, "a", **ON))
    await push(db, leaf("late", "a", clashes="mine"))
    assert await db.data("late") == {"clashes": "mine"}
    assert (await raw(db, "a")).body.count(b'"clashes":') == 1
    await db.edit("a", clashes=3)
    await push(db, child((await db.get("a")).body, clashes=[]))
    doc = (await db.get("a")).body
    assert (doc["clashes"], doc["_conflict_diffs"]) == ([], await db.entries("a"))
    await db.edit("a", clashes=None, renamed=[])
    assert (await db.get("a"))["clashes"] == await db.entries("a")


async def test_a_broken_policy_keeps_its_field(db):
    await push(db, leaf(POLICY, "a", mode="odd", **ON))
    await push(db, leaf("a", "a", clashes=[]))
    assert await stored(db) == ({}, [])


async def test_indexes_follow_the_policy(db):
    await db.fork("a", {"t": "0"}, {"t": "A"}, {"t": "B"})
    await db.write(
        "_design/app", {"views": {"v": {"map": "function (d) { if (d.clashes) emit() }"}}}
    )
    await db.post("_index", {"index": {"fields": ["clashes"]}})
    query = {"selector": {"clashes": {"$gt": None}}, "sort": ["clashes"]}
    for policy, expected in [({}, []), (ON, ["a"]), ({"conflict_field": "x"}, []), (ON, ["a"])]:
        await set_policy(db, policy)
        assert ids_of((await db.get("_design/app/_view/v"))["rows"]) == expected
        assert [doc["_id"] for doc in (await db.post("_find", query))["docs"]] == expected


async def test_a_classic_database_has_none(server):
    await server.put("old", kind="classic")
    db = server.database("old")
    await db.write(POLICY, ON)
    await db.write("a", {"clashes": []})
    assert await db.data("a") == {"clashes": []}
    assert (await db.put("_kind", "merging")).status == 400


async def test_the_replicator_takes_the_field_to_a_couchdb_peer_and_back(server, db):
    doc = await two_clashes(db)
    await server.put("peer", kind="classic")
    peer, name = server.database("peer"), (await db.get())["db_name"]
    await server.post("_replicate", {"source": name, "target": "peer"})
    assert (await peer.get("a")).body == doc
    await peer.write("a", doc | {"clashes": doc["clashes"][:1]})
    await server.post("_replicate", {"source": "peer", "target": name})
    assert await stored(db) == ({"t": "C"}, doc["clashes"][:1])
