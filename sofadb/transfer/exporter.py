"""Reading a database's live documents, and writing them to a file, one on each line."""

import codecs
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import BinaryIO

import msgspec

from sofadb import jsontext
from sofadb.client import Database
from sofadb.errors import BadRequest, Unavailable
from sofadb.history.attachments import FIELD
from sofadb.jsontext import Json, Object
from sofadb.merge.entries import Entry
from sofadb.transfer.readers.jsonfiles import DUMP, Splitter
from sofadb.transfer.readers.source import MAX_ROW
from sofadb.wire.document import has_field


class _Value(msgspec.Struct):
    rev: str = ""
    deleted: bool = False


class Listed(msgspec.Struct):
    """A missing document has no `rev`."""

    key: str
    value: _Value = msgspec.field(default_factory=_Value)
    doc: msgspec.Raw = msgspec.Raw(b"null")


async def all_docs(
    database: Database, ids: list[str] | None = None
) -> AsyncGenerator[Listed, None]:
    """The documents with these ids, or all live ones, from one snapshot and a row at a time."""
    splitter, decoder = Splitter(DUMP), codecs.getincrementaldecoder("utf-8")()
    async with aclosing(database._backend().dump(ids)) as chunks:
        try:
            async for chunk in chunks:
                for _, text in splitter.feed(decoder.decode(chunk)):
                    yield jsontext.parse_as(Listed, text.encode(), "a row")
            splitter.close()
        except (BadRequest, UnicodeError) as error:
            if isinstance(error, BadRequest) and error.answer:
                raise
            raise Unavailable(f"{database.name} sent a broken listing: {error}") from None


async def conflict_field(database: Database) -> str | None:
    return (await database.info()).get("conflict_field")


def are_entries(value: Json) -> bool:
    """A document that is older than the policy may have data of its own in the `conflict_field`."""
    try:
        return bool(msgspec.convert(value, list[Entry]))
    except msgspec.ValidationError:
        return False


def _endings(doc: bytes, field: str | None) -> tuple[bytes, bytes]:
    """How the server's text ends, and what the file gets instead.

    Entries go out as `_conflict_diffs`, which no database takes for data, whatever its policy.
    """
    if field and has_field(doc, field):
        value = bytes(jsontext.parse_as(dict[str, msgspec.Raw], doc, "a document")[field])
        ending = b"%b:%b}" % (jsontext.encode(field), value)
        if doc.endswith(ending) and are_entries(jsontext.decode(value)):
            return ending, b'"_conflict_diffs":%b}' % value
    return b"}", b"}"


class _Files(msgspec.Struct):
    stubs: Object = msgspec.field(default={}, name=FIELD)


class Exported(msgspec.Struct):
    documents: int = 0
    attachments: int = 0
    attachments_left_out: int = 0
    too_large_to_import: list[str] = []


async def export(
    database: Database, file: BinaryIO, attachments: bool, progress: Callable[[], object]
) -> Exported:
    summary, field = Exported(), await conflict_field(database)
    async with aclosing(all_docs(database)) as rows:
        async for row in rows:
            count = len(jsontext.parse_as(_Files, row.doc, "a document").stubs)
            old, new = _endings(doc := bytes(row.doc), field)
            if count and attachments:
                summary.attachments += count
                if await _copy_with_attachments(database, row, file, len(old)) + len(new) > MAX_ROW:
                    summary.too_large_to_import.append(row.key)
            else:
                summary.attachments_left_out += count
                file.write(doc.removesuffix(old))
            file.write(new + b"\n")
            summary.documents += 1
            progress()
    return summary


async def _copy_with_attachments(database: Database, row: Listed, file: BinaryIO, cut: int) -> int:
    """All but the last `cut` bytes. Returns the size.

    By a request of its own, so that no file is ever in memory whole.
    """
    size, held = 0, b""
    async with aclosing(database._backend().with_attachments(row.key, row.value.rev)) as chunks:
        async for chunk in chunks:
            held += chunk.replace(b"\n", b"")
            size += file.write(held[:-cut])
            held = held[-cut:]
    return size
