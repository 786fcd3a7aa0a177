"""Readers that keep their snapshots hold up nobody, and never see two states."""

import asyncio
import json
from contextlib import AsyncExitStack

import asyncpg
import pytest
from aiohttp import ClientPayloadError

from sofadb.errors import Unavailable
from sofadb.storage.postgres import snapshots
from sofadb.storage.postgres.snapshots import CONNECTIONS
from sofadb.storage.postgres.store import PostgresStore
from tests.http.client import eventually


@pytest.fixture
async def stack(store):
    async with AsyncExitStack() as opened:
        yield opened


async def take(stack, store, count):
    """A snapshot each."""
    return [await stack.enter_async_context(store.snapshot()) for _ in range(count)]


async def take_together(stack, store, count):
    return await asyncio.gather(
        *(stack.enter_async_context(store.snapshot()) for _ in range(count))
    )


@pytest.fixture
async def store(store_url, monkeypatch):
    """It may hold any keys, and is quick to cut."""
    monkeypatch.setattr(snapshots, "IDLE_SECONDS", 0)
    opened = await PostgresStore.open(store_url)
    yield opened
    await opened.close()


async def test_the_longest_unread_snapshot_gives_way_to_any_number(store, stack):
    await store.commit({b"key": b"old"}, {})
    *kept, idlest = await take(stack, store, CONNECTIONS)
    for reader in kept:
        await reader.get(b"key")
    await store.commit({b"key": b"new"}, {})
    late = await take_together(stack, store, 200)
    await store.commit({b"key": b"newest"}, {})

    assert {await reader.get(b"key") for reader in late} == {b"new"}
    assert {await reader.get(b"key") for reader in kept} == {b"old"}
    with pytest.raises(Unavailable, match="was cut"):
        await idlest.get(b"key")

    # This one asked too late to share theirs.
    async with store.snapshot() as reader:
        assert await reader.get(b"key") == b"newest"


async def test_the_newest_gives_way_if_none_is_idle(store, stack, monkeypatch):
    monkeypatch.setattr(snapshots, "IDLE_SECONDS", float("inf"))
    monkeypatch.setattr(snapshots, "WAIT_SECONDS", 0)
    *kept, newest = await take(stack, store, CONNECTIONS)
    for reader in kept + await take(stack, store, 1):
        assert await reader.get(b"key") is None
    with pytest.raises(Unavailable, match="was cut"):
        await newest.get(b"key")


async def test_a_cancelled_read_spares_those_who_share_its_snapshot(store, store_url, stack):
    leaving, staying = await take_together(stack, store, 2)
    blocker = await asyncpg.connect(store_url)
    stack.push_async_callback(blocker.close)
    async with blocker.transaction():
        await blocker.execute("LOCK sofadb_rows")
        read = asyncio.create_task(leaving.get(b"key"))
        blocked = "SELECT count(*) FROM pg_locks WHERE NOT granted"
        await eventually(lambda: blocker.fetchval(blocked))
        read.cancel()
        # Time for a cancellation to reach PostgreSQL, if one were sent.
        await asyncio.sleep(0.2)
    assert await staying.get(b"key") is None


async def test_clients_that_do_not_read_hold_up_nothing(start_nodes, store_url):
    [node] = await start_nodes(store_url)
    for name in ("db", "small", "copy"):
        await node.create_database(name)
    docs = [{"_id": f"{n}", "text": "x" * 100_000} for n in range(120)]
    assert (await node.db.post("_bulk_docs", {"docs": docs})).status == 201
    small = node.database("small")

    async with AsyncExitStack() as stack:
        paths = ["db/_all_docs", "db/_changes"] * CONNECTIONS
        requests = [node.open("GET", path, include_docs=True) for path in paths]
        unread = [await stack.enter_async_context(request) for request in requests]
        assert {response.status for response in unread} == {200}

        await node.db.write("later", {})
        await small.write("_design/d", {"views": {"v": {"map": "function (doc) { emit(1) }"}}})
        await small.write("doc", {})
        assert (await small.get("_design/d/_view/v"))["total_rows"] == 1
        await node.post("_replicate", {"source": "small", "target": "copy"})
        assert await node.database("copy").tops() == await small.tops()

        outcomes = set()
        for response in unread:
            try:
                answer = json.loads(await response.read())
                outcomes.add(len(answer.get("rows") or answer["results"]))
            except ClientPayloadError:
                outcomes.add("cut")
        assert outcomes == {len(docs), "cut"}
