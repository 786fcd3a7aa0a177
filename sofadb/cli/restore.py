"""`sofadb restore`."""

import asyncio
import os
import shutil
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import BinaryIO

from sofadb.cli.command import AddParser, progress_bar, shown
from sofadb.cli.swap import locked, swap, sync_directory
from sofadb.database.backup_format import decode, verify
from sofadb.database.backup_load import load
from sofadb.errors import SetupError
from sofadb.storage.leveldb import LevelStore

_OURS = {"leveldb", "files"}


def register(add_parser: AddParser) -> None:
    parser = add_parser(
        "restore",
        help="make a data directory from a backup",
        description="Verify FILE, build a data directory from it beside DIR, and put that in DIR's "
        "place. The result is a new replica, with an identity of its own.",
        epilog="example: sofadb restore monday.sofa --data ./data",
    )
    parser.add_argument("file", metavar="FILE", type=Path, help="made by `sofadb backup`")
    parser.add_argument("--data", metavar="DIR", type=Path, required=True, help="where to restore")
    parser.add_argument("--force", action="store_true", help="replace the data that DIR holds")
    parser.set_defaults(run=run)


async def run(options: Namespace) -> int:
    target = options.data.expanduser().resolve()
    try:
        with options.file.open("rb") as file:
            occupied = _is_occupied(target, options.force)
            with locked(target):
                databases = await _restore(file, target, occupied)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        raise SetupError(f"cannot restore: {place}{error.strerror or error}") from None
    print(f"restored {databases} database{'s' * (databases != 1)} to {shown(str(options.data))}")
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
    size = os.fstat(file.fileno()).st_size
    with progress_bar("bytes verified", size) as bar:
        await verify(file, bar.update)
    target.parent.mkdir(parents=True, exist_ok=True)
    beside = Path(tempfile.mkdtemp(".partial", f"{target.name}.", target.parent))
    try:
        store = await LevelStore.open(beside)
        try:
            with progress_bar("bytes restored", size) as bar:
                databases = await load(decode(file, bar.update), store)
        finally:
            await store.close()
        _install(beside, target, occupied)
    finally:
        await asyncio.to_thread(shutil.rmtree, beside, ignore_errors=True)
    return databases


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
