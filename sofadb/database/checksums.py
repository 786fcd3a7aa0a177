"""Reading an attachment's file, which no store has a checksum for. No byte is given unverified."""

import hashlib
import logging
import zlib
from collections.abc import AsyncIterator
from typing import TypeVar

from sofadb.database.layout import SUMMED_BYTES, Blob
from sofadb.errors import Damaged
from sofadb.storage.contract import Reader

log = logging.getLogger(__name__)

T = TypeVar("T")

_SUM_BYTES = 4
_FILES_REMEMBERED = 256
_learned: dict[str, bytes] = {}
"""The sums of files that were stored without them."""
_flawed: dict[str, int] = {}
"""Where files were found damaged. Looking there first gives an error, not half an answer."""


class Sums:
    """`Blob.sums`, of bytes that come in chunks of any size."""

    def __init__(self) -> None:
        self._sums: list[int] = []
        self._room = 0

    def update(self, chunk: bytes) -> None:
        rest = memoryview(chunk)
        while rest:
            if not self._room:
                self._sums.append(0)
                self._room = SUMMED_BYTES
            part, rest = rest[: self._room], rest[self._room :]
            self._sums[-1] = zlib.crc32(part, self._sums[-1])
            self._room -= len(part)

    def digest(self) -> bytes:
        return b"".join(each.to_bytes(_SUM_BYTES) for each in self._sums)


async def read_verified(
    reader: Reader, name: str, blob: Blob, start: int, stop: int
) -> AsyncIterator[bytes]:
    """These bytes of the blob's file. Raises `Damaged`, or `NotFound` if the file is gone."""
    sums = blob.sums or _learned.get(name) or await _learn(reader, name, blob)

    async def piece(at: int) -> bytes:
        end, place = min(at + SUMMED_BYTES, blob.length), at // SUMMED_BYTES * _SUM_BYTES
        try:
            data = b"".join([chunk async for chunk in reader.read_file(name, at, end)])
            if zlib.crc32(data).to_bytes(_SUM_BYTES) != sums[place : place + _SUM_BYTES]:
                raise _changed(name)
        except Damaged:
            _remember(_flawed, name, at)
            raise
        return data

    places = range(start - start % SUMMED_BYTES, stop, SUMMED_BYTES)
    if (flaw := _flawed.get(name, -1)) in places:
        await piece(flaw)
    for at in places:
        yield (await piece(at))[max(0, start - at) : stop - at]


async def _learn(reader: Reader, name: str, blob: Blob) -> bytes:
    sums, whole = Sums(), hashlib.sha256()
    async for chunk in reader.read_file(name, 0, blob.length):
        sums.update(chunk)
        whole.update(chunk)
    if whole.digest() != blob.sha256:
        raise _changed(name)
    return _remember(_learned, name, sums.digest())


def _changed(name: str) -> Damaged:
    log.error("the attachment file %s is damaged", name)
    return Damaged.because(f"the attachment file {name} does not match its checksum")


def _remember(table: dict[str, T], name: str, value: T) -> T:
    table[name] = value
    for old in list(table)[:-_FILES_REMEMBERED]:
        table.pop(old, None)
    return value
