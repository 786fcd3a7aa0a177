"""One end as CouchDB's protocol sees it: documents that have leaves."""

from collections.abc import AsyncGenerator, Mapping, Sequence
from typing import Protocol

import msgspec
from msgspec import Raw, field

from sofadb import jsontext
from sofadb.history.attachments import FIELD
from sofadb.jsontext import Object
from sofadb.wire.document import DEFAULT_TYPE
from sofadb.wire.exchange import Result

FETCH_BYTES = 8 << 20

Revs = Mapping[str, Sequence[str]]
"""Revision ids, by document."""


class File(msgspec.Struct, frozen=True):
    """An attachment's stub. CouchDB's digest may be that of its compressed copy."""

    length: int
    digest: str = ""
    content_type: str = DEFAULT_TYPE
    revpos: int = 1

    def as_stub(self) -> Object:
        return {**msgspec.structs.asdict(self), "stub": True}


class _Line(msgspec.Struct, frozen=True):
    start: int = 0
    ids: list[str] = []


class SentLeaf(msgspec.Struct):
    """A leaf: its JSON, and the fields of it that a sender goes by."""

    id: str = field(name="_id")
    rev: str = field(name="_rev")
    deleted: bool = field(name="_deleted", default=False)
    files: dict[str, File] = field(name=FIELD, default={})
    line: _Line = field(name="_revisions", default=_Line())
    text: bytes = field(name="_text", default=b"")

    @classmethod
    def of(cls, text: bytes) -> "SentLeaf":
        leaf = jsontext.parse_as(cls, text, "a document of the source")
        leaf.text = text
        return leaf

    def descends_from(self, rev: str) -> bool:
        return any(rev == f"{self.line.start - n}-{each}" for n, each in enumerate(self.line.ids))

    def with_files(self, files: Object) -> bytes:
        """The JSON with other attachments. The remaining fields keep their spelling."""
        fields: Object = jsontext.parse_as(dict[str, Raw], self.text, "a document of the source")
        fields.pop(FIELD, None)
        return jsontext.encode({**fields, FIELD: files} if files else fields)


class CouchPeer(Protocol):
    async def leaves(self, doc_id: str) -> list[SentLeaf]:
        """All of them, and none if there is no such document."""

    async def missing(self, leaves: Revs) -> Revs:
        """Name all the leaves of a document together, or a resolved conflict reads as a delete."""

    async def fetch(self, wanted: Revs) -> list[SentLeaf | Result]:
        """These leaves or their successors, and a failure for each that cannot be had.

        Raises `TooLarge` when several documents come to more than `FETCH_BYTES`.
        """

    def read(self, leaf: SentLeaf, name: str) -> AsyncGenerator[bytes, None]:
        """The bytes of one attachment."""

    async def write(self, docs: Sequence[bytes]) -> list[Result]:
        """Store leaves as they are. Returns the refusals."""
