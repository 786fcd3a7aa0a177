"""Building a new replica from what can still be read of a damaged one.

Tops, revisions, attachments and local documents are copied. All that follows from them, such as
the feed and the counts, is made anew, and indexes are left to be built again.
"""

from collections.abc import AsyncIterator

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.layout import Group, Keys, Metadata, Security, State
from sofadb.database.upkeep.check.audit import UNREADABLE
from sofadb.database.upkeep.renewal import is_checkpoint, new_uuid, renewed
from sofadb.database.upkeep.repair.attachments import copy_attachments
from sofadb.database.upkeep.repair.documents import copy_document, find_documents
from sofadb.database.upkeep.repair.remains import Loss, Output, Remains, decoded
from sofadb.errors import SetupError
from sofadb.storage.contract import Store, pages, prefix_range
from sofadb.storage.leveldb.salvage import Salvage

_SKIPPED_SEQS = 10**9
"""The last sequence number may be lost. Followers must still find every document after theirs."""
_ADMINS_ONLY = Security(members=Group(roles=("_admin",)))


async def repair(salvage: Salvage, target: Store, scratch: Store) -> AsyncIterator[Loss]:
    """Fill the empty `target`. `scratch` holds what would not fit in memory."""
    remains = Remains(salvage)
    await _check_format(remains)
    for flaw in salvage.flaws:
        yield Loss(flaw)
    async for name, listing, trouble in _databases(remains, scratch):
        if trouble:
            listing = replace(listing, security=_ADMINS_ONLY)
            yield Loss(f"{trouble}: only admins may use it until _security is set", name)
        await target.commit({layout.metadata_key(name): layout.pack(renewed(listing))}, {})
        async for loss in _copy_database(remains, Output(target, Keys(listing.uid)), scratch):
            yield replace(loss, database=name)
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
    """Each with what is wrong with its listing, if anything."""

    async def claim(uid: bytes) -> bool:
        keys = Keys(uid)
        deleted = await remains.get(keys.trash) is not None
        return not deleted and await scratch.commit({keys.all: b""}, {keys.all: None})

    async for name, packed in remains.rows(layout.METADATA):
        listing = decoded(layout.unpack_metadata, packed)
        if listing and await claim(listing.uid):
            doubtful = await remains.is_doubtful(layout.METADATA + name)
            yield name.decode(), listing, "its settings may be outdated" if doubtful else ""
    start, stop = prefix_range(layout.DATABASES)
    while rows := await remains.scan(start, stop, 1):
        if await claim(uid := layout.uid_in(rows[0][0])):
            yield f"unnamed-{uid.hex()}", Metadata(uid, 0), "its name and settings are lost"
        start = prefix_range(Keys(uid).all)[1]


async def _copy_database(remains: Remains, output: Output, scratch: Store) -> AsyncIterator[Loss]:
    keys = output.keys
    old = decoded(layout.unpack_state, await remains.get(keys.state)) or State()
    seq = max(old.seq, await find_documents(remains, keys, scratch))
    state = State(seq + _SKIPPED_SEQS, purges=old.purges)
    await output.store.commit({keys.state: layout.pack(state)}, {})
    async for loss in copy_attachments(remains, output):
        yield loss
    named = 0
    async for rows in pages(scratch, *prefix_range(keys.tops)):
        for key, change in rows:
            doc_id, named = key.removeprefix(keys.tops).decode(), named + 1
            newest = decoded(layout.unpack_change, change)
            async for loss in copy_document(remains, output, doc_id, newest):
                yield replace(loss, doc_id=doc_id)
    if (unnamed := old.live + old.deleted - named) > 0:
        yield Loss(f"documents that are lost with their ids: {unnamed}")
    async for loss in _copy_locals(remains, output):
        yield loss
    await output.flush()


async def _copy_locals(remains: Remains, output: Output) -> AsyncIterator[Loss]:
    """Replicators' checkpoints are left behind, so that peers compare everything again."""
    keys, flaws = output.keys, remains.flaws
    async for name, packed in remains.rows(keys.locals):
        doc_id = name.decode(errors="replace")
        try:
            if is_checkpoint(name, layout.unpack_local(packed).body):
                continue
        except UNREADABLE:
            yield Loss("lost", doc_id=doc_id)
            continue
        await output.add({keys.locals + name: packed})
        if await remains.is_doubtful(keys.locals + name):
            yield Loss("may be outdated", doc_id=doc_id)
    if remains.flaws > flaws:
        yield Loss("local documents may be lost")
