"""The format of LevelDB's logs, and of its manifest, which is a log too.

LevelDB cannot say where a log is flawed, and passes over some flaws in silence. So we read them.

A log is a series of 32 KiB blocks, and a record is split into fragments that stay within one. A
fragment has a checksum (4 bytes), a length (2) and a kind (1). In the write-ahead log a record is
one commit, which starts with its first sequence number (8 bytes) and how many keys it writes (4).
"""

import re
import struct
from collections.abc import Iterable, Iterator
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import google_crc32c

from sofadb.errors import Damaged

_BLOCK_BYTES = 32 << 10
_HEADER = struct.Struct("<IHB")
_COMMIT = struct.Struct("<QI")
_WHOLE, _FIRST, _MIDDLE, _LAST = 1, 2, 3, 4
_STARTING_KINDS = re.compile(b"[%c%c]" % (_WHOLE, _FIRST))
_LOG_NUMBER, _DROPPED_TABLE, _NEW_TABLE = 2, 6, 7
_FIELDS = {1: "b", 2: "n", 3: "n", 4: "n", 5: "nb", 6: "nn", 7: "nnnbb", 9: "n"}
"""What follows each tag of an edit: numbers, and bytes after their length."""


class Log(NamedTuple):
    records: list[bytes]
    gaps: list[slice]
    """What cannot be read, and has a sound record after it."""
    tail: int | None
    """From where on nothing can be read."""


def read_log(data: bytes, commits: bool) -> Log:
    """`commits` says that this is a write-ahead log."""
    cursor, records, gaps = _Cursor(data, commits), list[bytes](), list[slice]()
    while True:
        records += cursor.records(verify=True)
        if (flaw := cursor.at) == len(data):
            return Log(records, gaps, None)
        if not cursor.find_record():
            return Log(records, gaps, flaw)
        gaps.append(slice(flaw, cursor.at))


def is_well_formed(data: bytes) -> bool:
    """Quick, because it leaves out the checksums. In such a log LevelDB reports any that fails."""
    cursor = _Cursor(data, commits=True)
    for _ in cursor.records(verify=False):
        pass
    return cursor.at == len(data)


def write_log(records: Iterable[bytes]) -> bytes:
    data = bytearray()
    for record in records:
        done, kinds = 0, (_WHOLE, _FIRST)
        while done < len(record):
            data += bytes(_padding(len(data)))
            part = record[done : done + _room(len(data)) - _HEADER.size]
            done += len(part)
            kind, kinds = kinds[done < len(record)], (_LAST, _MIDDLE)
            data += _HEADER.pack(_checksum(kind, part), len(part), kind) + part
    return bytes(data)


class _Cursor:
    def __init__(self, data: bytes, commits: bool) -> None:
        self._data = data
        self._commits = commits
        self._sequences = range(1, 1 << 48)
        self.at = 0

    def records(self, verify: bool) -> Iterator[bytes]:
        """Go on to the end, or to the first record that is flawed."""
        while (found := self._record(self.at, verify)) and self._fits(found[0]):
            record, self.at = found
            if self._commits:
                due = sum(_COMMIT.unpack_from(record))
                self._sequences = range(due, due + len(self._data))
            yield record

    def find_record(self) -> bool:
        """Go to the next sound record, wherever it starts."""
        for kind in _STARTING_KINDS.finditer(self._data, self.at + _HEADER.size):
            start = kind.end() - _HEADER.size
            found = self._record(start, verify=False)
            if found and self._fits(found[0]) and self._record(start, verify=True):
                self.at = start
                return True
        return False

    def _fits(self, record: bytes) -> bool:
        """A torn write can expose the records of a deleted log, and an attachment can hold some."""
        if not self._commits:
            return True
        return len(record) >= _COMMIT.size and _COMMIT.unpack_from(record)[0] in self._sequences

    def _record(self, at: int, verify: bool) -> tuple[bytes, int] | None:
        """The record that starts here, and where it ends."""
        data, parts = self._data, list[bytes]()
        while (at := at + _padding(at)) + _HEADER.size <= len(data):
            checksum, length, kind = _HEADER.unpack_from(data, at)
            stop = at + _HEADER.size + length
            expected = (_MIDDLE, _LAST) if parts else (_WHOLE, _FIRST)
            if kind not in expected or stop > min(len(data), at + _room(at)):
                break
            parts.append(data[stop - length : stop])
            if verify and checksum != _checksum(kind, parts[-1]):
                break
            if kind in (_WHOLE, _LAST):
                return b"".join(parts), stop
            at = stop
        return None


def _room(at: int) -> int:
    return _BLOCK_BYTES - at % _BLOCK_BYTES


def _padding(at: int) -> int:
    return _room(at) if _room(at) < _HEADER.size else 0


def _checksum(kind: int, part: bytes) -> int:
    """CRC-32C, masked as LevelDB stores it."""
    crc: int = google_crc32c.value(bytes([kind]) + part)
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF


class Manifest(NamedTuple):
    """A log of edits, which add up to the list of files that hold the data."""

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
