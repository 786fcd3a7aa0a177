"""Reading a database's live documents, and writing them as JSON Lines or into a table."""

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
from sofadb.merge.values import ABSENT
from sofadb.transfer.readers.source import MAX_ROW
from sofadb.transfer.readers.splitter import DUMP, Splitter
from sofadb.transfer.sheets.columns import Path, data_of, name_of, value_at
from sofadb.transfer.sheets.edits import FIELDS
from sofadb.wire.document import DESIGN, has_field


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
            cause = error.reason if isinstance(error, BadRequest) else "it is not UTF-8"
            raise Unavailable(f"{database.name} sent a broken listing: {cause}") from None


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
    unknown_fields: list[str] = []
    """Those that were asked for, and that no document has."""


class Choice(msgspec.Struct, frozen=True):
    """Which documents to export, and what of them."""

    selector: Object | None = None
    fields: list[Path] | None = None
    attachments: bool = True


async def export_lines(
    database: Database, file: BinaryIO, choice: Choice, progress: Callable[[], object]
) -> Exported:
    if choice.fields is not None:
        fields, names = choice.fields, list(map(name_of, choice.fields))

        def write(doc: Object) -> None:
            line = {"_id": doc["_id"], "_rev": doc["_rev"], **data_of(doc, fields), FIELDS: names}
            file.write(jsontext.encode(line) + b"\n")

        return await export_data(database, write, choice, progress)
    summary, field = Exported(), await conflict_field(database)
    async with aclosing(_chosen(database, choice.selector)) as rows:
        async for row in rows:
            count = len(jsontext.parse_as(_Files, row.doc, "a document").stubs)
            old, new = _endings(doc := bytes(row.doc), field)
            if count and choice.attachments:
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


async def export_data(
    database: Database,
    write: Callable[[Object], None],
    choice: Choice,
    progress: Callable[[], object],
) -> Exported:
    """Data alone: no design documents, attachments or conflict entries."""
    summary, field = Exported(), await conflict_field(database)
    unknown = choice.fields or []
    async with aclosing(_chosen(database, choice.selector)) as rows:
        async for row in rows:
            progress()
            if row.key.startswith(DESIGN):
                continue
            doc = jsontext.decode(row.doc)
            if field and are_entries(doc.get(field)):
                del doc[field]
            write(doc)
            unknown = [path for path in unknown if value_at(doc, path) is ABSENT]
            summary.attachments_left_out += len(doc.get(FIELD, ()))
            summary.documents += 1
    summary.unknown_fields = list(map(name_of, unknown)) if summary.documents else []
    return summary


def _chosen(database: Database, selector: Object | None) -> AsyncGenerator[Listed, None]:
    return all_docs(database) if selector is None else _found(database, selector)


async def _found(database: Database, selector: Object) -> AsyncGenerator[Listed, None]:
    async for doc in database.find(selector):
        yield Listed(doc["_id"], _Value(doc["_rev"]), msgspec.Raw(jsontext.encode(doc)))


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
