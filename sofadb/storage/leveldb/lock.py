"""Keeping everyone else out of a data directory.

LevelDB's own lock is a POSIX lock on the file `LOCK`. That does not keep out its own process, and
is dropped when the process closes any descriptor of the file. So `LOCK` is only ever opened under
a `flock` on its folder, which belongs to one descriptor, whatever path led there.
"""

import fcntl
import os
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sofadb.errors import SetupError


def in_use(directory: Path) -> SetupError:
    return SetupError(f"the data directory {directory} is locked: it is in use")


class Lock:
    """Held from its creation until `close`."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._descriptor = os.open(directory / "leveldb", os.O_RDONLY)
        # An open that was cancelled leaves nobody to call `close`.
        self._release = weakref.finalize(self, os.close, self._descriptor)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._release()
            raise in_use(directory) from None

    def is_in_place(self) -> bool:
        """Whether the path still leads to the folder that was locked."""
        return os.path.samestat(os.fstat(self._descriptor), (self._directory / "leveldb").stat())

    @contextmanager
    def with_leveldbs(self) -> Iterator[None]:
        """Take LevelDB's lock too, while it is closed. Earlier releases know only that one."""
        with (self._directory / "leveldb" / "LOCK").open("ab") as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise in_use(self._directory) from None
            yield

    def close(self) -> None:
        if self._release.alive:
            # A forked child may still have the descriptor.
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            self._release()


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Hold both locks without opening the data, which may be past opening, or not there yet."""
    if not (directory / "leveldb").is_dir():
        yield
        return
    with closing(Lock(directory)) as lock, lock.with_leveldbs():
        yield
