import asyncio

from sofadb.errors import Unavailable
from tests.processes import PATIENCE


async def test_a_deleted_database_is_swept_after_an_outage(catalog, database, monkeypatch):
    store, delete_files = catalog.store, catalog.store.delete_files

    async def fail_once(name):
        monkeypatch.setattr(store, "delete_files", delete_files)
        raise Unavailable("the store is away")

    monkeypatch.setattr(store, "shared", True)
    monkeypatch.setattr(store, "delete_files", fail_once)
    monkeypatch.setattr("sofadb.database.catalog._RETRY_SECONDS", 0)
    await catalog.delete("db")
    await asyncio.wait_for(store.changed({database.keys.trash: b""}), PATIENCE)
    assert await store.get(database.keys.trash) is None
