"""A conflict entry is stored once and sent once, however many revisions hold it."""

import json
import random

import pytest
from aiohttp import web

from sofadb.database import layout
from sofadb.storage.contract import pages, prefix_range
from tests.consistency import assert_consistent
from tests.http.client import DatabaseClient, agree
from tests.replication.replicas import push, settle

ITEMS = [f"item-{n}" for n in range(200)]


async def clash(db, *numbers: int, doc_id: str = "doc") -> None:
    """Stale appends to one array. Each puts the one before it into an entry."""
    if not await db.has(doc_id):
        await db.write(doc_id, {"items": ITEMS})
    first = (await db.history(doc_id, limit=1000))[-1]["rev"]
    for number in numbers:
        await db.write(doc_id, {"items": [*ITEMS, f"added-{number}-"]}, first)


async def stored(db, part: str) -> list[bytes]:
    database = await db.server.catalog.get("db")
    return [
        value
        async for rows in pages(database.store, *prefix_range(database.keys.histories))
        for key, value in rows
        if layout.split_history(database.keys.split(key)[1])[1] == part
    ]


def pushed(proxy, text: str) -> int:
    """How often the text was pushed inside an entry."""
    return sum(seen.body.count(f'{text}"],"reason"'.encode()) for seen in proxy.requests("_push"))


async def same_history(one, other) -> None:
    revs = [row["rev"] for row in await one.history("doc", limit=1000)]
    for rev in revs:
        assert (await one.get("doc", rev=rev)).body == (await other.get("doc", rev=rev)).body


async def test_an_entry_is_stored_once(a):
    await clash(a, *range(21))
    assert len(await stored(a, "entry")) == len(await a.entries("doc")) == 20
    assert not any(b'"reason"' in row for row in await stored(a, "revision"))
    assert {loser[-1] for loser in await a.losers("doc")} == {f"added-{n}-" for n in range(20)}


async def test_every_read_has_the_entries(a):
    for doc_id in ("doc", "more"):
        await clash(a, 1, 2, 3, doc_id=doc_id)
    docs = [(await a.get(doc_id)).body for doc_id in ("doc", "more")]
    assert [len(doc["_conflict_diffs"]) for doc in docs] == [2, 2]
    for path, rows in [("_all_docs", "rows"), ("_conflicts", "rows"), ("_changes", "results")]:
        assert [row["doc"] for row in (await a.get(path, include_docs=True))[rows]] == docs
    assert (await a.post("_find", {"selector": {}}))["docs"] == docs
    sizes = (await a.get())["sizes"]["external"]
    await a.post("_index", {"index": {"fields": ["items"]}})
    assert (await a.post("_find", {"selector": {"items": {"$gt": None}}}))["docs"] == docs
    compact = (json.dumps([doc["items"], doc["_conflict_diffs"]], separators=",:") for doc in docs)
    assert sizes == sum(len(text) + len('"items":') - 1 for text in compact)


async def test_an_entry_is_sent_once(a, b, start_proxy):
    proxy = await start_proxy(b)
    await clash(a, *range(10))
    await push(a, proxy)
    await clash(a, 10, 11)
    await push(a, proxy)
    assert [pushed(proxy, f"added-{n}-") for n in range(11)] == [1] * 11
    await same_history(a, b)


async def test_a_history_that_takes_several_requests(a, b, start_proxy, monkeypatch):
    monkeypatch.setattr("sofadb.service.exchange.RECORDS_BYTES", 8000)
    proxy = await start_proxy(b)
    await clash(a, *range(10))
    await push(a, proxy)
    assert len(proxy.requests("_push")) > 3
    assert [pushed(proxy, f"added-{n}-") for n in range(9)] == [1] * 9
    await same_history(a, b)


async def test_an_entry_that_the_target_has_just_pruned_is_sent_after_all(a, b, start_proxy):
    await clash(a, 1, 2, 3)
    await push(a, b)
    await clash(a, 4)

    async def purge_once(seen):
        if seen.route == "_push" and len(proxy.requests("_push")) == 1:
            await b.post("_purge", {"doc": [await b.top("doc")]})

    proxy = await start_proxy(b, purge_once)
    assert (await push(a, proxy)).failures == []
    await same_history(a, b)


