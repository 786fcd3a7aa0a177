"""Putting a new data directory in the place of another, at once."""

import ctypes
import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sofadb.errors import SetupError

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Hold LevelDB's lock without opening the data, which may be past opening."""
    if not (directory / "leveldb").is_dir():
        yield
        return
    with (directory / "leveldb" / "LOCK").open("ab") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise SetupError(f"the data directory {directory} is locked: it is in use") from None
        yield


def swap(new: Path, target: Path) -> None:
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
