"""Feeds that wait for the same share the work of a change, and no others do."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest

from sofadb.database.database import Database
from sofadb.service import feed
from tests.access.people import ADMIN, basic
from tests.http.client import eventually, ids_of
from tests.processes import PATIENCE


@pytest.fixture
async def longpoll():
    """Opens a feed, and gives an awaitable of its rows."""
    async with AsyncExitStack() as stack:

        async def open_one(db, **query):
            request = db.open("GET", "_changes", feed="longpoll", since="now", **query)
            response = await stack.enter_async_context(request)

            async def rows():
                return json.loads(await asyncio.wait_for(response.read(), PATIENCE))["results"]

            return rows

        yield open_one


async def all_wait(server, count):
    async def are_idle():
        return len(server.api.server._idle) == count

    await eventually(are_idle)


async def test_a_change_is_read_once_for_all_who_wait(server, db, longpoll, monkeypatch):
    answers = [await longpoll(db, include_docs=True) for _ in range(80)]
    await all_wait(server, 80)
    rendered, calls = feed.Feed._rendered, []
    monkeypatch.setattr(feed.Feed, "_rendered", lambda *a: calls.append(a) or rendered(*a))

    await db.write("doc", {"n": 1})

    assert {(await rows())[0]["doc"]["n"] for rows in answers} == {1}
    assert len(calls) == 1


async def test_each_gets_what_it_asked_for(start_server, longpoll):
    server = await start_server(**ADMIN)
    root = basic(server, "root")
    db = await root.create_database("db")
    await db.put("_security", {"members": {}})
    own = "function (doc, req) { return doc._id == (req.query.id || req.userCtx.name || 'c') }"
    await db.write("_design/d", {"filters": {"own": own}})
    asked = [
        (await longpoll(db), ["a", "b", "c", "root"]),
        (await longpoll(db, limit=2), ["a", "b"]),
        (await longpoll(db, filter="_doc_ids", doc_ids=["a"]), ["a"]),
        (await longpoll(db, filter="_doc_ids", doc_ids=["b"]), ["b"]),
        (await longpoll(db, filter="d/own", id="a"), ["a"]),
        (await longpoll(db, filter="d/own", id="b"), ["b"]),
        (await longpoll(db, filter="d/own"), ["root"]),
        (await longpoll(server.database("db"), filter="d/own"), ["c"]),
    ]
    with_docs = await longpoll(db, include_docs=True)
    await all_wait(server, 9)

    await db.post("_bulk_docs", {"docs": [{"_id": each} for each in ("a", "b", "c", "root")]})

    assert all("doc" in row for row in await with_docs())
    for rows, expected in asked:
        found = await rows()
        assert ids_of(found) == expected
        assert not any("doc" in row for row in found)


async def test_news_too_large_to_share_reaches_all(server, db, longpoll, monkeypatch):
    monkeypatch.setattr(feed, "_NEWS_BYTES", 1000)
    answers = [await longpoll(db) for _ in range(3)]
    await all_wait(server, 3)

    await db.fill(20)

    assert [len(await rows()) for rows in answers] == [20] * 3


@pytest.mark.parametrize("kind", ["longpoll", "continuous"])
async def test_a_store_slower_than_the_heartbeat_still_gives_rows(server, db, monkeypatch, kind):
    wait = Database.wait

    async def slowly(*arguments):
        await asyncio.sleep(0.2)
        await wait(*arguments)

    monkeypatch.setattr(Database, "wait", slowly)
    async with db.open("GET", "_changes", feed=kind, heartbeat=10, limit=1) as response:
        await all_wait(server, 1)
        await db.write("doc", {"n": 1})

        assert b'"id":"doc"' in await asyncio.wait_for(response.read(), PATIENCE)


@pytest.mark.parametrize("edits", [0, 5])
async def test_pending_counts_the_rest(db, edits):
    await db.fill(30)
    for n in range(edits):
        await db.edit(f"doc-{20 + n}", edited=True)

    assert (await db.get("_changes", limit=10))["pending"] == 20
