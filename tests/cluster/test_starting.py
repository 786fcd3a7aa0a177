import asyncio

import pytest

from sofadb.storage.postgres.store import PostgresStore
from tests.processes import Server


async def test_servers_start_at_once_on_an_empty_database(start_nodes, store_url):
    nodes = await start_nodes(*[store_url] * 3)
    assert len({(await node.get())["uuid"] for node in nodes}) == 1
    answers = await asyncio.gather(*(node.put("db") for node in nodes))
    assert sorted(answer.status for answer in answers) == [201, 412, 412]


async def test_stores_create_the_tables_in_the_same_instant(postgres, store_url):
    for store in await asyncio.gather(*(PostgresStore.open(store_url) for _ in range(8))):
        await store.close()
    assert postgres.sql("SELECT * FROM sofadb_schema", store_url.rpartition("/")[2]) == "1|1"


async def test_a_newer_schema_is_refused(postgres, store_url, tmp_path):
    await (await PostgresStore.open(store_url)).close()
    postgres.sql("UPDATE sofadb_schema SET version = 99", store_url.rpartition("/")[2])
    done = Server(tmp_path, "--store", store_url).fail_to_start()
    assert done.returncode == 2
    assert "schema version 99" in done.stderr


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://nobody:hunter2@127.0.0.1:{port}/postgres",
        "postgresql://sofadb:hunter2/x@127.0.0.1:{port}/postgres",
        "postgresql://sofadb@127.0.0.1:{port}/postgres?password=x&hunter2",
        "mysql://sofadb:hunter2@127.0.0.1:{port}/postgres",
    ],
)
def test_a_failed_start_does_not_show_the_password(postgres, tmp_path, url):
    done = Server(tmp_path, "--store", url.format(port=postgres.port)).fail_to_start()
    assert done.returncode == 2
    assert "store" in done.stderr
    assert "hunter2" not in done.stdout + done.stderr
