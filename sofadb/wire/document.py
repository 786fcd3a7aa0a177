"""CouchDB's flat form of a document: the data, with `_id`, `_rev` and the like mixed in."""

import re
from typing import Annotated, Literal, TypeVar

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest, SofaError, TooLarge
from sofadb.history.attachments import FIELD, MARK, Stub
from sofadb.history.revision import BareRevision, generation
from sofadb.jsontext import Json
from sofadb.wording.shapes import misfit

T = TypeVar("T")

DESIGN = "_design/"
LOCAL = "_local/"
DEFAULT_TYPE = "application/octet-stream"
MAX_ID_BYTES = 2000
_LOCAL_REV = re.compile("0-[0-9]{1,18}")
_decode_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_SPARE_BYTES = 1 << 20
"""Room for what is sent around a document's data, such as `_revisions` or a patch's operations."""

READ_ONLY = frozenset(
    [
        "_conflict_diffs",
        "_conflicts",
        "_deleted_conflicts",
        "_local_seq",
        "_revs_info",
    ]
)
_STORED = frozenset(
    f"_replication_{name}" for name in ("id", "state", "state_reason", "state_time", "stats")
)


class Limits(msgspec.Struct, frozen=True, kw_only=True):
    document_bytes: int = 8 << 20
    depth: int = 200
    attachment_bytes: int = 1 << 30
    script_seconds: float = 1.0
    script_memory_bytes: int = 128 << 20
    password_iterations: int = 600_000
    javascript_seconds: float = 5.0


class SentAttachment(msgspec.Struct, frozen=True):
    """An attachment as a writer sent it: with its data, with data to follow, or as a stub."""

    content_type: Annotated[str, msgspec.Meta(max_length=256)] | None = None
    data: str | None = None
    follows: bool = False
    stub: bool = False
    digest: str | None = None
    encoding: Literal["identity", "gzip"] = "identity"
    revpos: int | None = None
    uploaded: bool = False
    """It came with its data, which has since been stored."""

    def stored_as(self, digest: str) -> "SentAttachment":
        kind = self.content_type or DEFAULT_TYPE
        return SentAttachment(kind, stub=True, digest=digest, revpos=self.revpos, uploaded=True)


class SentDocument(msgspec.Struct, frozen=True, gc=False):
    """A document as a client sent it."""

    id: str | None
    rev: str | None
    deleted: bool
    body: bytes
    """Without the attachments."""
    attachments: dict[str, SentAttachment] | None = None
    revisions: bytes | None = None
    """`_revisions` as JSON, which takes far less memory than decoded."""


class Refusal(msgspec.Struct, gc=False):
    """One document of many that was not taken."""

    id: str | None
    """As it was sent, so it may hold half a surrogate pair."""
    rev: str | None
    deleted: bool
    error: SofaError


class _Echo(msgspec.Struct):
    entries: msgspec.Raw = msgspec.field(name="_conflict_diffs", default=msgspec.Raw())


def check_id(doc_id: object) -> str:
    if type(doc_id) is not str or not doc_id:
        theirs = f"Document id must {'not be empty' if doc_id == '' else 'be a string'}"
        raise BadRequest("a document id must be a string, and not empty", "illegal_docid", theirs)
    if doc_id[0] == "_" and (doc_id in (DESIGN, LOCAL) or not doc_id.startswith((DESIGN, LOCAL))):
        raise BadRequest(
            f"document id {doc_id!r:.80}: only _design/NAME and _local/NAME may start with _",
            "illegal_docid",
            "Only reserved document ids may start with underscore.",
        )
    if len(doc_id) * 4 > MAX_ID_BYTES and len(doc_id.encode()) > MAX_ID_BYTES:
        raise BadRequest(f"a document id may have {MAX_ID_BYTES} bytes at most", "illegal_docid")
    return doc_id


def parse_flat(
    text: bytes | msgspec.Raw, limits: Limits, what: str = "the document"
) -> SentDocument:
    # The limit is on the compact form. Text of several times that size is not worth decoding.
    if len(text) > 3 * limits.document_bytes + 4096 and MARK not in bytes(text):
        raise _too_large(what, limits)
    if len(text) > limits.document_bytes and _cannot_fit(text, limits):
        text = _without_entries(text, limits, what)
    data = jsontext.parse(text, what)
    if type(data) is not dict:
        raise BadRequest(f"{what} must be a JSON object", couchdb="Document must be a JSON object")
    doc_id = check_id(data.pop("_id")) if "_id" in data else None
    rev, deleted = data.pop("_rev", None), data.pop("_deleted", False)
    if rev is not None and type(rev) is not str:
        raise BadRequest(f"{what}: _rev must be a string", couchdb="Invalid rev format")
    if type(deleted) is not bool:
        reason = f"{what}: _deleted must be true or false"
        raise BadRequest(reason, "doc_validation", "Bad special document member: _deleted")
    if (revisions := data.pop("_revisions", None)) is not None:
        revisions = encode_json(revisions, limits, what)
    attachments = _attachments(data.pop(FIELD) or {}, SentAttachment) if FIELD in data else None
    if not READ_ONLY.isdisjoint(data):
        data = {key: value for key, value in data.items() if key not in READ_ONLY}
    return SentDocument(
        doc_id, rev, deleted, encode_body(data, limits, what), attachments, revisions
    )


