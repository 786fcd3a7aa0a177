"""CouchDB's replication protocol, request by request."""

import json

import pytest

from tests.http.client import data_of
from tests.http.couch import leaf, push, raw, split


async def leaves_of(db, doc_id):
    rows = (await db.get("_changes", style="all_docs"))["results"]
    return [change["rev"] for row in rows if row["id"] == doc_id for change in row["changes"]]


async def two_branches(db):
    await push(db, leaf("a", "a", x=0, y=0))
    await push(db, leaf("a", "ab", x=1, y=0))
    await push(db, leaf("a", "ac", x=0, y=1))


async def test_a_replicated_revision_keeps_its_id_and_ancestry(db):
    await push(db, leaf("a", "abc", v=1))
    assert (await db.get("a", revs=True)).body == leaf("a", "abc", v=1)
    assert (await db.get("a", rev="2-b"))["reason"] == "missing"
    for _ in range(2):
        answer = await db.put("b", {"_rev": "7-x", "v": 1}, new_edits=False)
        assert (answer.status, answer.body) == (201, {"ok": True, "id": "b", "rev": "7-x"})
    assert (await db.get("b", revs=True))["_revisions"] == {"start": 7, "ids": ["x"]}


async def test_revs_diff(db):
    await push(db, leaf("a", "abc"))
    for known in ({}, {"a": []}, {"a": ["3-c"]}, {"a": ["2-b"]}):
        assert (await db.post("_revs_diff", known)).body == {}
    assert (await db.post("_revs_diff", {"a": ["4-d"], "z": ["1-z"]})).body == {
        "a": {"missing": ["4-d"], "possible_ancestors": ["3-c"]},
        "z": {"missing": ["1-z"]},
    }


async def test_bulk_get(db):
    await push(db, leaf("a", "abc", v=1))
    wanted = [{"id": "a", "rev": "3-c"}, {"id": "a"}, {"id": "a", "rev": "2-b"}]
    answer = await db.post("_bulk_get", {"docs": wanted}, revs=True, latest=True)
    assert answer["results"] == [{"id": "a", "docs": [{"ok": leaf("a", "abc", v=1)}]}] * 3
    error = {"id": "z", "rev": "1-z", "error": "not_found", "reason": "missing"}
    answer = await db.post("_bulk_get", {"docs": [{"id": "z", "rev": "1-z"}]})
    assert answer["results"] == [{"id": "z", "docs": [{"error": error}]}]
    assert (await db.post("_bulk_get", {"docs": []})).body == {"results": []}


async def test_open_revs_as_json_and_as_multipart(db):
    await push(db, leaf("a", "ab", v=1))
    doc, revs = {"_id": "a", "_rev": "2-b", "v": 1}, ["2-b", "9-z"]
    assert (await db.get("a", open_revs="all")).body == [{"ok": doc}]
    assert (await db.get("a", open_revs=revs)).body == [{"ok": doc}, {"missing": "9-z"}]
    assert (await db.get("a", open_revs=["1-a", "2-b"], latest=True)).body == [{"ok": doc}]
    assert (await db.get("none", open_revs=["1-a"])).body == [{"missing": "1-a"}]
    mixed = {"Accept": "multipart/mixed"}
    answer = await raw(db, "a", open_revs=revs, headers=mixed)
    parts = split(answer.headers["Content-Type"], answer.body)
    assert [(headers["Content-Type"], json.loads(body)) for headers, body in parts] == [
        ("application/json", doc),
        ('application/json; error="true"', {"missing": "9-z"}),
    ]
    for headers in ({}, mixed):
        assert (await db.get("none", open_revs="all", headers=headers)).error == (404, "not_found")


async def test_latest_and_revs_info(db):
    await push(db, leaf("a", "ab", v=1))
    gone = await db.remove("a", "2-b")
    top = await db.write("a", {"v": 2})
    assert (await db.get("a", rev="2-b", latest=True))["_rev"] == top
    assert (await db.get("a", rev="2-z", latest=True)).status == 404
    assert (await db.get("a", revs_info=True))["_revs_info"] == [
        {"rev": top, "status": "available"},
        {"rev": gone, "status": "deleted"},
        {"rev": "2-b", "status": "available"},
        {"rev": "1-a", "status": "missing"},
    ]


