"""Checking attachments against their digests, files, pins and uses."""

import hashlib
from collections.abc import AsyncIterator

from sofadb.database import layout
from sofadb.database.checksums import Sums
from sofadb.database.layout import Blob
from sofadb.database.upkeep.check.audit import Audit
from sofadb.errors import Damaged, NotFound, Unavailable
from sofadb.wire.encodings import spell_digest


async def blob(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    keys, digest, stored = audit.keys, rest.decode(), layout.unpack_blob(value)
    if not await audit.has(keys.pin(digest)):
        yield f"attachment {digest}: it has no pin, so it would never be swept"
    if stored.file and await audit.has(keys.loose_file(stored.file)):
        yield f"attachment {digest}: its file is on record as loose, so it would be swept"
    try:
        found, sums = await _sums(audit, stored)
        if found != (digest, stored.sha256, stored.length) or stored.sums not in (b"", sums):
            yield f"attachment {digest}: its bytes do not match its digest and length"
    except (Damaged, NotFound, Unavailable, OSError) as error:
        # Files are not part of a snapshot, so this one may have been rightly removed since.
        if await audit.store.get(keys.blob(digest)) == value:
            yield f"attachment {digest}: cannot read {keys.file(stored.file)}: {error}"


async def _sums(audit: Audit, stored: Blob) -> tuple[tuple[str, bytes, int], bytes]:
    md5, sha256 = hashlib.md5(stored.data, usedforsecurity=False), hashlib.sha256(stored.data)
    length, sums = len(stored.data), Sums()
    if stored.file:
        async for chunk in audit.reader.read_file(audit.keys.file(stored.file), 0, stored.length):
            md5.update(chunk)
            sha256.update(chunk)
            sums.update(chunk)
            length += len(chunk)
    return (spell_digest(md5.digest()), sha256.digest(), length), sums.digest()


async def pin(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    if not await audit.has(audit.keys.blob(digest := rest.decode())):
        yield f"attachment {digest}: it has a pin, but is not stored"


async def use(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    """A use may outlive its revision until the next sweep, but never its attachment."""
    digest, doc_id = layout.split_use(rest)
    if not await audit.has(audit.keys.blob(digest)):
        yield f"attachment {digest}: it has a use by {doc_id!r}, but is not stored"
