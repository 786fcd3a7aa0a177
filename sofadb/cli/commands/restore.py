"""`sofadb restore`."""

import asyncio
import os
import shutil
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import BinaryIO

from sofadb.cli.arguments import add_place
from sofadb.cli.progress import progress_bar
from sofadb.cli.swap import locked, swap
from sofadb.cli.terminal import shown
from sofadb.database.backup.format import decode, verify
from sofadb.database.backup.load import load
from sofadb.errors import SetupError
from sofadb.storage.contract import Store
from sofadb.storage.files import sync_directory
from sofadb.storage.leveldb.store import LevelStore
from sofadb.storage.opening import open_store

_OURS = {"leveldb", "files"}


def configure(parser: ArgumentParser) -> None:
    parser.description = (
        "Verify FILE, build a data directory from it beside DIR, and put that in DIR's "
        "place; or load it into an empty store. "
        "The result is a new replica, with an identity of its own."
    )
    parser.epilog = "example: sofadb restore monday.sofa --data ./data"
    parser.add_argument("file", metavar="FILE", type=Path, help="made by `sofadb backup`")
    add_place(parser)
    parser.add_argument("--force", action="store_true", help="replace the data that DIR holds")
    parser.set_defaults(run=run)


async def run(options: Namespace) -> int:
    if options.store and options.force:
        raise SetupError("--force is for --data: a store must be empty, so create a new database")
    try:
        with options.file.open("rb") as file:
            if options.store:
                await _verify(file)
                databases = await _load(file, await open_store(options.store, ""))
            else:
                target = options.data.expanduser().resolve()
                occupied = _is_occupied(target, options.force)
                with locked(target):
                    databases = await _restore(file, target, occupied)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        raise SetupError(f"cannot restore: {place}{error.strerror or error}") from None
    where = "the store" if options.store else shown(str(options.data))
    print(f"restored {databases} database{'s' * (databases != 1)} to {where}")
    return 0


def _is_occupied(target: Path, force: bool) -> bool:
    if target.is_mount():
        raise SetupError(f"{target} is a mount point and cannot be swapped: use a folder inside it")
    names = set(os.listdir(target)) if target.exists() else set()
    if foreign := names - _OURS:
        raise SetupError(f"{target} holds {min(foreign)!r}, which is not SofaDB's: move it away")
    if names and not force:
        raise SetupError(f"{target} holds data: add --force to replace it")
    return bool(names)


async def _restore(file: BinaryIO, target: Path, occupied: bool) -> int:
    await _verify(file)
    target.parent.mkdir(parents=True, exist_ok=True)
    beside = Path(tempfile.mkdtemp(".partial", f"{target.name}.", target.parent))
    try:
        databases = await _load(file, await LevelStore.open(beside))
        _install(beside, target, occupied)
    finally:
        await asyncio.to_thread(shutil.rmtree, beside, ignore_errors=True)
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


def _install(beside: Path, target: Path, occupied: bool) -> None:
    """Not in a thread: Ctrl-C must not start the clean-up while the swap is under way."""
    sync_directory(beside / "leveldb")
    sync_directory(beside)
    if occupied:
        swap(beside, target)
    else:
        # This fails if a server has begun to use the directory in the meantime.
        beside.rename(target)
    sync_directory(target.parent)
