"""Reading a data directory that may be past opening, through a copy that is made to open."""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from sofadb.errors import Damaged
from sofadb.storage.files import Files
from sofadb.storage.leveldb.binding import open_unchecked, rebuild_manifest
from sofadb.storage.leveldb.logs import Manifest, logs_in, read_log, read_manifest, write_log
from sofadb.storage.leveldb.view import View

_WRITE = rb"[\x00\x01]([\x80-\xff]?[\x00-\x7f])(?=%b)"
"""In a commit: delete or put, the length of the key, and the start of the key."""


class Salvage(View):
    """Damaged blocks still raise `Damaged`. Opening and closing it block, so use a thread."""

    def __init__(self, directory: Path, copy: Path) -> None:
        self.flaws: list[str] = []
        """What had to be given up to open it."""
        self._directory = directory
        self._unreadable: list[bytes] = []
        original = directory / "leveldb"
        copy.mkdir()
        for table in original.glob("*.ldb"):
            _link(table, copy / table.name)
        manifest = self._manifest(original)
        for path in logs_in(original, manifest.first_log if manifest else 0):
            self._copy_log(path, copy / path.name)
        if manifest:
            self._copy_manifest(manifest, copy)
        elif rebuild_manifest(copy):
            self.flaws.append("tables are damaged too, so any document may be lost or outdated")
        super().__init__(open_unchecked(copy), Files(directory / "files"))

    def close(self) -> None:
        self.detach().close()

    def files(self, folder: str) -> Iterator[tuple[str, int]]:
        """The name and size of each."""
        if (path := self._directory / "files" / folder).is_dir():
            with os.scandir(path) as entries:
                for entry in entries:
                    if entry.is_file():
                        yield f"{folder}/{entry.name}", entry.stat().st_size

    def lost_writes(self, prefix: bytes) -> set[bytes]:
        """The keys with this prefix that can be made out in the log's unreadable commits."""
        pattern, keys = re.compile(_WRITE % re.escape(prefix)), set()
        for data in self._unreadable:
            for found in pattern.finditer(data):
                length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(found[1]))
                if length >= len(prefix):
                    keys.add(data[found.end() : found.end() + length])
        return keys

    def has_lost_write(self, key: bytes) -> bool:
        return any(key in data for data in self._unreadable) and key in self.lost_writes(key)

    def _manifest(self, folder: Path) -> Manifest | None:
        try:
            manifest = read_manifest(folder)
            # If its last edits are lost, what seems to be missing lives on in tables that it lacks.
            if not (manifest.missing() and set(folder.glob("*.ldb")) - manifest.tables):
                return manifest
            self.flaws += (f"{path.name} is listed but missing" for path in manifest.missing())
        except Damaged:
            pass
        self.flaws.append("the list of tables was made anew, so what was purged may be back")
        return None

    def _copy_manifest(self, manifest: Manifest, copy: Path) -> None:
        (copy / manifest.path.name).write_bytes(manifest.path.read_bytes()[: manifest.tail])
        (copy / "CURRENT").write_text(f"{manifest.path.name}\n")
        for path in manifest.missing():
            # An empty table fails the reads that need it, which shows what it may have held.
            (copy / path.name).touch()
            self.flaws.append(f"{path.name} is missing, so any document may be lost or outdated")

    def _copy_log(self, path: Path, copy: Path) -> None:
        data = path.read_bytes()
        records, gaps, tail = read_log(data, commits=True)
        copy.write_bytes(write_log(records))
        for gap in gaps if tail is None else [*gaps, slice(tail, len(data))]:
            self._unreadable.append(data[gap])
            self.flaws.append(
                f"the writes in bytes {gap.start} to {gap.stop} of {path.name} are lost, "
                "also to documents that are not listed here"
            )


def _link(table: Path, copy: Path) -> None:
    """LevelDB never changes a table, so the copy can share it."""
    try:
        copy.hardlink_to(table)
    except OSError:
        shutil.copyfile(table, copy)
