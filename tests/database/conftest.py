from functools import partial

import pytest

from sofadb.database.author import SystemAuthor
from sofadb.database.catalog import Catalog
from sofadb.storage.leveldb.store import LevelStore
from sofadb.wire.document import Limits
from tests.consistency import assert_consistent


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
