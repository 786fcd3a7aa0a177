"""JSON Lines, JSON arrays and `_all_docs` dumps."""

import re
from collections.abc import Iterator

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.transfer.readers.rows import MAX_ROW, TOO_LONG, Read, Rejected, Row
from sofadb.transfer.readers.source import BLANK, Source
from sofadb.transfer.readers.splitter import ARRAY, DUMP, Splitter


def read_lines(source: Source) -> Iterator[Read]:
    for line, text in source.lines():
        if len(text) > MAX_ROW:
            yield Rejected(line, TOO_LONG)
        elif value := text.strip(BLANK):
            yield _parsed(source, line, value)


def read_values(source: Source) -> Iterator[Read]:
    """An array of documents, or documents one after another as `jq` prints them."""
    return _split(source, ARRAY if ARRAY.match(source.head) else None)


def read_dump(source: Source) -> Iterator[Read]:
    for row in _split(source, DUMP):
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
            yield Row(row.line, {"_id": row.doc["id"], "_deleted": True}, row.size)
        else:
            yield Rejected(row.line, "the row's doc is not a JSON object")


def _split(source: Source, frame: re.Pattern[str] | None) -> Iterator[Read]:
    splitter = Splitter(frame)
    for chunk in source.chunks():
        for line, text in splitter.feed(chunk):
            yield _parsed(source, line, text)
    splitter.close()


def _parsed(source: Source, line: int, text: str) -> Read:
    if fault := source.fault(text):
        return Rejected(line, fault)
    try:
        doc = jsontext.parse(text.encode(errors="surrogatepass"), "the row")
    except BadRequest as error:
        return Rejected(line, error.reason)
    if type(doc) is not dict:
        return Rejected(line, f"the row is not a JSON object: {text:.40}")
    return Row(line, doc, len(text))
