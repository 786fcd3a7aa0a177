"""Servers in the test's own process, on real LevelDB or, with `--store postgres`, PostgreSQL."""

import compileall
import itertools
import logging
import sys
from contextlib import AsyncExitStack
from functools import partial

import msgspec
import pytest
from aiohttp import ClientSession, web
from aiohttp.test_utils import BaseTestServer
from yarl import URL

from sofadb.database.author import SystemAuthor
from sofadb.database.catalog import Catalog
from sofadb.http.api import Api
from sofadb.settings import Settings
from sofadb.storage.leveldb.store import LevelStore
from sofadb.wire.document import Limits
from tests.consistency import assert_consistent
from tests.http.client import Client
from tests.postgres import Postgres
from tests.processes import CHECKOUT
from tests.replication.proxy import Proxy
from tests.shelf import Shelf


def pytest_addoption(parser):
    parser.addoption(
        "--store",
        choices=["leveldb", "postgres"],
        default="leveldb",
        help="where the servers in the tests' own process keep their data",
    )


def pytest_runtest_setup(item):
    if item.config.getoption("store") != "leveldb" and item.get_closest_marker("leveldb"):
        pytest.skip("it tests LevelDB itself")


def pytest_configure(config):
    config.addinivalue_line("markers", "leveldb: skipped with any other --store")
    # Hundreds of processes import it. Where Python may not save bytecode, each would compile it.
    compileall.compile_dir(CHECKOUT / "sofadb", quiet=2)


@pytest.fixture(autouse=True)
def _process_settings():
    """A command that runs in this process changes them, which must not outlast its test."""
    limit = sys.getrecursionlimit()
    yield
    sys.setrecursionlimit(limit)
    for name in ("aiohttp.server", "sofadb.access"):
        logging.getLogger(name).filters.clear()


class ApiServer(BaseTestServer):
    def __init__(self, api: Api) -> None:
        super().__init__(port=api.server.settings.port)
        self.api = api

    async def _make_runner(self, **_options) -> web.ServerRunner:
        return web.ServerRunner(self.api.web_server())


class RunningServer(Client):
    """A client of one server, which it can also stop."""

    def __init__(self, session: ClientSession, url: str, api: Api, cleanup: AsyncExitStack) -> None:
        super().__init__(session, url)
        self.api = api
        self.catalog = api.server.service._catalog
        self.background = api.server.service._background
        self.data = api.server.settings.data
        self.settings = msgspec.structs.asdict(api.server.settings) | {"port": URL(url).port}
        """What `start_server` needs to bring this one back, at the same address."""
        self._cleanup = cleanup

    async def stop(self) -> None:
        await self._cleanup.aclose()


@pytest.fixture(scope="session")
def shelf(request):
    if request.config.getoption("store") == "leveldb":
        return None
    return Shelf(request.getfixturevalue("hasty_postgres"))


@pytest.fixture
async def start_server(shelf, aiohttp_client, tmp_path):
    """`await start_server(**settings)`. Each server has its own data unless `data` says where.

    When a server stops, its data must pass the consistency check.
    """
    numbers = itertools.count(1)

    async with AsyncExitStack() as servers:
        if shelf:
            servers.push_async_callback(shelf.take_back)

        async def start(**settings) -> RunningServer:
            defaults = {
                "data": str(tmp_path / f"server-{next(numbers)}"),
                "node": "test",
                "port": 0,
            }
            settings = defaults | settings
            if shelf and "store" not in settings:
                settings["store"] = await shelf.lend(str(settings["data"]))
            cleanup = await servers.enter_async_context(AsyncExitStack())
            api = await cleanup.enter_async_context(Api.open(Settings(**settings)))
            cleanup.push_async_callback(assert_consistent, api.server.service._catalog.store)
            http = await aiohttp_client(ApiServer(api))
            cleanup.push_async_callback(http.close)
            cleanup.callback(api.stop_feeds)
            return RunningServer(http.session, str(http.make_url("")), api, cleanup)

        yield start


@pytest.fixture
async def server(start_server):
    return await start_server()


@pytest.fixture
async def db(server):
    """An empty database named `db`."""
    return await server.create_database("db")


@pytest.fixture
def start_proxy(aiohttp_raw_server):
    """`await start_proxy(database, rule)`. Its `url` stands for the database's."""

    async def start(database, rule=None) -> Proxy:
        proxy = Proxy(database, rule)
        listener = await aiohttp_raw_server(proxy.handle)
        proxy.url = str(listener.make_url(URL(database.url).path))
        return proxy

    return start


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def hasty_postgres():
    """A cluster that is never crashed, and so need not sync a database for each server."""
    with Postgres() as cluster:
        cluster.sql("ALTER SYSTEM SET fsync = off")
        cluster.sql("SELECT pg_reload_conf()")
        yield cluster


@pytest.fixture
async def catalog(tmp_path):
    opened = await Catalog.open(
        await LevelStore.open(tmp_path), partial(SystemAuthor, "a"), Limits()
    )
    await opened.create("db")
    yield opened
    try:
        await assert_consistent(opened.store)
    finally:
        await opened.close()


@pytest.fixture
async def database(catalog):
    return await catalog.get("db")
