"""Putting a new file or data directory in the place of another, at once and only when whole."""

import asyncio
import ctypes
import errno
import os
import shutil
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import BinaryIO

from sofadb.errors import SetupError
from sofadb.storage.files import sync_directory
from sofadb.storage.leveldb.recovery import TORN
from sofadb.wording.system import os_cause

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2
_OURS = {"leveldb", "files", TORN}


@asynccontextmanager
async def whole_file(path: Path) -> AsyncIterator[BinaryIO]:
    """Only its owner may read it. If the block fails, `path` stays as it was."""
    try:
        if path.exists() and not path.is_file():
            raise SetupError(f"{path} is not a regular file")
        descriptor, name = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
        try:
            with open(descriptor, "w+b") as file:
                yield file
                await asyncio.to_thread(file.flush)
                await asyncio.to_thread(os.fsync, descriptor)
            os.replace(name, path)
        finally:
            Path(name).unlink(missing_ok=True)
        await asyncio.to_thread(sync_directory, path.parent)
    except OSError as error:
        raise SetupError(f"cannot write {path}: {os_cause(error)}") from None


@contextmanager
def file_errors(verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        raise SetupError(f"cannot {verb}: {place}{os_cause(error)}") from None


def check_replaceable(target: Path) -> bool:
    """Returns whether it holds anything."""
    if target.is_mount():
        raise SetupError(f"{target} is a mount point and cannot be swapped: use a folder inside it")
    names = set(os.listdir(target)) if target.exists() else set()
    if foreign := names - _OURS:
        raise SetupError(f"{target} holds {min(foreign)!r}, which is not SofaDB's: move it away")
    return bool(names)


@asynccontextmanager
async def beside(target: Path) -> AsyncIterator[Path]:
    """A new directory on the same file system. Whatever has its name at the end is removed."""
    target.parent.mkdir(parents=True, exist_ok=True)
    path = Path(tempfile.mkdtemp(".partial", f"{target.name}.", target.parent))
    try:
        yield path
    finally:
        await asyncio.to_thread(shutil.rmtree, path, ignore_errors=True)


def install(new: Path, target: Path, occupied: bool) -> None:
    """Not for a thread: Ctrl-C must not start the clean-up while the swap is under way."""
    sync_directory(new / "leveldb")
    sync_directory(new)
    if occupied:
        _swap(new, target)
    else:
        # This fails if a server has begun to use the directory in the meantime.
        new.rename(target)
    sync_directory(target.parent)


def _swap(new: Path, target: Path) -> None:
    """Afterwards `new` holds what `target` held."""
    if not _exchange(new, target):
        aside = new.with_suffix(".old")
        target.rename(aside)
        try:
            new.rename(target)
        except OSError:
            aside.rename(target)
            raise
        aside.rename(new)


def _exchange(one: Path, other: Path) -> bool:
    """False if this system, or this file system, cannot do it in one step."""
    rename = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
    if rename is None:
        return False
    if rename(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE) == 0:
        return True
    if (number := ctypes.get_errno()) in (errno.EINVAL, errno.ENOSYS):
        return False
    raise OSError(number, os.strerror(number))
