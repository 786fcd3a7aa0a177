"""What CouchDB's tools write: `_all_docs`, `{"docs": [...]}`, couchbackup and pouchdb-dump."""

import re
from collections.abc import Iterator

from sofadb.errors import BadRequest
from sofadb.history.attachments import FIELD
from sofadb.transfer.readers.jsonfiles import parsed, read_list, split
from sofadb.transfer.readers.source import BLANK, Assume, Read, Rejected, Row, Source
from sofadb.transfer.readers.splitter import ARRAY, DUMP, Splitter, Steps

AROUND_ROWS = frozenset(["total_rows", "offset", "update_seq"])
AROUND_DOCS = frozenset(["new_edits", "all_or_nothing", "bookmark", "warning", "execution_stats"])
"""In a request to `_bulk_docs`, or an answer from `_find`."""

COUCHBACKUP_HEADER = re.compile(r'\{(?=.*"name": ?"@cloudant/couchbackup")(?=.*"mode":).*\}')
POUCHDB_HEADER = re.compile(r'\{(?=.*"version":)(?=.*"start_time":)(?=.*"db_info":).*\}')
POUCHDB_SEQ = re.compile(r'\{"seq": ?(\d+|"[^"]*"|\[.*\])\}')
_RESUMED = '{"marker":"@cloudant/couchbackup:resume"}'
_TAIL = 1 << 16


def read_all_docs(source: Source, assume: Assume) -> Iterator[Read]:
    for row in split(source, Splitter(DUMP)):
        if isinstance(row, Rejected):
            yield row
        elif type(doc := row.doc.get("doc")) is dict:
            yield Row(row.line, doc, row.size)
        elif "error" in row.doc:
            yield Rejected(row.line, f"the dump has an error here: {row.doc['error']!r:.80}")
        elif "doc" not in row.doc:
            raise BadRequest(
                f"line {row.line}: the row has no doc: make the dump with "
                "_all_docs?include_docs=true, or add --format json if this is no dump"
            )
        elif doc is None and "id" in row.doc:
            value = row.doc.get("value")
            rev = {"_rev": value["rev"]} if type(value) is dict and "rev" in value else {}
            yield Row(row.line, {"_id": row.doc["id"], **rev, "_deleted": True}, row.size)
        else:
            yield Rejected(row.line, "the row's doc is not a JSON object")


def read_docs(source: Source, assume: Assume) -> Iterator[Read]:
    return read_list(source, ("docs",), assume, AROUND_DOCS)


def read_couchbackup(source: Source, assume: Assume) -> Iterator[Read]:
    """After a header, which early versions lack, an array on each line."""
    return map(_with_content_types, _batches(source, ARRAY, (COUCHBACKUP_HEADER,)))


def _with_content_types(row: Read) -> Read:
    """couchbackup writes an attachment's type under the name that its client library has for it."""
    files = row.doc.get(FIELD) if isinstance(row, Row) else None
    for file in files.values() if type(files) is dict else ():
        if type(file) is dict and "contentType" in file:
            file.setdefault("content_type", file.pop("contentType"))
    return row


def read_pouchdb_dump(source: Source, assume: Assume) -> Iterator[Read]:
    """After a header, each line has `docs`, or the `seq` that they reach."""
    return _batches(source, ("docs",), (POUCHDB_HEADER, POUCHDB_SEQ))


def _batches(source: Source, steps: Steps, others: tuple[re.Pattern[str], ...]) -> Iterator[Read]:
    """A list of any length on each line that is none of `others`. A fault costs only its line."""
    pieces = source.pieces()
    for line, piece in enumerate(pieces, 1):
        whole = piece.strip(BLANK)
        if piece.endswith("\n") and not whole:
            continue
        if any(pattern.fullmatch(whole) for pattern in others):
            continue
        splitter, fault, tail = Splitter(steps, line), None, ""
        while True:
            tail = tail[-_TAIL:] + piece
            ended = not piece or piece.endswith("\n")
            try:
                for _, text in () if fault else splitter.feed(piece.rstrip("\n")):
                    if text != _RESUMED:
                        yield parsed(source, line, text)
                if ended and not fault:
                    splitter.close()
            except BadRequest as error:
                fault = error.reason.removeprefix(f"line {line}: ")
            if ended:
                break
            piece = next(pieces, "")
        # A backup that was resumed marks the line where it broke off, and writes that batch again.
        if fault and not tail.rstrip().endswith(_RESUMED):
            yield Rejected(line, f"the rest of this line's batch is unreadable: {fault}")
