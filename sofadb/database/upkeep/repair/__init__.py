"""Building a new replica from what can still be read of a damaged one.

Tops, revisions, attachments and local documents are copied. All that follows from them, such as
the feed and the counts, is made anew, and indexes are left to be built again.
"""

import hashlib
from collections.abc import AsyncIterator
from contextlib import suppress

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.author import now
from sofadb.database.blobs import Blobs
from sofadb.database.layout import Group, Keys, Metadata, Security, State
from sofadb.database.sharing.policy import with_sharing
from sofadb.database.upkeep.check.rules import UNREADABLE
from sofadb.database.upkeep.renewal import is_checkpoint, new_uuid, renewed
from sofadb.database.upkeep.repair.documents import copy_document, find_documents
from sofadb.database.upkeep.repair.remains import Loss, Output, Remains, decoded
from sofadb.errors import Damaged, NotFound, SetupError, Unavailable
from sofadb.storage.contract import Store, pages, prefix_range
from sofadb.storage.leveldb.salvage import Salvage
from sofadb.wire.encodings import spell_digest

_SKIPPED_SEQS = 10**9
"""The last sequence number may be lost. Followers must still find every document after theirs."""
_ADMINS_ONLY = Security(members=Group(roles=("_admin",)))


async def repair(salvage: Salvage, target: Store, scratch: Store) -> AsyncIterator[Loss]:
    """Fill the empty `target`. `scratch` holds what would not fit in memory."""
    remains = Remains(salvage)
    await _check_format(remains)
    for flaw in salvage.flaws:
        yield Loss(flaw)
    async for name, metadata, trouble in _databases(remains, scratch):
        if trouble:
            metadata = replace(metadata, security=_ADMINS_ONLY)
            yield Loss(f"{trouble}: only admins may use it until _security is set", name)
        # The sharing index is not copied, and each document gets its audience anew.
        metadata = replace(metadata, edition=0, indexing=False)
        metadata = with_sharing(metadata, metadata.sharing) if metadata.sharing else metadata
        await target.commit({layout.metadata_key(name): layout.pack(renewed(metadata))}, {})
        output, is_classic = Output(target, Keys(metadata.uid)), metadata.kind == "classic"
        async for loss in _copy_database(remains, output, scratch, is_classic):
            yield replace(loss, database=name)
        state = layout.unpack_state(await target.get(output.keys.state) or b"")
        state.edition = metadata.edition
        await target.commit({output.keys.state: layout.pack(state)}, {})
    marks = {layout.FORMAT_KEY: b"%d" % layout.FORMAT, layout.UUID_KEY: new_uuid()}
    await target.commit(marks, {})


async def _check_format(remains: Remains) -> None:
    found = await remains.get(layout.FORMAT_KEY)
    if found is None and (remains.flaws or remains.salvage.flaws):
        return
    if found and found.startswith(layout.RESTORING):
        raise SetupError("a restore into the store has not finished: run it again")
    if found not in layout.READABLE_FORMATS:
        raise SetupError("the data is not SofaDB's, or is of a newer version")


async def _databases(remains: Remains, scratch: Store) -> AsyncIterator[tuple[str, Metadata, str]]:
    """Each with what is wrong with its metadata, if anything."""

    async def claim(uid: bytes) -> bool:
        keys = Keys(uid)
        deleted = await remains.get(keys.trash) is not None
        return not deleted and await scratch.commit({keys.all: b""}, {keys.all: None})

    async for name, packed in remains.rows(layout.METADATA):
        metadata = decoded(layout.unpack_metadata, packed)
        if metadata and await claim(metadata.uid):
            doubtful = await remains.is_doubtful(layout.METADATA + name)
            yield name.decode(), metadata, "its settings may be outdated" if doubtful else ""
    start, stop = prefix_range(layout.DATABASES)
    while rows := await remains.scan(start, stop, 1):
        if await claim(uid := layout.uid_in(rows[0][0])):
            metadata = Metadata(uid, 0, switching=True)
            yield f"unnamed-{uid.hex()}", metadata, "its name and settings are lost"
        start = prefix_range(Keys(uid).all)[1]


async def _copy_database(
    remains: Remains, output: Output, scratch: Store, is_classic: bool
) -> AsyncIterator[Loss]:
    keys = output.keys
    old = decoded(layout.unpack_state, await remains.get(keys.state)) or State()
    seq = max(old.seq, await find_documents(remains, keys, scratch))
    state = State(seq + _SKIPPED_SEQS, purges=old.purges)
    await output.store.commit({keys.state: layout.pack(state)}, {})
    async for loss in _copy_attachments(remains, output):
        yield loss
    named = 0
    async for rows in pages(scratch, *prefix_range(keys.tops)):
        for key, change in rows:
            doc_id, named = key.removeprefix(keys.tops).decode(), named + 1
            newest = decoded(layout.unpack_change, change)
            async for loss in copy_document(remains, output, doc_id, newest, is_classic):
                yield replace(loss, doc_id=doc_id)
    if (unnamed := old.live + old.deleted - named) > 0:
        yield Loss(f"documents that are lost with their ids: {unnamed}")
    for family in (keys.locals, keys.all_own_locals):
        async for loss in _copy_locals(remains, output, family):
            yield loss
    await output.flush()


async def _copy_locals(remains: Remains, output: Output, family: bytes) -> AsyncIterator[Loss]:
    """Replicators' checkpoints are left behind, so that peers compare everything again."""
    keys, flaws = output.keys, remains.flaws
    async for rest, packed in remains.rows(family):
        name = keys.local_in(key := family + rest)
        doc_id = name.decode(errors="replace")
        try:
            if is_checkpoint(name, layout.unpack_local(packed).body):
                continue
        except UNREADABLE:
            yield Loss("lost", doc_id=doc_id)
            continue
        await output.add({key: packed})
        if await remains.is_doubtful(key):
            yield Loss("may be outdated", doc_id=doc_id)
    if remains.flaws > flaws:
        yield Loss("local documents may be lost")


async def _copy_attachments(remains: Remains, output: Output) -> AsyncIterator[Loss]:
    """Each is stored under the digest of its bytes as they are now.

    A file is thus found even if its row is lost. Nothing names a changed one, so it is swept.
    """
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
