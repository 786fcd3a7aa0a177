"""Selectors and filter functions, on every kind of feed."""

import re

import pytest

from tests.http.client import ids_of

DESIGN = {
    "filters": {
        "over": "function (doc, req) { return doc.n > Number(req.query.n) }",
        "fragile": "function (doc) { if (doc.n !== 2) throw 'no'; return true }",
        "deleted": "function (doc, req) { return doc._deleted && req.userCtx.db === 'db' }",
    },
    "views": {"big": {"map": "function (doc) { if (doc.n > 1) emit(doc.n) }"}},
}
OVER_ONE = {
    "function": ({}, {"filter": "app/over", "n": 1}),
    "selector": ({"selector": {"n": {"$gt": 1}}}, {"filter": "_selector"}),
    "view": ({}, {"filter": "_view", "view": "app/big"}),
}
each_filter = pytest.mark.parametrize(("body", "query"), OVER_ONE.values(), ids=OVER_ONE)


@pytest.fixture
async def db(db):
    await db.write("_design/app", DESIGN)
    for n in range(4):
        await db.write(f"doc-{n}", {"n": n})
    return db


async def listed(response) -> list[str]:
    assert response.status == 200
    return re.findall(r'"id":"([^"]*)"', await response.text())


@each_filter
async def test_every_kind_of_feed(db, body, query):
    async def ids(**options) -> list[str]:
        async with db.open("POST", "_changes", body, **query, **options) as response:
            return await listed(response)

    for feed in ("normal", "longpoll", "continuous", "eventsource"):
        assert await ids(feed=feed, timeout=1) == ["doc-2", "doc-3"]
        assert await ids(feed=feed, limit=1) == ["doc-2"]
    assert await ids(descending=True) == ["doc-3", "doc-2"]


@each_filter
async def test_a_waiting_feed_passes_over_other_changes(db, body, query):
    for feed in ("longpoll", "continuous", "eventsource"):
        async with db.open(
            "POST", "_changes", body, feed=feed, since="now", limit=1, **query
        ) as response:
            await db.write(f"small-{feed}", {"n": 0})
            await db.write(f"big-{feed}", {"n": 9})
            assert await listed(response) == [f"big-{feed}"]


@each_filter
async def test_doc_ids_in_the_body_narrow_any_filter(db, body, query):
    answer = await db.post("_changes", body | {"doc_ids": ["doc-0", "doc-2"]}, **query)
    assert (ids_of(answer["results"]), answer["last_seq"]) == (["doc-2"], await db.update_seq())


async def test_a_throw_skips_its_document(db):
    assert ids_of((await db.get("_changes", filter="app/fragile"))["results"]) == ["doc-2"]


async def test_filters_see_tombstones(db):
    await db.remove("doc-1", await db.top("doc-1"))
    by_function = await db.get("_changes", filter="app/deleted")
    by_selector = await db.post("_changes", {"selector": {"_deleted": True}}, filter="_selector")
    assert ids_of(by_function["results"]) == ids_of(by_selector["results"]) == ["doc-1"]


async def test_bad_filters(db):
    statuses = {"_selector": 400, "_view": 400, "over": 400, "app/none": 404, "none/over": 404}
    assert {name: (await db.get("_changes", filter=name)).status for name in statuses} == statuses
