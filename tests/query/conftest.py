import pytest

from sofadb.query import blocks


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "FANOUT", 2)


@pytest.fixture
async def reads(monkeypatch, server):
    """The keys that have been read from the store, or from a snapshot of it."""
    keys = []

    def spy(kind):
        get, get_many, scan = kind.get, kind.get_many, kind.scan

        async def counted_get(self, key):
            keys.append(key)
            return await get(self, key)

        async def counted_get_many(self, wanted):
            keys.extend(wanted)
            return await get_many(self, wanted)

        async def counted_scan(self, *arguments):
            found = await scan(self, *arguments)
            keys.extend(key for key, _ in found)
            return found

        monkeypatch.setattr(kind, "get", counted_get)
        monkeypatch.setattr(kind, "get_many", counted_get_many)
        monkeypatch.setattr(kind, "scan", counted_scan)

    store = server.catalog.store
    async with store.snapshot() as reader:
        kinds = {*type(store).__mro__, *type(reader).__mro__}
    for kind in kinds:
        if "scan" in vars(kind):
            spy(kind)
    return keys
