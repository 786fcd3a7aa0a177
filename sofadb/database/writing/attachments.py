"""From the `_attachments` that a writer sends to the stubs that a revision holds."""

import re
from collections.abc import AsyncIterator

from sofadb import jsontext
from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.history import StoredHistory
from sofadb.errors import BadRequest, PreconditionFailed, TooLarge
from sofadb.history.attachments import DIGEST_PATTERN, FIELD, Stub, stubs_of
from sofadb.history.revision import Revision
from sofadb.pacing import breathe, sized
from sofadb.wire.document import DEFAULT_TYPE, SentAttachment, SentDocument
from sofadb.wire.encodings import from_base64, inflate

_BASE64_STEP = 4 << 16


async def upload(
    database: Database,
    name: str,
    sent: SentAttachment,
    chunks: AsyncIterator[bytes],
    caller: Caller,
) -> SentAttachment:
    what = f"the attachment {name!r:.80}"
    plain = inflate(chunks, what) if sent.encoding == "gzip" else chunks
    digest, _ = await store(database, plain, what, caller)
    return sent.stored_as(digest)


async def store(
    database: Database, chunks: AsyncIterator[bytes], what: str, caller: Caller
) -> tuple[str, int]:
    async def counted() -> AsyncIterator[bytes]:
        size, limit = 0, database.shared.limits.attachment_bytes
        async for chunk in chunks:
            if (size := size + len(chunk)) > limit:
                reason = f"{what} is larger than {limit} bytes (max_attachment_bytes)"
                raise TooLarge(reason, "attachment_too_large")
            yield chunk
            await breathe()

    return await database.blobs.put(counted(), caller if database.narrows(caller) else None)


async def upload_inline(database: Database, doc: SentDocument, caller: Caller) -> None:
    """Store the attachments that came as base64, and leave stubs in their place."""
    for name, sent in (doc.attachments or {}).items():
        if sent.data is not None:
            assert doc.attachments
            chunks = from_base64(_steps(sent.data), f"the attachment {name!r:.80}")
            doc.attachments[name] = await upload(database, name, sent, chunks, caller)
        elif not sent.stub:
            raise BadRequest(f"the attachment {name!r:.80} has neither data nor stub: true")


async def _steps(text: str) -> AsyncIterator[str]:
    for start in range(0, len(text), _BASE64_STEP):
        yield text[start : start + _BASE64_STEP]


async def with_stubs(
    history: StoredHistory,
    doc: SentDocument,
    base: Revision | None,
    revpos: int,
    pushed: bool = False,
) -> bytes:
    """The document's body with its stubs. Each names stored bytes, or an attachment of `base`."""
    if not doc.attachments:
        return doc.body
    earlier = await sized(base.size, stubs_of, base) if base else {}
    stubs = {}
    for name, sent in doc.attachments.items():
        old, digest = earlier.get(name), sent.digest or ""
        blob = await history.blob(digest) if re.match(DIGEST_PATTERN, digest) else None
        at = sent.revpos if pushed and sent.revpos else revpos
        if blob and sent.uploaded and history.revs_limit:
            stubs[name] = Stub(sent.content_type or DEFAULT_TYPE, at, digest, blob.length)
        # CouchDB's digests are of its compressed copy, so an unknown one means the base's file.
        elif old and (
            blob is None or (old.digest == digest and sent.content_type in (None, old.content_type))
        ):
            stubs[name] = old
        elif blob:
            stubs[name] = Stub(sent.content_type or DEFAULT_TYPE, at, digest, blob.length)
        else:
            reason = f"the attachment {name!r:.80} is a stub, but its data is not here"
            raise PreconditionFailed(
                reason, "missing_stub", f"Invalid attachment stub in {history.id} for {name}"
            )
    return jsontext.splice(doc.body, jsontext.encode({FIELD: stubs}))
