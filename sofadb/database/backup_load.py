"""Loading a backup into an empty store, under a new identity."""

import os
import re
from collections.abc import AsyncIterator

import msgspec
from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.author import now
from sofadb.database.backup_format import Frame, Kind, damaged
from sofadb.errors import SetupError
from sofadb.storage.contract import Row, Store

_FILE_NAME = re.compile(rb"[0-9a-f]{1,64}/[0-9a-f]{1,64}")
_unpack_rows = msgspec.msgpack.Decoder(list[Row]).decode


async def load(frames: AsyncIterator[Frame], store: Store) -> int:
    """Returns how many databases there are. The store is marked as ours last of all, so that no
    server opens one that was loaded in part."""
    if await store.scan(b"", layout.END, 1):
        raise SetupError("a backup can only be loaded into an empty store")
    _check_format(await anext(frames, None))
    frame, databases = await anext(frames, None), 0

    async def chunks() -> AsyncIterator[bytes]:
        nonlocal frame
        while (frame := await anext(frames, None)) and frame.kind is Kind.CHUNK:
            yield frame.payload

    while frame:
        if frame.kind is Kind.FILE and _FILE_NAME.fullmatch(frame.payload):
            await store.put_file(frame.payload.decode(), chunks())
            continue
        rows = _rows(frame)
        databases += sum(key.startswith(layout.LISTINGS) for key, _ in rows)
        await store.commit({key: _renewed(key, value) for key, value in rows}, {})
        frame = await anext(frames, None)
    uuid = os.urandom(16).hex().encode()
    await store.commit({layout.FORMAT_KEY: b"%d" % layout.FORMAT, layout.UUID_KEY: uuid}, {})
    return databases


def _check_format(first: Frame | None) -> None:
    found = dict(_rows(first)).get(layout.FORMAT_KEY, b"") if first else b""
    if not found.isdigit():
        raise damaged("it does not name the format of its data")
    if found != b"%d" % layout.FORMAT:
        raise SetupError(
            f"the backup's data has format version {found.decode():.20}, "
            f"and this SofaDB reads only {layout.FORMAT}"
        )


def _rows(frame: Frame) -> list[Row]:
    if frame.kind is not Kind.ROWS:
        raise damaged("a file is out of place, or wrongly named")
    try:
        return _unpack_rows(frame.payload)
    except msgspec.DecodeError as error:
        raise damaged(str(error)) from None


def _renewed(key: bytes, value: bytes) -> bytes:
    """A new `created` tells peers that their checkpoints may be ahead of this copy."""
    if key.startswith(layout.DATABASES):
        return value
    if not key.startswith(layout.LISTINGS):
        raise damaged(f"it has the unknown key {key!r:.80}")
    try:
        listing = layout.unpack_listing(value)
    except msgspec.DecodeError as error:
        raise damaged(str(error)) from None
    return layout.pack(replace(listing, created=max(now(), listing.created + 1)))
