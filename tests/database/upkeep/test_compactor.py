from sofadb.database import layout
from sofadb.database.upkeep.compactor import Compactor
from tests.http.client import eventually


async def test_a_damaged_database_does_not_end_the_rounds(catalog, database, caplog):
    await catalog.create("broken")
    damage = (await catalog.get("broken")).keys.top("a")
    await catalog.store.commit({damage: b"\xc1"}, {})
    forgotten = database.keys.loose_file("00")
    await catalog.store.commit({forgotten: layout.pack(0)}, {})

    async def swept():
        return await catalog.store.get(forgotten) is None

    compactor = Compactor(catalog, 0.01)
    try:
        await eventually(swept)
    finally:
        await compactor.close()
        await catalog.store.commit({damage: None}, {})
    assert "the pruning of 'broken' failed" in caplog.text
