"""`sofadb restore` and `sofadb check` with `--store`."""

import asyncio

import pytest
from yarl import URL

from sofadb.cli.main import main
from sofadb.database import layout
from sofadb.database.upkeep.backup import decode, load
from sofadb.errors import SetupError
from sofadb.storage.opening import open_store
from tests.http.couch import attach, files_of
from tests.test_format import DATA

GOOD = str(DATA / "format-1.sofa")
LARGE = bytes(range(256)) * 3000


@pytest.fixture
def url(hasty_postgres):
    return hasty_postgres.new_database()


@pytest.fixture
async def store(url):
    opened = await open_store(url, "")
    yield opened
    await opened.close()


@pytest.fixture
async def copy(server, db, tmp_path):
    await db.fork("a", {"n": 0}, {"n": 1}, {"n": 2})
    await attach(db, "b/large", LARGE)
    await server.catalog.store.commit({layout.lease_key(b"job"): bytes(16)}, {})
    assert await sofadb("backup", server.url, str(tmp_path / "copy")) == 0
    return tmp_path / "copy"


def sofadb(*arguments):
    return asyncio.to_thread(main, arguments)


async def load_until(copy, store, interruption):
    """Load everything, but call `interruption` before the last commit."""

    async def frames(file):
        async for frame in decode(file, int):
            yield frame
        await interruption()

    with copy.open("rb") as file:
        await load(frames(file), store)


async def crash():
    raise ConnectionError


async def test_a_restore_that_broke_off_is_not_served_and_can_be_run_again(
    db, copy, url, store, start_server, capsys
):
    with pytest.raises(ConnectionError):
        await load_until(copy, store, crash)
    with pytest.raises(SetupError, match="has not finished"):
        await start_server(store=url)
    assert await sofadb("check", "--store", url) == 1

    assert await sofadb("restore", str(copy), "--store", url) == 0
    assert await store.get(layout.lease_key(b"job")) is None
    restored = (await start_server(store=url)).database("db")
    assert await restored.record("a") == await db.record("a")
    assert await files_of(restored, "b") == {"large": LARGE}
    assert await sofadb("check", "--store", url) == 0

    assert await sofadb("restore", GOOD, "--store", url) == 2
    assert "only be loaded into an empty store" in capsys.readouterr().err
    assert await restored.record("a") == await db.record("a")


async def test_a_later_restore_clears_away_an_earlier_one(copy, url, store, hasty_postgres):
    def files():
        return set(hasty_postgres.sql("SELECT name FROM sofadb_files", URL(url).name).split())

    async def overtake():
        earlier = files()
        assert await sofadb("restore", GOOD, "--store", url) == 0
        assert earlier and not earlier & files()

    with pytest.raises(SetupError, match="taken over"):
        await load_until(copy, store, overtake)
    assert await sofadb("check", "--store", url) == 0


async def test_a_damaged_backup_leaves_the_store_empty(copy, url, capsys):
    copy.write_bytes(copy.read_bytes()[:-1])
    assert await sofadb("restore", str(copy), "--store", url) == 2
    assert await sofadb("restore", GOOD, "--store", url, "--force") == 2
    assert await sofadb("check", "--store", url) == 2
    assert "the store is empty" in capsys.readouterr().err
