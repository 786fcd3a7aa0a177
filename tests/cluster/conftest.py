"""Server processes that share one PostgreSQL database."""

import asyncio
import itertools
from contextlib import AsyncExitStack

import pytest
from aiohttp import ClientSession, ClientTimeout, DummyCookieJar

from sofadb.storage.postgres.store import PostgresStore
from tests.cluster.relay import Relay
from tests.consistency import assert_consistent
from tests.http.client import Client
from tests.processes import PATIENCE, Server


class Node(Client):
    def __init__(self, session: ClientSession, process: Server) -> None:
        super().__init__(session, process.url)
        self.process = process
        self.db = self.database("db")


@pytest.fixture
def store_url(postgres):
    return postgres.new_database()


@pytest.fixture
async def store(store_url):
    """The test's own view of the store, which must be consistent at the end."""
    opened = await PostgresStore.open(store_url)
    yield opened
    try:
        await assert_consistent(opened)
    finally:
        await opened.close()


@pytest.fixture
async def relay(postgres, store_url):
    async with Relay(postgres.port, store_url) as opened:
        yield opened


@pytest.fixture
async def start_nodes(tmp_path):
    """`await start_nodes(url, url)` starts a server for each, all at once."""
    numbers = itertools.count(1)
    timeout = ClientTimeout(PATIENCE)
    processes = []

    async with AsyncExitStack() as stack:
        session = ClientSession(timeout=timeout, cookie_jar=DummyCookieJar())
        await stack.enter_async_context(session)

        async def start_one(url, env) -> Node:
            (directory := tmp_path / f"node-{next(numbers)}").mkdir()
            process = Server(directory, "--store", url, "--node", directory.name, env=env)
            processes.append(process)
            stack.callback(process.kill)
            # In a thread, because its way to PostgreSQL may lead through this event loop.
            await asyncio.to_thread(process.start)
            return Node(session, process)

        async def start(*urls, **env) -> list[Node]:
            env.setdefault("SOFADB_JAVASCRIPT_SECONDS", str(PATIENCE))
            return await asyncio.gather(*(start_one(url, env) for url in urls))

        yield start
    for process in processes:
        assert "Traceback" not in process.log, process.log
