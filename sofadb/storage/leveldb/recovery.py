"""Before LevelDB opens: cut off what a power cut tore, and refuse what is damaged.

Commits take turns, and each is synced before the next begins. So only the last record of a log can
be torn, and a flaw with a sound record after it is damage. LevelDB removes a file only after the
manifest's edit is synced, so a flawed last edit is torn only if the files before it are all there.
"""

import logging
import os
import time
from pathlib import Path

from sofadb.errors import Damaged
from sofadb.storage.files import sync_directory
from sofadb.storage.leveldb.logs import is_well_formed, logs_in, read_log, read_manifest

log = logging.getLogger(__name__)

TORN = "torn"
"""The folder in a data directory that keeps what was cut off."""
_UNREPORTED = ".unreported"


def cut_torn_tails(directory: Path, thorough: bool) -> None:
    """Raises `Damaged` before it changes anything. Unless `thorough`, LevelDB may find more."""
    folder = directory / "leveldb"
    try:
        manifest = read_manifest(folder)
    except Damaged:
        if any(path.stat().st_size for path in (*folder.glob("*.ldb"), *logs_in(folder))):
            raise
        # It is new, or was while being created. LevelDB starts afresh where this file is absent.
        (folder / "CURRENT").unlink(missing_ok=True)
        return
    if missing := manifest.missing():
        cause = f"{missing[0].name} is missing"
        raise Damaged.because(cause if manifest.tail is None else f"{manifest.path.name} is cut")
    for path, tail in _tails(logs_in(folder, manifest.first_log), thorough).items():
        _cut(path, tail, _UNREPORTED)
    if manifest.tail is not None:
        _cut(manifest.path, manifest.tail, "")


def unreported_tails(directory: Path) -> list[Path]:
    """The tails cut off the write-ahead log that `mark_reported` has not been called for."""
    return list(directory.glob(f"{TORN}/*{_UNREPORTED}"))


def mark_reported(tail: Path) -> None:
    tail.rename(tail.with_suffix(""))


def _tails(paths: list[Path], thorough: bool) -> dict[Path, int]:
    tails: dict[Path, int] = {}
    for path in paths:
        data = path.read_bytes()
        if not (thorough or tails) and is_well_formed(data):
            continue
        records, gaps, tail = read_log(data, commits=True)
        if gaps or (tails and records):
            flawed, place = (path, gaps[0].start) if gaps else min(tails.items())
            raise Damaged.because(
                f"{flawed.name} cannot be read at byte {place}, and later writes follow"
            )
        if tail is not None:
            tails[path] = tail
    return tails


def _cut(path: Path, tail: int, suffix: str) -> None:
    directory = path.parent.parent
    kept = directory / TORN / f"{time.time_ns()}-{path.name}-from-{tail}{suffix}"
    kept.parent.mkdir(exist_ok=True)
    with path.open("r+b") as file:
        file.seek(tail)
        with kept.open("wb") as copy:
            size = copy.write(file.read())
            copy.flush()
            os.fsync(copy.fileno())
        sync_directory(kept.parent)
        sync_directory(directory)
        file.truncate(tail)
        os.fsync(file.fileno())
    log.warning(
        "%s ended in a torn write: its last %d bytes were cut off, and are kept in %s",
        path.name,
        size,
        str(kept).removesuffix(suffix),
    )
