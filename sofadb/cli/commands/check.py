"""`sofadb check`."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from sofadb.cli.arguments import add_place
from sofadb.cli.terminal import shown
from sofadb.database import layout
from sofadb.database.check import check
from sofadb.errors import SetupError
from sofadb.storage.contract import Store
from sofadb.storage.leveldb.store import LevelStore
from sofadb.storage.opening import open_store


def configure(parser: ArgumentParser) -> None:
    parser.description = (
        "Verify tops, histories, feeds, counts, indexes and attachments against each "
        "other, and print one line for each problem. "
        "A data directory must not be in use; a store may be. "
        "Exits 0 if all is well, 1 if there are problems, and 2 if it could not check."
    )
    add_place(parser)
    parser.set_defaults(run=run)


async def run(options: Namespace) -> int:
    store = await (_open_shared(options.store) if options.store else _open(options.data))
    problems = 0
    try:
        async for problem in check(store):
            problems += 1
            print(shown(problem))
    finally:
        await store.close()
    print(f"problems found: {problems}" if problems else "no problems found", file=sys.stderr)
    return 1 if problems else 0


async def _open(directory: Path) -> Store:
    directory = directory.expanduser()
    try:
        (directory / "leveldb" / "CURRENT").stat()
    except OSError as error:
        raise SetupError(f"{directory} is not a data directory: {error.strerror}") from None
    return await LevelStore.open(directory)


async def _open_shared(url: str) -> Store:
    store = await open_store(url, "")
    if not await store.scan(b"", layout.END, 1):
        await store.close()
        raise SetupError("the store is empty: no server has used it")
    return store
