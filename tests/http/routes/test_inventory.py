"""Design and local documents in listings, and several listings at once."""

import pytest

from tests.http.client import ids_of

VIEW = {"views": {"v": {"map": "function (doc) { emit(doc.n, 1) }", "reduce": "_sum"}}}


@pytest.mark.parametrize("kind", ["design", "local"])
async def test_a_listing_has_only_its_own_kind(db, kind):
    a, b, c, gone = (f"_{kind}/{name}" for name in "abcd")
    for doc_id in (c, a, b, "Zed", "plain", "_local/x" if kind == "design" else "_design/x"):
        await db.write(doc_id, {"n": 1})
    await db.remove(gone, await db.write(gone, {}))
    expected = [
        ({}, [a, b, c]),
        ({"startkey": b}, [b, c]),
        ({"endkey": b, "inclusive_end": False}, [a]),
        ({"startkey": b, "descending": True}, [b, a]),
        ({"endkey": b, "descending": True, "skip": 1}, [b]),
        ({"startkey": "a"}, []),
        ({"keys": [c, "plain", a], "descending": True}, [a, c]),
        ({"limit": 1}, [a]),
    ]
    answer = await db.post(f"_{kind}_docs/queries", {"queries": [each for each, _ in expected]})
    assert [ids_of(each["rows"]) for each in answer["results"]] == [ids for _, ids in expected]
    if kind == "design":
        assert [each["offset"] for each in answer["results"]] == [0, 1, 0, 1, 1, 3, None, 0]
    found, absent = (await db.get(f"_{kind}_docs", keys=[a, a + "z"], include_docs=True))["rows"]
    assert (found["doc"], absent["error"]) == ((await db.get(a)).body, "not_found")


async def test_queries_override_the_url_and_any_may_refuse_the_request(db):
    await db.fill(3)
    await db.write("_design/d", VIEW)
    answer = await db.post("_all_docs/queries", {"queries": [{}, {"limit": 2}]}, limit=1)
    assert [len(each["rows"]) for each in answer["results"]] == [1, 2]
    path = "_design/d/_view/v/queries"
    answer = await db.post(path, {"queries": [{}, {"key": 1, "reduce": False}]})
    assert [each["rows"][0]["value"] for each in answer["results"]] == [3, 1]
    assert (await db.post(path, {"queries": [{}, {"include_docs": True}]})).status == 400


async def test_a_design_tells_how_far_its_indexes_are(db):
    await db.write("_design/d", VIEW)
    await db.get("_design/d/_view/v")
    await db.write("_design/none", {})
    await db.fill(2)
    assert (await db.post("_compact/d")).status == 202
    assert (await db.get("_design/d/_view/v"))["rows"][0]["value"] == 2
    info = (await db.get("_design/d/_info"))["view_index"]
    assert (info["update_seq"], info["updates_pending"]["total"]) == (4, 0)
    await db.write("late", {})
    assert (await db.get("_design/d/_info"))["view_index"]["updates_pending"]["total"] == 1
    assert (await db.get("_design/absent/_info")).status == 404
    assert (await db.post("_compact/absent")).status == 404


async def test_bulk_delete_takes_only_mango_indexes(db):
    await db.write("_design/d", VIEW)
    await db.post("_index", {"index": {"fields": ["n"]}, "ddoc": "m"})
    answer = await db.post("_index/_bulk_delete", {"docids": ["m", "_design/d"]})
    assert (ids_of(answer["success"]), ids_of(answer["fail"])) == (["_design/m"], ["_design/d"])
    assert ids_of((await db.get("_design_docs"))["rows"]) == ["_design/d"]


async def test_missing_revs_lists_what_is_not_here(db):
    rev = await db.write("a", {})
    answer = await db.post("_missing_revs", {"a": [rev, "2-b"], "b": [], "_bad": ["1-a"]})
    assert answer.body == {"missing_revs": {"a": ["2-b"], "_bad": ["1-a"]}}
