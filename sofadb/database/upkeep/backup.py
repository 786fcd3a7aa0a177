"""Copying a store from one snapshot to a file, and loading it. Version 1 of the file:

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
import logging
import os
import re
import struct
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from enum import Enum
from typing import BinaryIO, NamedTuple
from weakref import WeakKeyDictionary

import msgspec

from sofadb.database import layout
from sofadb.database.checksums import read_verified
from sofadb.database.layout import Keys
from sofadb.database.upkeep.renewal import new_uuid, renewed
from sofadb.errors import Damaged, NotFound, SetupError, SofaError
from sofadb.pacing import sized
from sofadb.storage.contract import Reader, Row, Store, Values, pages, prefix_range

log = logging.getLogger(__name__)

VERSION = 1
_OPENING = b"SofaDB backup %d\n" % VERSION
_ANY_OPENING = re.compile(rb"SofaDB backup (\d{1,9})\n")
_HEADER = struct.Struct(">cI")
_SUM_BYTES = 32
_ENDING = _HEADER.pack(b"E", _SUM_BYTES)
_READ_BYTES = 1 << 20
_RETRY_SECONDS = 60
_broken_off: WeakKeyDictionary[Store, tuple[float, str]] = WeakKeyDictionary()
"""When and why. An answer that has begun can only be cut, so a prompt retry is told the cause."""
_FILE_NAME = re.compile(rb"((?:[0-9a-f]{2}){1,32})/[0-9a-f]{1,64}")
_unpack_rows = msgspec.msgpack.Decoder(list[Row]).decode


class Kind(Enum):
    ROWS = b"R"
    FILE = b"F"
    CHUNK = b"C"


class Frame(NamedTuple):
    kind: Kind
    payload: bytes


def _damaged(cause: str) -> SetupError:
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
        raise _damaged("its checksum does not match")


async def decode(file: BinaryIO, progress: Callable[[int], object]) -> AsyncIterator[Frame]:
    """The frames of a verified file. It is summed again, in case it has changed since."""
    left = await asyncio.to_thread(_begin, file)
    total = hashlib.sha256(_OPENING)

    async def take(size: int) -> bytes:
        nonlocal left
        left -= size
        if left < 0 or len(data := await asyncio.to_thread(file.read, size)) < size:
            raise _damaged("a frame runs past its end")
        await sized(size, total.update, data)
        progress(size)
        return data

    while (header := await take(_HEADER.size)) != _ENDING:
        letter, size = _HEADER.unpack(header)
        try:
            kind = Kind(letter)
        except ValueError:
            raise _damaged(f"it has a frame of the unknown kind {letter!r}") from None
        yield Frame(kind, await take(size))
    if total.digest() != await take(_SUM_BYTES) or left:
        raise _damaged("its checksum does not match")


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


async def backup(store: Store) -> AsyncGenerator[bytes, None]:
    """The bytes of a backup file. If anything is amiss it raises, and never gives the checksum."""
    if (last := _broken_off.pop(store, None)) and time.monotonic() - last[0] < _RETRY_SECONDS:
        raise Damaged(last[1]).at("the backup was given up")
    try:
        async with store.snapshot() as reader:
            async for piece in encode(_frames(store, reader)):
                yield piece
    except SofaError as error:
        log.warning("a backup was given up: %s", error.reason)
        if isinstance(error, Damaged):
            _broken_off[store] = time.monotonic(), error.reason
        raise


async def _frames(store: Store, reader: Reader) -> AsyncIterator[Frame]:
    """The store's uuid, its secret, its leases and its deleted databases are left behind."""
    yield _rows_frame([(layout.FORMAT_KEY, b"%d" % layout.FORMAT)])
    # Files are not part of a snapshot. They go first, which leaves a sweep the least time.
    async for keys in _databases(reader):
        async for frame in _files(store, reader, keys):
            yield frame
    async for rows in pages(reader, *prefix_range(layout.METADATA)):
        yield _rows_frame(rows)
    async for keys in _databases(reader):
        async for rows in pages(reader, *prefix_range(keys.all)):
            yield _rows_frame([row for row in rows if _is_copied(keys, row[0])])


async def _databases(reader: Reader) -> AsyncIterator[Keys]:
    async for rows in pages(reader, *prefix_range(layout.METADATA)):
        for _, packed in rows:
            yield Keys(layout.unpack_metadata(packed).uid)


