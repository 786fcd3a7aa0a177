"""`_changes`, as a plain answer and as each kind of feed."""

import asyncio
import json

import pytest

from tests.http.client import ids_of
from tests.processes import PATIENCE


@pytest.fixture
async def filled(db):
    a = await db.write("a", {"k": 1})
    b = await db.write("b", {"k": 2})
    await db.write("_design/d", {})
    await db.write("c", {"k": 1})
    await db.write("a", {"k": 3}, a)
    await db.remove("b", b)
    await db.write("_local/l", {})
    return db


async def read_line(response) -> bytes:
    return await asyncio.wait_for(response.content.readline(), PATIENCE)


async def read_change(response) -> dict:
    while (line := await read_line(response)) == b"\n":
        pass
    return json.loads(line)


async def read_event(response) -> dict[str, str]:
    fields = {}
    while (line := (await read_line(response)).decode().rstrip("\n")) or not fields:
        assert line or not response.content.at_eof()
        if line:
            name, _, value = line.partition(":")
            fields[name] = value.strip()
    return fields


async def test_each_document_appears_once_at_its_last_write(filled):
    answer = await filled.get("_changes")
    results = answer["results"]
    assert ids_of(results) == ["_design/d", "c", "a", "b"]
    assert [r.get("deleted") for r in results] == [None, None, None, True]
    assert [r["changes"] for r in results] == [
        [{"rev": await filled.top(r["id"])}] for r in results
    ]
    assert answer["last_seq"] == results[-1]["seq"] == await filled.update_seq()


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"limit": 2}, ["_design/d", "c"]),
        ({"since": "0"}, ["_design/d", "c", "a", "b"]),
        ({"since": "now"}, []),
        ({"descending": True, "limit": 1}, ["b"]),
        ({"filter": "_design"}, ["_design/d"]),
        ({"filter": "_doc_ids", "doc_ids": ["b", "c", "none"]}, ["c", "b"]),
        ({"filter": "_doc_ids", "doc_ids": ["a", "b"], "limit": 1}, ["a"]),
        ({"style": "all_docs"}, ["_design/d", "c", "a", "b"]),
        ({"feed": "longpoll"}, ["_design/d", "c", "a", "b"]),
        ({"feed": "longpoll", "since": "now", "timeout": 20}, []),
    ],
    ids=str,
)
async def test_options(filled, query, expected):
    answer = await filled.get("_changes", **query)
    assert ids_of(answer["results"]) == expected
    assert "last_seq" in answer.body


async def test_doc_ids_in_the_body(filled):
    answer = await filled.post("_changes", {"doc_ids": ["b", "c"]}, filter="_doc_ids")
    assert ids_of(answer["results"]) == ["c", "b"]


async def test_paging_by_last_seq(filled):
    first = await filled.get("_changes", limit=3)
    rest = await filled.get("_changes", since=first["last_seq"])
    assert ids_of(rest["results"]) == ["b"]
    end = await filled.get("_changes", since=rest["last_seq"])
    assert (end["results"], end["last_seq"]) == ([], rest["last_seq"])


async def test_include_docs(filled):
    *_, a, b = (await filled.get("_changes", include_docs=True))["results"]
    assert a["doc"] == (await filled.get("a")).body
    assert b["doc"] == {"_id": "b", "_rev": await filled.top("b"), "_deleted": True}


async def test_a_merge_shows_only_the_top(db):
    await db.fork("a", {}, {"x": 1}, {"y": 1})
    [change] = (await db.get("_changes", style="all_docs"))["results"]
    assert change["changes"] == [{"rev": await db.top("a")}]


async def test_bad_options(db):
    assert (await db.get("_changes", since="junk")).error == (400, "bad_request")
    assert (await db.get("_changes", filter="_doc_ids")).error == (400, "bad_request")
    assert (await db.get("_changes", filter="none/none")).error == (404, "not_found")


async def test_longpoll_waits_for_a_change_that_passes_the_filter(filled):
    query = {"since": "now", "heartbeat": 10, "filter": "_doc_ids", "doc_ids": ["wanted"]}
    async with filled.open("GET", "_changes", feed="longpoll", **query) as response:
        start = await read_line(response)
        await filled.write("other", {})
        await filled.write("wanted", {})
        answer = json.loads(start + await asyncio.wait_for(response.read(), PATIENCE))
    assert ids_of(answer["results"]) == ["wanted"]
    assert answer["last_seq"] == await filled.update_seq()


async def test_continuous_sends_the_past_and_then_the_future(db):
    await db.write("old", {"v": 0})
    async with db.open("GET", "_changes", feed="continuous", include_docs=True) as response:
        assert (await read_change(response))["doc"]["v"] == 0
        for v in (1, 2):
            await db.write(f"new{v}", {"v": v})
            assert (await read_change(response))["doc"]["v"] == v


async def test_continuous_heartbeats(filled):
    query = {"feed": "continuous", "since": "now", "heartbeat": 10}
    async with filled.open("GET", "_changes", **query) as response:
        assert [await read_line(response) for _ in range(2)] == [b"\n", b"\n"]
        await filled.write("new", {})
        assert (await read_change(response))["id"] == "new"


@pytest.mark.parametrize(("query", "count"), [({"timeout": 20}, 4), ({"limit": 2}, 2)], ids=str)
async def test_continuous_ends_with_last_seq(filled, query, count):
    async with filled.open("GET", "_changes", feed="continuous", **query) as response:
        changes = [await read_change(response) for _ in range(count)]
        assert (await read_change(response))["last_seq"] == changes[-1]["seq"]
        assert (await response.read()).strip() == b""


async def test_continuous_misses_nothing_among_concurrent_writes(db):
    ids = [f"{n:03}" for n in range(60)]
    async with db.open("GET", "_changes", feed="continuous") as response:
        await asyncio.gather(*[db.write(doc_id, {}) for doc_id in ids])
        changes = [await read_change(response) for _ in ids]
    assert sorted(ids_of(changes)) == ids
    assert changes == (await db.get("_changes"))["results"]


async def test_eventsource_resumes_from_the_last_event_id(db):
    await db.write("a", {})
    async with db.open("GET", "_changes", feed="eventsource") as response:
        assert response.content_type == "text/event-stream"
        event = await read_event(response)
    change = json.loads(event["data"])
    assert (change["id"], str(change["seq"])) == ("a", event["id"])

    await db.write("b", {})
    headers = {"Last-Event-ID": event["id"]}
    async with db.open("GET", "_changes", feed="eventsource", headers=headers) as response:
        assert json.loads((await read_event(response))["data"])["id"] == "b"
    in_query = await db.get("_changes", since=0, **{"last-event-id": event["id"]})
    assert [row["id"] for row in in_query["results"]] == ["b"]


async def test_eventsource_heartbeats(db):
    async with db.open("GET", "_changes", feed="eventsource", heartbeat=10) as response:
        assert (await read_event(response))["event"] == "heartbeat"


@pytest.mark.parametrize("feed", ["longpoll", "continuous"])
@pytest.mark.parametrize("cause", ["shutdown", "database deleted"])
async def test_open_feeds_end_cleanly(server, db, feed, cause):
    async with db.open("GET", "_changes", feed=feed, heartbeat=10) as response:
        start = await read_line(response)
        if cause == "shutdown":
            server.api.stop_feeds()
        else:
            await db.delete()
        assert "last_seq" in json.loads(start + await asyncio.wait_for(response.read(), PATIENCE))