def local_version(doc: SentDocument, classic: bool) -> int:
    """The number in the revision that writing this local document makes.

    CouchDB drops its attachments without a word, and so does a classic database.
    """
    if doc.attachments and not classic:
        raise BadRequest("a local document cannot have attachments")
    if doc.rev is not None and not doc.deleted and not _LOCAL_REV.fullmatch(doc.rev):
        raise BadRequest(f"invalid rev {doc.rev!r:.80}: that of a local document looks like 0-1")
    return 0 if doc.deleted else int((doc.rev or "0-0")[2:]) + 1


def check_may_fit(text: bytes | msgspec.Raw, limits: Limits, what: str) -> None:
    """Call before decoding data from outside, which can take 40 times the memory of its text."""
    if _cannot_fit(text, limits):
        raise _too_large(what, limits)


def _cannot_fit(text: bytes | msgspec.Raw, limits: Limits) -> bool:
    room = limits.document_bytes + _SPARE_BYTES
    return len(text) > room and jsontext.least_bytes(memoryview(text), room) > room


def _without_entries(text: bytes | msgspec.Raw, limits: Limits, what: str) -> bytes:
    """A client may send back the conflict entries that it read, and they do not count."""
    if b'"_conflict_diffs"' not in bytes(text):
        raise _too_large(what, limits)
    entries = memoryview(jsontext.parse_as(_Echo, text, what).entries)
    room = limits.document_bytes + _SPARE_BYTES + jsontext.least_bytes(entries, len(entries))
    if jsontext.least_bytes(memoryview(text), room) > room:
        raise _too_large(what, limits)
    fields = jsontext.parse_as(dict[str, msgspec.Raw], text, what)
    fields.pop("_conflict_diffs", None)
    check_may_fit(rest := jsontext.encode(fields), limits, what)
    return rest


def _attachments(value: Json, shape: type[T]) -> dict[str, T]:
    if type(value) is not dict:
        raise BadRequest(f"{FIELD} must be a JSON object")
    return {name: check_attachment(name, each, shape) for name, each in value.items()}


def check_attachment(name: str, value: Json, shape: type[T]) -> T:
    check_attachment_name(name)
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        raise BadRequest(misfit(error, shape, value, f"the attachment {name!r:.80}")) from None


def check_attachment_name(name: str) -> None:
    if not name or name.startswith("_"):
        raise BadRequest(
            f"the attachment {name!r:.80}: a name may not be empty or start with _",
            couchdb=f"Attachment name {name!r:.200} starts with prohibited character '_'",
        )


def encode_body(data: Json, limits: Limits, what: str) -> bytes:
    """Check data that is to be stored, and encode it."""
    if type(data) is not dict:
        raise BadRequest(f"{what} must be a JSON object")
    body = encode_json(data, limits, what)
    check_size(body, limits, what)
    if jsontext.nested_deeper(data, body, limits.depth):
        raise _too_deep(what, limits)
    if "_" in "".join(data):
        for key in data:
            if key == FIELD:
                _attachments(data[key], Stub)
            else:
                check_name(key, what)
    return body


def encode_json(value: Json, limits: Limits, what: str) -> bytes:
    try:
        return jsontext.encode(value)
    except RecursionError:
        raise _too_deep(what, limits) from None


def check_name(key: str, what: str) -> None:
    if key.startswith("_") and key not in _STORED:
        reason = f"{what}: {key!r:.80} is reserved, as are all top-level names with a _"
        raise BadRequest(reason, "doc_validation", f"Bad special document member: {key:.200}")


def check_size(body: bytes, limits: Limits, what: str) -> None:
    if len(body) > limits.document_bytes:
        raise _too_large(what, limits)


def _too_large(what: str, limits: Limits) -> TooLarge:
    reason = f"{what} is larger than {limits.document_bytes} bytes (max_document_bytes)"
    return TooLarge(reason, "document_too_large")


def _too_deep(what: str, limits: Limits) -> BadRequest:
    return BadRequest(f"{what} is nested more than {limits.depth} levels deep (max_depth)")


def has_field(body: bytes, name: str) -> bool:
    """Whether stored data has this name at its top level."""
    return jsontext.encode(name) + b":" in body and name in _decode_fields(body)


def entries_field(field: str | None, doc_id: str, body: bytes) -> str | None:
    """The policy's `conflict_field`, unless the name is this document's to use for data."""
    return None if not field or doc_id.startswith(DESIGN) or has_field(body, field) else field


def flat(
    doc_id: str, revision: BareRevision, field: str | None = None, with_diffs: bool = True
) -> bytes:
    """The flat form, made from the stored bytes without decoding them.

    Entries go in `field`, the policy's `conflict_field`, or else in `_conflict_diffs`.
    """
    body = revision.body
    assert body is not None
    tail = b',"_deleted":true' if revision.deleted else b""
    if revision.conflicts and ((field := entries_field(field, doc_id, body)) or with_diffs):
        tail += b",%b:%b" % (jsontext.encode(field or "_conflict_diffs"), revision.conflicts.json)
    return b'{"_id":%b,"_rev":%b%b%b%b}' % (
        jsontext.encode(doc_id),
        jsontext.encode(revision.id),
        b"," if len(body) > 2 else b"",
        body[1:-1],
        tail,
    )


def revisions_field(line: list[str]) -> dict[str, Json]:
    """`_revisions` for a revision's id and its ancestors'."""
    return {"start": generation(line[0]), "ids": [rev.partition("-")[2] for rev in line]}
