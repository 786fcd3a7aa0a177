"""LevelDB's manifest: a log of edits, which add up to the list of files that hold the data."""

import re
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

from sofadb.errors import Damaged
from sofadb.storage.leveldb.logs import read_log

_LOG_NUMBER, _DROPPED_TABLE, _NEW_TABLE = 2, 6, 7
_FIELDS = {1: "b", 2: "n", 3: "n", 4: "n", 5: "nb", 6: "nn", 7: "nnnbb", 9: "n"}
"""What follows each tag of an edit: numbers, and bytes after their length."""


class Manifest(NamedTuple):
    path: Path
    tail: int | None
    """Where its last, torn edit starts."""
    first_log: int
    """Earlier logs have been turned into tables."""
    tables: set[Path]

    def missing(self) -> list[Path]:
        logs = [self.path.with_name(f"{self.first_log:06}.log")] if self.first_log else []
        return [path for path in (*sorted(self.tables), *logs) if not path.exists()]


def read_manifest(folder: Path) -> Manifest:
    try:
        current = re.fullmatch(rb"(MANIFEST-[0-9]+)\n", (folder / "CURRENT").read_bytes())
        if current is None:
            raise Damaged.because("CURRENT names no manifest")
        path = folder / current[1].decode()
        log = read_log(path.read_bytes(), commits=False)
    except FileNotFoundError as error:
        raise Damaged.because(f"{Path(error.filename).name} is missing") from None
    first_log, tables = None, set()
    for edit in map(BytesIO, log.records):
        while tag := _number(edit):
            numbers = _numbers(edit, _FIELDS[tag])
            if tag == _LOG_NUMBER:
                first_log = numbers[0]
            elif tag == _DROPPED_TABLE:
                tables.discard(numbers[1])
            elif tag == _NEW_TABLE:
                tables.add(numbers[1])
    if log.gaps or first_log is None:
        raise Damaged.because(f"{path.name} cannot be read")
    return Manifest(path, log.tail, first_log, {folder / f"{number:06}.ldb" for number in tables})


def logs_in(folder: Path, first: int = 0) -> list[Path]:
    """The write-ahead logs, oldest first."""
    numbered = {int(path.stem): path for path in folder.glob("*.log") if path.stem.isdecimal()}
    return [numbered[number] for number in sorted(numbered) if number >= first]


def _numbers(edit: BytesIO, fields: str) -> list[int]:
    numbers = []
    for field in fields:
        if field == "n":
            numbers.append(_number(edit))
        else:
            edit.read(_number(edit))
    return numbers


def _number(edit: BytesIO) -> int:
    """A varint, or 0 at the end."""
    number = shift = 0
    while (byte := int.from_bytes(edit.read(1))) & 0x80:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
    return number | byte << shift
