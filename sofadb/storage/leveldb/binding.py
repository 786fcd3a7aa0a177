"""Locking and opening LevelDB through plyvel, and reading its errors."""

import errno
import fcntl
import os
import re
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from sofadb.errors import Damaged, SetupError, SofaError, refused
from sofadb.storage.contract import TORN_KEY
from sofadb.storage.files import sync_directory
from sofadb.storage.leveldb.recovery import cut_torn_tails, mark_reported, unreported_tails
from sofadb.wording.system import os_cause

if sys.version_info >= (3, 13):
    import plyvel_next as plyvel
else:
    import plyvel

Error: type[Exception] = plyvel.Error
# plyvel raises RuntimeError for a database, or a snapshot of one, that has been closed.
FAILURES = (Error, RuntimeError)

# `max_open_files` stays at 1,000. Tables are mapped, so fewer would make the process look smaller,
# but a get that must open one costs tens of times more, and the kernel takes such pages back.
_OPTIONS = {
    # Covers logs, indexes, filters and compactions. Each read must ask for its own checksums.
    "paranoid_checks": True,
    "bloom_filter_bits": 10,
    "write_buffer_size": 16 << 20,
    "lru_cache_size": 16 << 20,
}
_SPARE_BYTES = 1 << 20
_CORRUPTION = re.compile(r"Corruption: (?:.*/)?(.*)")
_LOST_TABLE = re.compile(
    rf"([0-9]+\.ldb): (?:{os.strerror(errno.EINVAL)}|{os.strerror(errno.ENOENT)})$"
)


def in_use(directory: Path) -> SetupError:
    return SetupError(
        f"the data directory {directory} is locked: it is in use. "
        "Stop the other SofaDB, or use another directory"
    )


class Lock:
    """Keeps everyone else out of a data directory, from its creation until `close`.

    LevelDB's own lock is a POSIX lock on the file `LOCK`. That does not keep out its own process,
    and is dropped when the process closes any descriptor of the file. So `LOCK` is only ever opened
    under a `flock` on its folder, which belongs to one descriptor, whatever path led there.
    """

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


def open_directory(directory: Path) -> tuple[Any, Lock]:
    """Lock and open a data directory, creating it if need be."""
    try:
        _create(directory)
        with ExitStack() as undo:
            lock = undo.enter_context(closing(Lock(directory)))
            database = undo.enter_context(closing(_recovered(directory, lock)))
            if tails := unreported_tails(directory):
                _report(database)
            for tail in tails:
                mark_reported(tail)
            undo.pop_all()
    except (OSError, Error) as error:
        raise _cannot_open(directory, error) from None
    return database, lock


def reopen(directory: Path, lock: Lock) -> Any:
    """After a failed write. Its client was told so, and its torn tail is no news."""
    try:
        if not lock.is_in_place():
            raise SetupError(f"the data directory {directory} has been moved")
        with ExitStack() as undo:
            database = undo.enter_context(closing(_recovered(directory, lock)))
            for tail in unreported_tails(directory):
                mark_reported(tail)
            undo.pop_all()
    except (OSError, Error) as error:
        raise _cannot_open(directory, error) from None
    return database


def open_unchecked(folder: Path) -> Any:
    try:
        return plyvel.DB(str(folder), **_OPTIONS)
    except Error as error:
        raise SetupError(f"cannot open {folder}: {message(error)}") from None


def rebuild_manifest(folder: Path) -> bool:
    """List whatever tables and logs there are. Returns whether damaged parts were dropped."""
    try:
        plyvel.repair_db(str(folder), **_OPTIONS)
        # Until the tables are merged, a get takes the newest file's value, and not the newest.
        with closing(open_unchecked(folder)) as database:
            database.compact_range()
            # A compaction tells of its failure only through the next write.
            database.write_batch().write()
    except Error as error:
        raise SetupError(f"cannot rebuild {folder}: {message(error)}") from None
    return any(folder.glob("lost/*.ldb"))


def _create(directory: Path) -> None:
    folder = directory / "leveldb"
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(exist_ok=True)
    for path in new:
        sync_directory(path.parent)


def _recovered(directory: Path, lock: Lock) -> Any:
    def attempt(thorough: bool) -> Any:
        with lock.with_leveldbs():
            cut_torn_tails(directory, thorough)
        return plyvel.DB(str(directory / "leveldb"), create_if_missing=True, **_OPTIONS)

    try:
        database = attempt(thorough=False)
    except plyvel.CorruptionError:
        database = attempt(thorough=True)
    # LevelDB has just renamed a file into place, and does not sync that.
    sync_directory(directory / "leveldb")
    return database


def _report(database: Any) -> None:
    """A store that is left empty has nobody to tell, and must still look new."""
    with database.iterator(verify_checksums=True) as rows:
        if next(rows, None):
            database.put(TORN_KEY, b"", sync=True)


def _cannot_open(directory: Path, error: Exception) -> SofaError:
    cause = os_cause(error) if isinstance(error, OSError) and error.errno else message(error)
    if cause.startswith("IO error: lock"):
        return in_use(directory)
    if damage := damage_in(error):
        return Damaged.because(damage)
    return SetupError(f"cannot open the data directory {directory}: {cause}")


def check_room(directory: Path) -> None:
    """Opening turns the log into a table. Were that to fail, reads would stop as well."""
    try:
        needed = _SPARE_BYTES + sum(each.stat().st_size for each in directory.glob("leveldb/*.log"))
        # Asking first spares a disk that is plainly full from being filled by each refused write.
        disk = os.statvfs(directory)
        if disk.f_blocks and disk.f_bfree * disk.f_frsize < needed:
            raise refused(errno.ENOSPC)
        with tempfile.TemporaryFile(dir=directory) as probe:
            for _ in range(0, needed, _SPARE_BYTES):
                probe.write(bytes(_SPARE_BYTES))
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        raise refused(error.errno) from error


def damage_in(error: Exception) -> str | None:
    """What is damaged, if that is the error's cause. Clients see this, so it names no folder."""
    if found := _LOST_TABLE.search(message(error)):
        return f"{found[1]} is missing or cut short"
    found = _CORRUPTION.match(message(error))
    return f"LevelDB reports {found[1]!r}" if found else None


def refusal(text: str) -> SofaError:
    """LevelDB gives only a text, which ends in the system's own and also names our files."""
    for number in errno.errorcode:
        if text.endswith(os.strerror(number)):
            return refused(number)
    return refused(None)


def message(error: Exception) -> str:
    text = error.args[0] if error.args else ""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(error)
