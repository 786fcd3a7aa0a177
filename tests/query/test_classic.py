"""Where queries in a classic database follow CouchDB, and those in a merging one do not."""

import pytest

from tests.http.client import eventually, ids_of
from tests.query.asking import VIEW, add_index, add_view, found, rows


@pytest.fixture
async def db(server):
    assert (await server.put("db", kind="classic")).status == 201
    return server.database("db")


async def test_functions_run_as_in_couchdb_until_the_switch(db):
    await db.write("a", {"n": 0})
    await add_view(db, "doc.n = 7; emit(0, 'x'); emit(0, doc.n)", "function () { throw 'no' }")
    assert [row["value"] for row in await rows(db, reduce=False)] == [0, "x"]
    assert await rows(db) == [{"key": None, "value": None}]
    assert (await db.put("_kind", b'"merging"')).status < 300
    assert [row["value"] for row in await rows(db, reduce=False)] == ["x", 7]
    assert (await db.get(VIEW)).error == (400, "function_failed")


async def test_only_javascript_views_must_compile(db):
    await db.write("_design/a", {"filters": {"f": "function ("}})
    await db.write("_design/b", {"language": "erlang", "views": {"v": {"map": "fun"}}})
    assert (await db.get("_design/b/_view/v")).error == (400, "invalid_design_doc")
    assert (await db.put("_design/c", {"views": {"v": {"map": "function ("}}})).status == 400


async def test_a_view_that_nobody_waits_for_catches_up(db):
    await add_view(db, "emit(doc.n)")
    await rows(db)
    await db.write("doc-0", {})
    assert ids_of(await eventually(lambda: rows(db, stale="ok"))) == ["doc-0"]


async def test_couchdbs_choice_of_index_decides_the_order(db):
    await db.write("x", {"a": 2, "b": 0})
    await db.write("y", {"a": 1, "b": 0})
    await add_index(db, "b", "b")
    await add_index(db, "a", "a")
    assert await found(db, {"a": {"$gt": 0}, "b": 0}) == ["y", "x"]
    assert await found(db, {"a": {"$in": [1, 2]}}) == ["y", "x"]


async def test_a_range_of_ids_may_run_backwards(db):
    await db.write("doc-0", {})
    assert await rows(db, "_all_docs", startkey="z", endkey="a") == []
    assert ids_of(await rows(db, "_all_docs", startkey={})) == ["doc-0"]
