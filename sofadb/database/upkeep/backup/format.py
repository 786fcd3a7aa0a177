"""The backup file. Version 1:

    "SofaDB backup 1\\n"
    frames, each a kind (1 byte), a length (4 bytes, big-endian) and that many bytes:
        R   rows of the store: a MessagePack array of [key, value]
        F   the name of a file, whose bytes are in the C frames that follow
        C   a chunk of that file
        E   the last frame: the SHA-256 of every byte before this payload

The rows are in the disk format that the first of them names, which has a version of its own.
"""

import asyncio
import hashlib
import os
import re
import struct
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from enum import Enum
from typing import BinaryIO, NamedTuple

from sofadb.errors import SetupError
from sofadb.pacing import sized

VERSION = 1
_OPENING = b"SofaDB backup %d\n" % VERSION
_ANY_OPENING = re.compile(rb"SofaDB backup (\d{1,9})\n")
_HEADER = struct.Struct(">cI")
_SUM_BYTES = 32
_ENDING = _HEADER.pack(b"E", _SUM_BYTES)
_READ_BYTES = 1 << 20


class Kind(Enum):
    ROWS = b"R"
    FILE = b"F"
    CHUNK = b"C"


class Frame(NamedTuple):
    kind: Kind
    payload: bytes


def damaged(cause: str) -> SetupError:
    return SetupError(f"the backup is cut or damaged: {cause}")


async def encode(frames: AsyncIterator[Frame]) -> AsyncGenerator[bytes, None]:
    total = hashlib.sha256(_OPENING)
    yield _OPENING
    async for kind, payload in frames:
        piece = _HEADER.pack(kind.value, len(payload)) + payload
        await sized(len(piece), total.update, piece)
        yield piece
    total.update(_ENDING)
    yield _ENDING + total.digest()


async def verify(file: BinaryIO, progress: Callable[[int], object]) -> None:
    """Read the whole file, without trusting any length in it."""
    left = await asyncio.to_thread(_begin, file) - _SUM_BYTES
    total = hashlib.sha256(_OPENING)
    while left > 0 and (chunk := await asyncio.to_thread(file.read, min(left, _READ_BYTES))):
        await sized(len(chunk), total.update, chunk)
        left -= len(chunk)
        progress(len(chunk))
    if await asyncio.to_thread(file.read, _SUM_BYTES) != total.digest():
        raise damaged("its checksum does not match")


async def decode(file: BinaryIO, progress: Callable[[int], object]) -> AsyncIterator[Frame]:
    """The frames of a verified file. It is summed again, in case it has changed since."""
    left = await asyncio.to_thread(_begin, file)
    total = hashlib.sha256(_OPENING)

    async def take(size: int) -> bytes:
        nonlocal left
        left -= size
        if left < 0 or len(data := await asyncio.to_thread(file.read, size)) < size:
            raise damaged("a frame runs past its end")
        await sized(size, total.update, data)
        progress(size)
        return data

    while (header := await take(_HEADER.size)) != _ENDING:
        letter, size = _HEADER.unpack(header)
        try:
            kind = Kind(letter)
        except ValueError:
            raise damaged(f"it has a frame of the unknown kind {letter!r}") from None
        yield Frame(kind, await take(size))
    if total.digest() != await take(_SUM_BYTES) or left:
        raise damaged("its checksum does not match")


def _begin(file: BinaryIO) -> int:
    """Go to the first frame. Returns how many bytes there are from there on."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    opening = _ANY_OPENING.fullmatch(file.readline(64))
    if opening is None:
        raise SetupError("the file is not a SofaDB backup")
    if opening[0] != _OPENING:
        raise SetupError(
            f"the backup has version {int(opening[1])}, and this SofaDB reads only {VERSION}"
        )
    return size - file.tell()
