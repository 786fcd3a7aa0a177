"""Copying a store from one snapshot."""

import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator
from weakref import WeakKeyDictionary

from sofadb.database import layout
from sofadb.database.checksums import read_verified
from sofadb.database.layout import Keys
from sofadb.database.upkeep.backup.format import Frame, Kind, encode
from sofadb.errors import Damaged, NotFound, SofaError
from sofadb.storage.contract import Reader, Row, Store, pages, prefix_range

log = logging.getLogger(__name__)

_RETRY_SECONDS = 60
_broken_off: WeakKeyDictionary[Store, tuple[float, str]] = WeakKeyDictionary()
"""When and why. An answer that has begun can only be cut, so a prompt retry is told the cause."""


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
    yield _rows([(layout.FORMAT_KEY, b"%d" % layout.FORMAT)])
    # Files are not part of a snapshot. They go first, which leaves a sweep the least time.
    async for keys in _databases(reader):
        async for frame in _files(store, reader, keys):
            yield frame
    async for listings in pages(reader, *prefix_range(layout.METADATA)):
        yield _rows(listings)
    async for keys in _databases(reader):
        async for rows in pages(reader, *prefix_range(keys.all)):
            yield _rows([row for row in rows if _is_copied(keys, row[0])])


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


def _rows(rows: list[Row]) -> Frame:
    return Frame(Kind.ROWS, layout.pack(rows))
