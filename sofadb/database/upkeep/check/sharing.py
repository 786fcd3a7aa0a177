"""What must hold for sharing: each audience fits its top, and the index fits the audiences."""

from collections.abc import AsyncIterator

from sofadb.database import layout
from sofadb.database.sharing.audience import rights_now
from sofadb.database.sharing.index import rows_of
from sofadb.database.upkeep.check.rules import Audit


async def top(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    if audit.metadata.edition:
        async for problem in _top(audit, rest.decode()):
            yield f"document {rest.decode()!r}: {problem}"


async def _top(audit: Audit, doc_id: str) -> AsyncIterator[str]:
    history, metadata = await audit.history(doc_id), audit.metadata
    assert history.stored and history.top
    audience, sharing = history.stored.audience, metadata.sharing
    if sharing and audience and audience.edition == metadata.edition:
        # A tombstone keeps the audience of a top that may be long gone.
        if not history.top.deleted and audience.rights != await rights_now(sharing, history):
            yield "its audience is not the one that it names"
    elif (sharing or audience) and not metadata.indexing:
        yield "its audience is not of the sharing in force"
    for key, row in rows_of(audit.keys, doc_id, history.stored, history.top).items():
        if await audit.reader.get(key) != row:
            yield "the sharing index lacks a row for it, or has a wrong one"


async def index_row(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    key = audit.keys.names + rest
    if key == (name := audit.keys.name_in(key)).latest:
        return
    if key.startswith(name.changes):
        doc_id = layout.unpack_share(value).id
        if key.removeprefix(name.changes) > (await audit.reader.get(name.latest) or b""):
            yield f"the sharing index has a row for {doc_id!r} that would wake no feed"
    else:
        doc_id = key.removeprefix(name.documents).decode()
    history = await audit.history(doc_id)
    stored, revision = history.stored, history.top
    if not (stored and revision and key in rows_of(audit.keys, doc_id, stored, revision)):
        yield f"the sharing index has a stray row for {doc_id!r}"


async def upload(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
    if not await audit.has(audit.keys.blob(digest := layout.upload_digest(rest))):
        yield f"attachment {digest}: a member has uploaded it, but it is not stored"
