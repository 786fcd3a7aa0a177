"""The consistency check, as tests and their clean-up use it."""

from sofadb.database.upkeep.check import check
from sofadb.storage.contract import Store


async def problems(store: Store) -> list[str]:
    return [problem async for problem in check(store)]


async def assert_consistent(store: Store) -> None:
    found = await problems(store)
    assert not found, "\n".join(found)
