"""From the settings to a store."""

from pathlib import Path

from sofadb.errors import SetupError
from sofadb.storage.contract import Store
from sofadb.storage.leveldb.store import LevelStore


async def open_store(url: str, data: str) -> Store:
    """PostgreSQL if there is a `url`, and otherwise LevelDB in the directory `data`."""
    if not url:
        return await LevelStore.open(Path(data).expanduser())
    if not url.startswith(("postgresql://", "postgres://")):
        raise SetupError("the store must be a URL that starts with postgresql://")
    try:
        from sofadb.storage.postgres.store import PostgresStore
    except ModuleNotFoundError:
        raise SetupError('PostgreSQL needs an extra: pip install ".[postgres]"') from None
    return await PostgresStore.open(url)
