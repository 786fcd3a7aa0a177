"""From the settings to a store."""

import os
from pathlib import Path

from sofadb.errors import SetupError
from sofadb.storage.contract import Store
from sofadb.storage.leveldb.store import LevelStore
from sofadb.wording.system import os_cause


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


def existing_directory(path: Path) -> Path:
    """The real path of a data directory, which may be damaged. Opening any other would make one."""
    directory = path.expanduser()
    try:
        if not os.listdir(directory / "leveldb"):
            raise SetupError(f"{directory} is not a data directory: it is empty")
    except OSError as error:
        raise SetupError(f"{directory} is not a data directory: {os_cause(error)}") from None
    return directory.resolve()
