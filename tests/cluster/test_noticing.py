"""What is changed through one server holds on the others."""

import asyncio
import json
from base64 import b64encode

from sofadb.storage.postgres.store import PostgresStore
from tests.http.client import eventually
from tests.processes import PATIENCE


def basic(name, password):
    return {"Authorization": "Basic " + b64encode(f"{name}:{password}".encode()).decode()}


async def test_feeds_wake_with_and_without_notify(start_nodes, store_url, relay):
    a, b = await start_nodes(store_url, relay.url)
    await a.create_database("db")
    async with b.db.open("GET", "_changes", feed="continuous", timeout=600_000) as feed:
        for number in range(4):
            relay.lose_notifications, before = number >= 2, relay.notifications
            await a.db.write(f"{number}", {})
            assert json.loads(await feed.content.readline())["id"] == f"{number}"
            await eventually(lambda before=before: asyncio.sleep(0, relay.notifications > before))


async def test_a_value_that_comes_and_goes_between_polls_wakes_a_waiter(store_url, relay):
    relay.lose_notifications = True
    here, there = await PostgresStore.open(relay.url), await PostgresStore.open(store_url)
    absent = asyncio.create_task(here.changed({b"key": None}))
    # Waking by this key shows that a poll has seen the other one absent.
    polled = asyncio.create_task(here.changed({b"other": None}))
    await here.get(b"key")
    await there.commit({b"other": b""}, {})
    await polled
    await there.commit({b"key": b"brief"}, {})
    present = asyncio.create_task(here.changed({b"key": b"brief"}))
    await here.get(b"key")
    await there.commit({b"key": None}, {})
    await asyncio.wait([present], timeout=PATIENCE)
    woke = present.done()
    absent.cancel()
    await asyncio.gather(here.close(), there.close())
    assert woke


async def test_policy_designs_and_databases(start_nodes, store_url, store):
    a, b = await start_nodes(store_url, store_url)
    await a.create_database("db")
    await b.db.write("warm", {})
    await a.db.write("_design/merge", {"rules": {"/n": "counter"}})
    await b.db.fork("doc", {"n": 0}, {"n": 1}, {"n": 2})
    assert await a.db.data("doc") == {"n": 3}

    refuse = "function (doc) { if (doc.bad) throw {forbidden: 'bad'} }"
    await a.db.write("_design/d", {"validate_doc_update": refuse})
    assert (await b.db.put("bad", {"bad": True})).status == 403
    for key in (1, 2):
        await a.db.edit("_design/d", views={"v": {"map": f"function (doc) {{ emit({key}) }}"}})
        assert [row["key"] for row in (await b.db.get("_design/d/_view/v"))["rows"]] == [key] * 2

    await a.delete("db")
    await a.create_database("db")
    await b.db.write("bad", {"bad": True})
    assert list(await a.db.tops()) == ["bad"]


async def test_security_passwords_and_sessions(start_nodes, store_url):
    a, b = await start_nodes(
        store_url, store_url, SOFADB_ADMIN="root:root", SOFADB_PASSWORD_ITERATIONS="10"
    )
    root, user = basic("root", "root"), "_users/org.couchdb.user:ann"
    ann = {"name": "ann", "type": "user", "roles": [], "password": "old"}
    await a.put("db", headers=root)
    rev = (await a.put(user, ann, headers=root))["rev"]
    assert (await b.db.get(headers=basic("ann", "old"))).status == 403

    await a.db.put("_security", {"members": {"names": ["ann"]}}, headers=root)
    login = await a.post("_session", {"name": "ann", "password": "old"})
    cookie = {"Cookie": login.headers["Set-Cookie"].partition(";")[0]}
    for headers in (cookie, basic("ann", "old")):
        assert (await b.db.get(headers=headers)).status == 200

    await a.put(user, ann | {"_rev": rev, "password": "new"}, headers=root)
    for headers in (cookie, basic("ann", "old")):
        assert (await b.db.get(headers=headers)).status == 401

    new = basic("ann", "new")
    async with b.db.open("GET", "_changes", feed="continuous", heartbeat=50, headers=new) as feed:
        assert feed.status == 200
        await a.db.put("_security", {"members": {"names": ["bob"]}}, headers=root)
        await a.db.write("private", {}, headers=root)
        assert b"private" not in await feed.content.read()
    assert (await b.db.get(headers=new)).status == 403
