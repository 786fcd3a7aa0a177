"""Loading a backup into an empty store, under a new identity."""

import os
import re
from collections.abc import AsyncIterator

import msgspec

from sofadb.database import layout
from sofadb.database.layout import Keys
from sofadb.database.upkeep.backup.format import Frame, Kind, damaged
from sofadb.database.upkeep.renewal import new_uuid, renewed
from sofadb.errors import SetupError
from sofadb.storage.contract import Row, Store, Values, pages, prefix_range

_FILE_NAME = re.compile(rb"((?:[0-9a-f]{2}){1,32})/[0-9a-f]{1,64}")
_unpack_rows = msgspec.msgpack.Decoder(list[Row]).decode


async def load(frames: AsyncIterator[Frame], store: Store) -> int:
    """Returns how many databases there are. The store is marked as ours last of all, so that no
    server opens one that was loaded in part."""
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
        raise damaged("it does not name the format of its data")
    if found not in layout.READABLE_FORMATS:
        raise SetupError(
            f"the backup's data has format version {found.decode():.20}, "
            f"and this SofaDB reads none after {layout.FORMAT}"
        )


def _rows(frame: Frame) -> list[Row]:
    if frame.kind is not Kind.ROWS:
        raise damaged("a file is out of place, or wrongly named")
    try:
        return _unpack_rows(frame.payload)
    except msgspec.DecodeError as error:
        raise damaged(str(error)) from None


def _renewed(key: bytes, value: bytes) -> bytes:
    if key.startswith(layout.DATABASES):
        return value
    if not key.startswith(layout.METADATA):
        raise damaged(f"it has the unknown key {key!r:.80}")
    try:
        metadata = layout.unpack_metadata(value)
    except msgspec.DecodeError as error:
        raise damaged(str(error)) from None
    return layout.pack(renewed(metadata))
