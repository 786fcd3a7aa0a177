"""Freeing what nothing names any more: attachments, their files, and leaves that never came."""

from sofadb.database import layout
from sofadb.database.database import Database
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.transaction import Transaction
from sofadb.history.attachments import digests_of
from sofadb.history.revision import Revision
from sofadb.storage.contract import pages, prefix_range

UPLOAD_GRACE = 86_400_000
"""How long an upload waits for the write that uses it, in milliseconds."""
_EXPECTED_GRACE = 365 * UPLOAD_GRACE


async def sweep(database: Database) -> None:
    store, keys, now = database.store, database.keys, database.author.now()
    async for rows in pages(store, *prefix_range(keys.pins)):
        for key, pin in rows:
            if now - layout.pin_time(pin) >= UPLOAD_GRACE:
                await _sweep_blob(database, key.removeprefix(keys.pins).decode(), pin)
    async for rows in pages(store, *prefix_range(keys.loose_files)):
        for key, since in rows:
            # Its upload may be ending just now. Whichever changes the record first has the file.
            overdue = now - layout.unpack_time(since) >= UPLOAD_GRACE
            if overdue and await database.commit({key: layout.pack(0)}, {key: since}):
                await database.blobs.discard(key.removeprefix(keys.loose_files).decode())
    async for rows in pages(store, *prefix_range(keys.all_expected)):
        for key, packed in rows:
            if all(
                now - each.time >= _EXPECTED_GRACE
                for each in layout.unpack_expected(packed).values()
            ):
                await database.commit({key: None}, {key: packed})


async def _sweep_blob(database: Database, digest: str, pin: bytes) -> None:
    """Every new use replaces the pin, so one that comes during the search saves the blob."""
    store, keys = database.store, database.keys
    async for rows in pages(store, *prefix_range(keys.uses(digest))):
        for key, _ in rows:
            doc_id = key.removeprefix(keys.uses(digest)).decode()
            with Transaction(database, [doc_id], alone=True) as transaction:
                while transaction.pending:
                    async for draft in transaction.drafts():
                        used = await _still_uses(digest, draft)
                    await transaction.commit()
            if used:
                return
    packed = await store.get(keys.blob(digest))
    file = layout.unpack_blob(packed).file if packed else ""
    writes: dict[bytes, bytes | None] = {keys.blob(digest): None, keys.pin(digest): None}
    if file:
        writes[keys.loose_file(file)] = layout.pack(0)
    await database.commit(writes, {keys.pin(digest): pin})


async def _still_uses(digest: str, draft: Draft) -> bool:
    text = digest.encode()

    def names(revision: Revision) -> bool:
        # Searching the text spares most revisions from being decoded.
        mentioned = text in (revision.body or b"") or any(
            text in entry for entry in revision.conflicts
        )
        return mentioned and digest in digests_of(revision)

    if draft.top and names(draft.top):
        return True
    async for kept in draft.by_arrival(reverse=True):
        if names(kept.revision):
            return True
    draft.forget_use(digest)
    return False