async def _files(store: Store, reader: Reader, keys: Keys) -> AsyncIterator[Frame]:
    async for rows in pages(reader, *prefix_range(keys.blobs)):
        for key, packed in rows:
            if not (blob := layout.unpack_blob(packed)).file:
                continue
            name = keys.file(blob.file)
            yield Frame(Kind.FILE, name.encode())
            try:
                async for chunk in read_verified(reader, name, blob, 0, blob.length):
                    yield Frame(Kind.CHUNK, chunk)
            except NotFound:
                swept = await store.get(key) != packed or await store.get(keys.state) is None
                if swept:
                    raise
                raise Damaged.because(f"the attachment file {name} is missing") from None


def _is_copied(keys: Keys, key: bytes) -> bool:
    family, rest = keys.split(key)
    if family == keys.histories:
        return layout.split_history(rest)[1] != "secrets"
    return family != keys.loose_files


def _rows_frame(rows: list[Row]) -> Frame:
    return Frame(Kind.ROWS, layout.pack(rows))


async def load(frames: AsyncIterator[Frame], store: Store) -> int:
    """Fill an empty store, under a new identity. Returns how many databases there are.

    The store is marked as ours last of all, so that no server opens one that was loaded in part.
    """
    _check_format(await anext(frames, None))
    claim = _Claim(store)
    await claim.take()
    folders: set[bytes] = set()
    frame, databases = await anext(frames, None), 0

    async def chunks() -> AsyncIterator[bytes]:
        nonlocal frame
        while (frame := await anext(frames, None)) and frame.kind is Kind.CHUNK:
            yield frame.payload

    while frame:
        if frame.kind is Kind.FILE and (name := _FILE_NAME.fullmatch(frame.payload)):
            # Files cannot be listed, so this is how another attempt would find them.
            if (mark := Keys(bytes.fromhex(name[1].decode())).trash) not in folders:
                folders.add(mark)
                await claim.commit({mark: b""})
            await store.put_file(frame.payload.decode(), chunks())
            continue
        rows = _rows(frame)
        databases += sum(key.startswith(layout.METADATA) for key, _ in rows)
        await claim.commit({key: _renewed(key, value) for key, value in rows})
        frame = await anext(frames, None)
    marks = {layout.FORMAT_KEY: b"%d" % layout.FORMAT, layout.UUID_KEY: new_uuid()}
    await claim.commit({**dict.fromkeys(folders), **marks})
    return databases


class _Claim:
    """A token in the place of the format number. It keeps out servers, and any earlier load."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._token = {layout.FORMAT_KEY: layout.RESTORING + os.urandom(8).hex().encode()}

    async def take(self) -> None:
        """The store must be empty, or hold only an unfinished load, which is cleared away."""
        store = self._store
        found = await store.get(layout.FORMAT_KEY)
        unfinished = found is not None and found.startswith(layout.RESTORING)
        free = unfinished or not await store.scan(b"", layout.END, 1)
        if not (free and await store.commit(self._token, {layout.FORMAT_KEY: found})):
            raise SetupError("a backup can only be loaded into an empty store")
        async for rows in pages(store, *prefix_range(layout.TRASH)):
            for key, _ in rows:
                await store.delete_files(Keys(key.removeprefix(layout.TRASH)).folder)
        async for rows in pages(store, b"", layout.END):
            await self.commit({key: None for key, _ in rows if key != layout.FORMAT_KEY})

    async def commit(self, writes: Values) -> None:
        if not await self._store.commit(writes, self._token):
            raise SetupError("another restore has taken over the store")


def _check_format(first: Frame | None) -> None:
    found = dict(_rows(first)).get(layout.FORMAT_KEY, b"") if first else b""
    if not found.isdigit():
        raise _damaged("it does not name the format of its data")
    if found not in layout.READABLE_FORMATS:
        raise SetupError(
            f"the backup's data has format version {found.decode():.20}, "
            f"and this SofaDB reads none after {layout.FORMAT}"
        )


def _rows(frame: Frame) -> list[Row]:
    if frame.kind is not Kind.ROWS:
        raise _damaged("a file is out of place, or wrongly named")
    try:
        return _unpack_rows(frame.payload)
    except msgspec.DecodeError:
        raise _damaged("some of its rows cannot be read") from None


def _renewed(key: bytes, value: bytes) -> bytes:
    if key.startswith(layout.DATABASES):
        return value
    if not key.startswith(layout.METADATA):
        raise _damaged(f"it has the unknown key {key!r:.80}")
    try:
        metadata = layout.unpack_metadata(value)
    except msgspec.DecodeError:
        raise _damaged("a database's listing cannot be read") from None
    return layout.pack(renewed(metadata))