async def test_ensure_full_commit_names_the_instance(db):
    answer = await db.post("_ensure_full_commit")
    instance = (await db.get())["instance_start_time"]
    assert (answer.status, answer.body) == (201, {"ok": True, "instance_start_time": instance})


async def test_a_pushed_branch_is_merged_and_marked_as_finished(db):
    await two_branches(db)
    assert await db.data("a") == {"x": 1, "y": 1}
    top, marker = [row["ok"] for row in (await db.get("a", open_revs="all", revs=True)).body]
    assert await leaves_of(db, "a") == [top["_rev"], marker["_rev"]]
    assert marker["_deleted"] is True
    assert {doc["_revisions"]["ids"][1] for doc in (top, marker)} == {"b", "c"}


@pytest.mark.parametrize("with_top", [False, True])
async def test_a_marker_deletes_nothing_here_or_elsewhere(server, db, with_top):
    await two_branches(db)
    top, marker = [row["ok"] for row in (await db.get("a", open_revs="all", revs=True)).body]
    before = await db.update_seq()
    await push(db, marker)
    assert await db.update_seq() == before

    other = await server.create_database("other")
    await push(other, leaf("a", "a" + marker["_revisions"]["ids"][1], kept=True))
    await push(other, marker, *[top] * with_top)
    assert await other.has("a")


async def test_an_old_branch_is_marked_again_when_a_peer_names_it(db):
    await two_branches(db)
    [_, marker] = await leaves_of(db, "a")
    branch = "2-" + (await db.get("a", rev=marker, revs=True))["_revisions"]["ids"][1]
    for letter in "defghijklmnopqrstuvwxyz":
        await push(db, leaf("a", "a" + letter, x=0, y=0, **{letter * 2: 1}))
    offered = await leaves_of(db, "a")
    assert marker not in offered
    assert len(offered) <= 21
    assert (await db.post("_revs_diff", {"a": [offered[0], branch]})).body == {}
    assert marker in await leaves_of(db, "a")


async def test_a_branch_that_goes_on_is_merged_again(db):
    await two_branches(db)
    await db.edit("a", y=5)
    await push(db, leaf("a", "acd", x=0, y=1, z=1))
    assert await db.data("a") == {"x": 1, "y": 5, "z": 1}
    assert await db.entries("a") == []


@pytest.mark.parametrize("order", [1, -1])
async def test_a_delete_beats_a_concurrent_edit(db, order):
    await push(db, leaf("a", "a", v=0))
    for doc in [leaf("a", "ab", _deleted=True), leaf("a", "acd", v=1)][::order]:
        await push(db, doc)
    assert all(row["ok"]["_deleted"] for row in (await db.get("a", open_revs="all")).body)
    assert await db.data("a", rev="3-d") == {"v": 1}


async def test_the_same_edit_from_two_devices_counts_once(db):
    await push(db, leaf("a", "a", n=0))
    for _ in range(2):
        await push(db, leaf("a", "ab", n=1))
    assert len(await db.history("a")) == 2


async def test_an_offline_delete_and_re_creation_arrives_as_an_edit(db):
    await push(db, leaf("a", "a", v=0))
    await db.edit("a", server=1)
    await push(db, leaf("a", "abc", v=1))
    assert await db.data("a") == {"v": 1, "server": 1}


async def test_each_entry_has_a_conflicts_id_that_reads_and_clears_it(db):
    await db.fork("a", {"v": 0}, {"v": 1}, {"v": 2}, {"v": 3, "w": 1})
    first, second = (await db.get("a", conflicts=True))["_conflicts"]
    assert {first, second}.isdisjoint(row["rev"] for row in await db.history("a"))
    alternatives = [await db.get("a", rev=rev) for rev in (first, second)]
    assert [doc["_rev"] for doc in alternatives] == [first, second]
    assert sorted((doc["v"], doc["w"]) for doc in alternatives) == [(1, 1), (2, 1)]

    await db.remove("a", first)
    assert (await db.get("a", conflicts=True))["_conflicts"] == [second]
    before = await db.update_seq()
    await db.remove("a", first)
    assert await db.update_seq() == before
    assert await db.data("a") == {"v": 3, "w": 1}


