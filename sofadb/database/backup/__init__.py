"""Copying a store from one snapshot."""

import logging
from collections.abc import AsyncGenerator, AsyncIterator

from sofadb.database import layout
from sofadb.database.backup.format import Frame, Kind, encode
from sofadb.database.layout import Keys
from sofadb.errors import NotFound, Unavailable
from sofadb.storage.contract import Reader, Row, Store, pages, prefix_range

log = logging.getLogger(__name__)


async def backup(store: Store) -> AsyncGenerator[bytes, None]:
    """The bytes of a backup file. If anything is amiss it raises, and never gives the checksum."""
    async with store.snapshot() as reader:
        async for piece in encode(_frames(reader)):
            yield piece


async def _frames(reader: Reader) -> AsyncIterator[Frame]:
    """The store's uuid, its secret, its leases and its deleted databases are left behind."""
    yield _rows([(layout.FORMAT_KEY, b"%d" % layout.FORMAT)])
    # Files are not part of a snapshot. They go first, which leaves a sweep the least time.
    async for keys in _databases(reader):
        async for frame in _files(reader, keys):
            yield frame
    async for listings in pages(reader, *prefix_range(layout.LISTINGS)):
        yield _rows(listings)
    async for keys in _databases(reader):
        async for rows in pages(reader, *prefix_range(keys.all)):
            yield _rows([row for row in rows if _is_copied(keys, row[0])])


async def _databases(reader: Reader) -> AsyncIterator[Keys]:
    async for rows in pages(reader, *prefix_range(layout.LISTINGS)):
        for _, packed in rows:
            yield Keys(layout.unpack_listing(packed).uid)


async def _files(reader: Reader, keys: Keys) -> AsyncIterator[Frame]:
    async for rows in pages(reader, *prefix_range(keys.blobs)):
        for blob in (layout.unpack_blob(packed) for _, packed in rows):
            if not blob.file:
                continue
            name = keys.file(blob.file)
            yield Frame(Kind.FILE, name.encode())
            try:
                async for chunk in reader.read_file(name, 0, blob.length):
                    yield Frame(Kind.CHUNK, chunk)
            except (NotFound, Unavailable) as error:
                log.warning("a backup was given up at the file %s: %s", name, error.reason)
                raise


def _is_copied(keys: Keys, key: bytes) -> bool:
    family, rest = keys.split(key)
    if family == keys.histories:
        return layout.split_history(rest)[1] != "secrets"
    return family != keys.loose_files


def _rows(rows: list[Row]) -> Frame:
    return Frame(Kind.ROWS, layout.pack(rows))
