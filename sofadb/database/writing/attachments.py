"""From the `_attachments` that a writer sends to the stubs that a revision holds."""

import base64
import re
from collections.abc import AsyncIterator, Awaitable, Callable

import msgspec

from sofadb import jsontext
from sofadb.database.blobs import Blobs
from sofadb.database.history import StoredHistory
from sofadb.database.writing.requests import Intent, base_of
from sofadb.errors import BadRequest, NotFound, PreconditionFailed, TooLarge
from sofadb.history.attachments import DIGEST_PATTERN, FIELD, Stub, detach, stubs_of
from sofadb.history.revision import Revision, generation
from sofadb.history.write import Edit, find_base
from sofadb.inflate import inflate
from sofadb.pacing import breathe, sized
from sofadb.wire.document import SentAttachment, SentDocument, check_attachment_name

DEFAULT_TYPE = "application/octet-stream"
_BASE64_STEP = 4 << 16


async def upload(
    blobs: Blobs, name: str, sent: SentAttachment, chunks: AsyncIterator[bytes], limit: int
) -> SentAttachment:
    """Store an attachment's bytes, and return it as a stub that names them."""
    what = f"the attachment {name!r:.80}"
    plain = inflate(chunks, what) if sent.encoding == "gzip" else chunks
    digest = await store(blobs, plain, limit, what)
    return SentAttachment(sent.content_type or DEFAULT_TYPE, digest=digest, stub=True)


async def store(blobs: Blobs, chunks: AsyncIterator[bytes], limit: int, what: str) -> str:
    """Returns the digest."""

    async def counted() -> AsyncIterator[bytes]:
        size = 0
        async for chunk in chunks:
            if (size := size + len(chunk)) > limit:
                reason = f"{what} is larger than {limit} bytes (max_attachment_bytes)"
                raise TooLarge(reason, "attachment_too_large")
            yield chunk
            await breathe()

    digest, _ = await blobs.put(counted())
    return digest


async def upload_inline(blobs: Blobs, doc: SentDocument, limit: int) -> None:
    """Store the attachments that came as base64, and leave stubs in their place."""
    for name, sent in (doc.attachments or {}).items():
        if sent.data is not None:
            assert doc.attachments
            chunks = from_base64(_steps(sent.data), f"the attachment {name!r:.80}")
            doc.attachments[name] = await upload(blobs, name, sent, chunks, limit)
        elif not sent.stub:
            raise BadRequest(f"the attachment {name!r:.80} has neither data nor stub: true")


async def _steps(text: str) -> AsyncIterator[str]:
    for start in range(0, len(text), _BASE64_STEP):
        yield text[start : start + _BASE64_STEP]


async def from_base64(pieces: AsyncIterator[str], what: str) -> AsyncIterator[bytes]:
    """The pieces may be cut anywhere, and hold line breaks."""
    text = ""
    try:
        async for piece in pieces:
            text += piece.replace("\n", "").replace("\r", "")
            # The last group waits, since only the very last may be padded.
            whole = max(0, len(text) - 1) // 4 * 4
            if text.find("=", 0, whole) >= 0:
                raise ValueError
            yield base64.b64decode(text[:whole], validate=True)
            text = text[whole:]
        yield base64.b64decode(text, validate=True)
    except ValueError:
        raise BadRequest(f"the data of {what} is not base64") from None


async def with_stubs(
    history: StoredHistory, doc: SentDocument, base: Revision | None, revpos: int
) -> bytes:
    """The document's body with its stubs. Each names stored bytes, or an attachment of `base`."""
    if not doc.attachments:
        return doc.body
    earlier = await sized(base.size, stubs_of, base) if base else {}
    stubs = {}
    for name, sent in doc.attachments.items():
        old, digest = earlier.get(name), sent.digest or ""
        blob = await history.blob(digest) if re.match(DIGEST_PATTERN, digest) else None
        # CouchDB's digests are of its compressed copy, so an unknown one means the base's file.
        if old and (
            blob is None or (old.digest == digest and sent.content_type in (None, old.content_type))
        ):
            stubs[name] = old
        elif blob:
            stubs[name] = Stub(sent.content_type or DEFAULT_TYPE, revpos, digest, blob.length)
        else:
            reason = f"the attachment {name!r:.80} is a stub, but its data is not here"
            raise PreconditionFailed(reason, "missing_stub")
    return jsontext.splice(doc.body, jsontext.encode({FIELD: stubs}))


def put(doc: SentDocument, rev: str | None) -> Intent:
    """A whole document, whose attachments have been uploaded."""
    if not doc.attachments:
        return Edit(rev, doc.body, doc.deleted)

    async def plan(history: StoredHistory) -> Edit:
        base = await find_base(history, rev) if rev else None
        return Edit(
            rev, await with_stubs(history, doc, base, _next(base or history.top)), doc.deleted
        )

    return plan


def change_one(
    name: str, sent: SentAttachment | None, rev: str | None
) -> Callable[[StoredHistory], Awaitable[Edit]]:
    """Add, replace or with None remove one attachment. Adding one may create the document."""
    check_attachment_name(name)

    async def plan(history: StoredHistory) -> Edit:
        base = await base_of(history, rev) if rev or sent is None else None
        data = await sized(base.size, lambda: base.data) if base and not base.deleted else {}
        stubs = msgspec.convert(detach(data), dict[str, SentAttachment])
        if sent:
            stubs[name] = sent
        elif stubs.pop(name, None) is None:
            raise NotFound("the document has no such attachment")
        doc = SentDocument(None, rev, False, jsontext.encode(data), stubs)
        return Edit(rev, await with_stubs(history, doc, base, _next(base or history.top)))

    return plan


def _next(parent: Revision | None) -> int:
    return generation(parent.id) + 1 if parent else 1
