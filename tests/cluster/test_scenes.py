"""Nothing that was acknowledged is lost, when a server dies or PostgreSQL does."""

import asyncio
import itertools
import json

from aiohttp import ClientError

from tests.http.client import eventually
from tests.postgres import Postgres

CLIENTS, EDITS = 32, 6


async def follow(database, rows):
    async with database.open("GET", "_changes", feed="continuous", heartbeat=1000) as feed:
        async for line in feed.content:
            if line.strip():
                rows.append(json.loads(line))


async def test_three_servers_one_document_and_a_kill(start_nodes, store_url, store):
    nodes = await start_nodes(*[store_url] * 3)
    await nodes[0].create_database("db")
    first = await nodes[0].db.write("doc", {})
    rows, acknowledged, broken = [], [], []
    following = asyncio.create_task(follow(nodes[0].db, rows))

    async def put(number, doc_id, body, key):
        for node in (nodes[number % 3], nodes[number % 2]):
            try:
                return await node.db.write(doc_id, body, headers={"Idempotency-Key": key})
            except ClientError:
                broken.append(node)
        raise AssertionError("a server that was not killed broke a connection")

    async def client(number):
        rev = first
        for count in range(1, EDITS + 1):
            key = f"{number}-{count}"
            rev = await put(number, "doc", {"_rev": rev, f"k{number}": count}, key)
            await put(number, key, {}, key)
            acknowledged.append(key)
            if len(acknowledged) == CLIENTS * EDITS // 3:
                nodes[2].process.kill()

    await asyncio.gather(*map(client, range(CLIENTS)))
    assert set(broken) == {nodes[2]}
    for node in nodes[:2]:
        assert await node.db.data("doc") == {f"k{n}": EDITS for n in range(CLIENTS)}
        assert await node.db.entries("doc") == []

    last = await nodes[1].db.update_seq()
    await eventually(lambda: asyncio.sleep(0, rows[-1]["seq"] == last))
    following.cancel()
    assert {row["id"]: row["changes"][0]["rev"] for row in rows} == await nodes[1].db.tops()
    assert sorted(row["id"] for row in rows if row["id"] != "doc") == sorted(acknowledged)
    assert all(a["seq"] < b["seq"] for a, b in itertools.pairwise(rows))


async def test_a_promoted_standby_has_every_acknowledged_write(start_nodes):
    with Postgres() as primary, primary.standby() as standby:
        syncing = "SELECT sync_state FROM pg_stat_replication"
        await eventually(lambda: asyncio.sleep(0, primary.sql(syncing) == "sync"))
        url = primary.url().replace("/postgres", f",127.0.0.1:{standby.port}/postgres")
        nodes = await start_nodes(url, url)
        await nodes[0].create_database("db")
        acknowledged, statuses, ending = {}, set(), asyncio.Event()

        async def client(number):
            for count in itertools.count():
                answer = await nodes[number % 2].db.put(f"{number}-{count}", {})
                statuses.add(answer.status)
                if answer.status != 201:
                    await asyncio.sleep(0.05)
                    continue
                acknowledged[answer["id"]] = answer["rev"]
                if ending.is_set():
                    return

        clients = asyncio.gather(*map(client, range(8)))
        await eventually(lambda: asyncio.sleep(0, len(acknowledged) > 200 or clients.done()))
        await asyncio.to_thread(primary.stop)
        await eventually(lambda: asyncio.sleep(0, 503 in statuses))
        await asyncio.to_thread(standby.promote)
        ending.set()
        await asyncio.wait_for(clients, 60)
        assert statuses == {201, 503}
        for node in nodes:
            assert acknowledged.items() <= (await node.db.tops()).items()
