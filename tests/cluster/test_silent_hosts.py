"""Hosts that neither answer nor refuse."""

import asyncio
import socket

import pytest

from sofadb.errors import SetupError, Unavailable
from sofadb.storage.postgres.store import PostgresStore
from tests.cluster.relay import Relay
from tests.http.client import eventually
from tests.postgres import Postgres


def url_of(*ports, database="postgres"):
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"postgresql://sofadb@{hosts}/{database}?sslmode=disable&connect_timeout=1"


@pytest.fixture
def unreachable():
    """A port whose queue is full, so that the kernel drops attempts to connect."""
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as listener,
        socket.create_connection(listener.getsockname()),
    ):
        yield listener.getsockname()[1]


async def test_silent_hosts_are_passed_over_once(postgres, store_url, relay, unreachable):
    relay.silent = True
    database = store_url.rpartition("/")[2]
    url = url_of(unreachable, relay.port, postgres.port, database=database)
    store = await PostgresStore.open(url)
    assert all(await asyncio.gather(*(store.commit({b"%d" % n: b""}, {}) for n in range(6))))
    await store.close()
    assert relay.accepted == 1


async def test_a_failed_start_says_what_each_host_did(unreachable):
    with socket.socket() as closed, pytest.raises(SetupError) as refusal:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        await PostgresStore.open(url_of(unreachable, port))
    assert f":{unreachable}: no answer in 1 s" in refusal.value.reason
    assert f":{port}: connection refused" in refusal.value.reason


async def test_a_primary_that_falls_silent_during_a_commit_is_left(start_nodes):
    with Postgres() as primary, primary.standby() as standby:
        async with Relay(primary.port, primary.url()) as relay:
            [node] = await start_nodes(url_of(standby.port, relay.port))
            await node.create_database("db")
            await node.db.write("doc", {"list": []})
            await asyncio.gather(*(node.db.tops() for _ in range(8)))

            relay.silence_next_commit = True
            append = [{"op": "add", "path": "/list/-", "value": 1}]
            assert (await node.db.patch("doc", append)).status == 503
            await asyncio.to_thread(standby.promote)
            await eventually(lambda: node.db.has("doc"))

            # No pooled connection still leads to the old primary.
            await asyncio.gather(*(node.db.write(f"{n}", {}) for n in range(8)))
            assert {len(t) for t in await asyncio.gather(*(node.db.tops() for _ in range(8)))} == {
                9
            }
            assert await node.db.data("doc") == {"list": [1]}
            assert f":{relay.port} has gone silent" in node.process.log


async def test_silence_ends_reads_and_does_not_hold_up_closing(relay):
    store = await PostgresStore.open(relay.url + "&connect_timeout=1")
    await store.commit({b"key": b"value"}, {})
    async with store.snapshot() as reader:
        relay.silent = True
        reads = asyncio.gather(reader.get(b"key"), store.get(b"key"), return_exceptions=True)
        await asyncio.sleep(0)
        await store.close()
    for error in await reads:
        assert isinstance(error, Unavailable)
        assert "connection was closed" in error.reason, "it waited for the query's own timeout"


async def test_a_host_that_turns_unsafe_gets_no_new_connections(postgres, store_url):
    store = await PostgresStore.open(store_url)
    postgres.sql(f"ALTER DATABASE {store_url.rpartition('/')[2]} SET synchronous_commit = off")
    with pytest.raises(Unavailable, match="synchronous_commit is off"):
        await store.commit({b"key": b""}, {})
    await store.close()
