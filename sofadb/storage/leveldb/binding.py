"""Opening LevelDB through plyvel, and reading its errors."""

import errno
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from sofadb.errors import SetupError, SofaError
from sofadb.storage.files import refused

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
    "create_if_missing": True,
    "paranoid_checks": True,
    "bloom_filter_bits": 10,
    "write_buffer_size": 16 << 20,
    "lru_cache_size": 16 << 20,
}
_SPARE_BYTES = 1 << 20


def open_database(directory: Path) -> Any:
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        return plyvel.DB(str(directory / "leveldb"), **_OPTIONS)
    except (OSError, Error) as error:
        cause = message(error)
        if cause.startswith("IO error: lock"):
            raise SetupError(f"the data directory {directory} is locked: it is in use") from None
        raise SetupError(f"cannot open the data directory {directory}: {cause}") from None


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


def refusal(text: str) -> SofaError:
    """LevelDB gives only a text, which ends in the system's own and also names our files."""
    for number in errno.errorcode:
        if text.endswith(os.strerror(number)):
            return refused(number)
    return refused(None)


def message(error: Exception) -> str:
    text = error.args[0] if error.args else ""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(error)