async def test_the_replicator_merges_documents_that_share_entries(a, b):
    await clash(a, 1, 2, 3)
    await push(a, b)
    await b.put("_design/merge", {"mode": "off"})
    for replica, field in ((a, "here"), (b, "there")):
        await replica.edit("doc", **{field: 1})
    await settle(a, b)
    assert {loser[-1] for loser in await b.losers("doc") if type(loser) is list} == {
        "added-1-",
        "added-2-",
    }


async def test_an_earlier_release_gets_its_entries_inside_each_revision(a, b, aiohttp_raw_server):
    async def earlier(request):
        body = await request.content.read()
        assert b'"entries"' not in body
        url = b.server.url + str(request.rel_url)
        async with b.session.request(request.method, url, data=body) as answer:
            text = (await answer.read()).replace(b',"entry_digests"', b"")
        return web.Response(body=text, status=answer.status, content_type="application/json")

    target = await aiohttp_raw_server(earlier)
    await clash(a, 1, 2, 3)
    await push(a, DatabaseClient(b.session, str(target.make_url("/db"))))
    await same_history(a, b)


async def test_pruning_frees_an_entry_with_its_last_revision(a):
    await clash(a, 1, 2, 3, 4)
    holder = await a.top("doc")
    [*rest, (last, _)] = await a.entries("doc")
    await a.post("doc/_resolve", {"rev": holder, "resolve": [last]})
    await a.cut_history(2)
    assert len(await stored(a, "entry")) == 3
    assert len((await a.get("doc", rev=holder))["_conflict_diffs"]) == 3
    await a.cut_history(1)
    assert len(await stored(a, "entry")) == 2
    assert await a.entries("doc") == rest
    await a.write("doc", {}, await a.top("doc"))
    await a.cut_history(1)
    assert await stored(a, "entry") == await stored(a, "entry use") == []


@pytest.mark.parametrize("seed", range(6))
async def test_entries_outlast_any_mix_of_writes_pushes_and_pruning(a, b, seed):
    chance = random.Random(seed)
    await clash(a, 0)
    await push(a, b)
    for step in range(1, 40):
        here, there = chance.sample([a, b], 2)
        kept = [row["rev"] for row in await here.history("doc") if row["available"]]
        entries, roll = await here.entries("doc"), chance.random()
        if roll < 0.5:
            data = {"items": [*ITEMS, step]}
            await here.put("doc", data, rev=chance.choice(kept), keep_conflicts=roll < 0.4)
        elif roll < 0.6 and entries:
            await here.post(
                "doc/_resolve", {"rev": kept[0], "resolve": [chance.choice(entries)[0]]}
            )
        elif roll < 0.8:
            assert (await push(here, there)).failures == []
        else:
            await here.cut_history(chance.randint(1, 6))
        await assert_consistent(here.server.catalog.store)
    await settle(a, b)
    assert await agree(a, b)


async def test_the_bytes_of_entries_are_bounded_for_a_clients_write(start_replica):
    db = await start_replica("n", max_document_bytes=5000)
    await clash(db, 1, 2, 3)
    top, first = await db.top("doc"), (await db.history("doc"))[-1]["rev"]
    refused = await db.put("doc", {"items": [*ITEMS, 4]}, rev=first)
    assert refused.error == (409, "conflict")
    assert "more than 5000 bytes" in refused["reason"]
    assert await db.top("doc") == top
    assert (await db.put("doc", {"items": ITEMS, "other": 1}, rev=first))["status"] == "merged"


async def test_a_digest_cannot_stand_for_unbounded_work(a, monkeypatch):
    monkeypatch.setattr("sofadb.wire.entries.MAX_OPERATIONS", 50)
    patch = [{"op": "add", "path": f"/k{n}", "value": n, "reason": "no_base"} for n in range(10)]
    graph = [
        {"rev": f"{n}-a", "parents": [f"{n - 1}-a"] * (n > 1), "data": {}, "conflicts": ["e"]}
        for n in range(9, 0, -1)
    ]
    record = {
        "id": "doc",
        "revs": ["9-a"],
        "graph": graph,
        "entries": {"e": {"data": ["1-b", patch]}},
    }
    assert (await a.post("_push", {"records": [record]}))["results"][0]["status"] == "too_large"
