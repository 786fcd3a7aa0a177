"""`sofadb restore`."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import BinaryIO

from sofadb.cli.arguments import add_place
from sofadb.cli.progress import progress_bar
from sofadb.cli.swap import beside, check_replaceable, file_errors, install
from sofadb.cli.terminal import shown
from sofadb.database.upkeep.backup import decode, load, verify
from sofadb.errors import SetupError
from sofadb.storage.contract import Store
from sofadb.storage.leveldb.binding import locked
from sofadb.storage.leveldb.store import LevelStore
from sofadb.storage.opening import open_store

DESCRIPTION = (
    "Verify FILE, build a data directory from it beside DIR, and put that in DIR's "
    "place; or load it into an empty store. "
    "The result is a new replica, with an identity of its own."
)
EPILOG = "example: sofadb restore monday.sofa --data ./data"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="made by `sofadb backup`")
    add_place(parser)
    parser.add_argument("--force", action="store_true", help="replace the data that DIR holds")


async def run(options: Namespace) -> int:
    if options.store and options.force:
        raise SetupError("--force is for --data: a store must be empty, so create a new database")
    with file_errors("restore"), options.file.open("rb") as file:
        if options.store:
            await _verify(file)
            databases = await _load(file, await open_store(options.store, ""))
        else:
            target = options.data.expanduser().resolve()
            if (occupied := check_replaceable(target)) and not options.force:
                raise SetupError(f"{target} holds data: add --force to replace it")
            with locked(target):
                databases = await _restore(file, target, occupied)
    where = "the store" if options.store else shown(str(options.data))
    print(f"restored {databases} database{'s' * (databases != 1)} to {where}")
    return 0


async def _restore(file: BinaryIO, target: Path, occupied: bool) -> int:
    await _verify(file)
    async with beside(target) as new:
        databases = await _load(file, await LevelStore.open(new))
        install(new, target, occupied)
    return databases


async def _verify(file: BinaryIO) -> None:
    with progress_bar("bytes verified", os.fstat(file.fileno()).st_size) as bar:
        await verify(file, bar.update)


async def _load(file: BinaryIO, store: Store) -> int:
    try:
        with progress_bar("bytes restored", os.fstat(file.fileno()).st_size) as bar:
            return await load(decode(file, bar.update), store)
    finally:
        await store.close()
