"""Copying attachments. Each is stored under the digest of its bytes as they are now."""

import hashlib
from collections.abc import AsyncIterator
from contextlib import suppress

from sofadb.database import layout
from sofadb.database.author import now
from sofadb.database.blobs import Blobs
from sofadb.database.upkeep.repair.remains import Loss, Output, Remains, decoded
from sofadb.errors import Damaged, NotFound, Unavailable
from sofadb.wire.encodings import spell_digest


async def copy_attachments(remains: Remains, output: Output) -> AsyncIterator[Loss]:
    """A file is thus found even if its row is lost. Nothing names a changed one, so it is swept."""
    keys = output.keys
    blobs = Blobs(output.store, output.committer, keys)
    for name, size in remains.salvage.files(keys.folder):
        with suppress(Damaged, NotFound, Unavailable):
            await blobs.put(remains.read_file(name, 0, size))
    async for rest, packed in remains.rows(keys.blobs):
        digest, blob = rest.decode(errors="replace"), decoded(layout.unpack_blob, packed)
        if blob and not blob.file and digest == _digest(blob.data):
            await output.add({keys.blob(digest): packed, keys.pin(digest): layout.new_pin(now())})
        elif await output.store.get(keys.blob(digest)) is None:
            yield Loss(f"the attachment {digest} is lost")
    await output.flush()


def _digest(data: bytes) -> str:
    return spell_digest(hashlib.md5(data, usedforsecurity=False).digest())