@pytest.mark.parametrize("order", [1, -1])
async def test_couchdbs_recipe_resolves_a_conflict(db, order):
    await db.fork("a", {"v": 0}, {"v": 1}, {"v": 2}, {"v": 3})
    doc = (await db.get("a", conflicts=True)).body
    losers = [{"_id": "a", "_rev": rev, "_deleted": True} for rev in doc["_conflicts"]]
    rows = await db.post("_bulk_docs", {"docs": [doc | {"v": 6}, *losers][::order]})
    assert [row.get("ok") for row in rows.body] == [True] * 3
    after = (await db.get("a", conflicts=True)).body
    assert data_of(after) == {"v": 6}
    assert "_conflicts" not in after


async def test_listings_show_conflicts_ids(db):
    await db.fork("a", {"v": 0}, {"v": 1}, {"v": 2})
    listed = (await db.get("a", conflicts=True))["_conflicts"]
    for path, key in (("_all_docs", "rows"), ("_changes", "results")):
        [row] = (await db.get(path, include_docs=True, conflicts=True))[key]
        assert row["doc"]["_conflicts"] == listed


async def test_deleting_the_winner_promotes_no_loser(db):
    await db.fork("a", {"v": 0}, {"v": 1}, {"v": 2})
    await db.remove("a", await db.top("a"))
    assert (await db.get("a"))["reason"] == "deleted"


@pytest.mark.parametrize(
    "doc",
    [
        {"_id": "a"},
        {"_rev": "1-a"},
        {"_id": "a", "_rev": "junk"},
        {"_id": "a", "_rev": "0-a"},
        {"_id": "a", "_rev": "9" * 40 + "-a"},
        {"_id": "a", "_revisions": []},
        {"_id": "a", "_revisions": {"start": 1, "ids": []}},
        {"_id": "a", "_revisions": {"start": 1, "ids": ["b", "a"]}},
        {"_id": "a", "_revisions": {"start": 1, "ids": [1]}},
        {"_id": "a", "_revisions": {"start": 10**30, "ids": ["a"]}},
        {"_id": "a", "_rev": "2-x", "_revisions": {"start": 2, "ids": ["b", "a"]}},
    ],
    ids=json.dumps,
)
async def test_a_malformed_leaf_is_refused_alone(db, doc):
    answer = await db.post("_bulk_docs", {"new_edits": False, "docs": [leaf("fine", "a"), doc]})
    assert answer.status == 201
    assert [(row["id"], row["error"]) for row in answer.body] == [(doc.get("_id"), "forbidden")]
    assert await db.tops() == {"fine": "1-a"}


async def test_malformed_requests_are_the_clients_fault(db):
    await db.write("a", {})
    for path, body in [
        *[("_revs_diff", body) for body in ([], {"a": "1-a"}, {"a": [1]}, b"{")],
        *[("_bulk_get", body) for body in ({}, {"docs": [1]}, b"")],
    ]:
        assert (await db.post(path, body)).status == 400, (path, body)
    [row] = (await db.post("_bulk_get", {"docs": [{"rev": "1-a"}]}))["results"]
    assert row["docs"][0]["error"]["error"] == "bad_request"
    for option in ("open_revs", "atts_since", "latest", "revs_info", "conflicts", "attachments"):
        for value in ("junk", "[1]", '["junk"]', "{}"):
            assert (await db.get("a", **{option: value})).status == 400, (option, value)


async def test_odd_ids_are_missing(db):
    odd = ["", "_odd", "_local/x", "\0", "x" * 70_000]
    answer = await db.post("_bulk_get", {"docs": [{"id": doc_id} for doc_id in odd]})
    assert [list(result["docs"][0]) for result in answer["results"]] == [["error"]] * len(odd)
    answer = await db.post("_revs_diff", {doc_id: ["1-a", "1-b"] for doc_id in odd})
    assert answer.status in (200, 400)
