"""JSON Lines, JSON arrays, and a list somewhere inside an object."""

import shlex
from collections.abc import Iterator

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.jsontext import Object
from sofadb.transfer.readers.source import (
    BLANK,
    MAX_ROW,
    TOO_LONG,
    Assume,
    Read,
    Rejected,
    Row,
    Source,
)
from sofadb.transfer.readers.splitter import ARRAY, Splitter, Steps, pointer

_WRAPPER_LEVELS = 4


def read_lines(source: Source) -> Iterator[Read]:
    for line, text in source.lines():
        if len(text) > MAX_ROW:
            yield Rejected(line, f"{TOO_LONG}: if it wraps a list, name that with --rows")
        elif value := text.strip(BLANK):
            yield parsed(source, line, value)


def read_values(source: Source) -> Iterator[Read]:
    """An array of documents, or documents one after another as `jq` prints them."""
    return split(source, Splitter(ARRAY if source.head.lstrip(BLANK).startswith("[") else None))


def read_list(
    source: Source, steps: Steps, assume: Assume, expected: frozenset[str] = frozenset()
) -> Iterator[Read]:
    """`expected` are the keys around the list that hold no data."""
    yield from split(source, splitter := Splitter(steps))
    if others := [key for key in splitter.beside if key not in expected]:
        assume(f"what is outside {pointer(steps)} is left out: {', '.join(others):.200}")


def split(source: Source, splitter: Splitter) -> Iterator[Read]:
    for chunk in source.chunks():
        for line, text in splitter.feed(chunk):
            yield parsed(source, line, text)
    splitter.close()


def parsed(source: Source, line: int, text: str) -> Read:
    if fault := source.fault(text):
        return Rejected(line, fault)
    try:
        doc = jsontext.parse(text.encode(errors="surrogatepass"), "the row", excerpt=True)
    except BadRequest as error:
        return Rejected(line, error.reason)
    if type(doc) is not dict:
        return Rejected(line, f"the row is not a JSON object: {text:.40}")
    return Row(line, doc, len(text))


def noticing_wrapper(rows: Iterator[Read], assume: Assume) -> Iterator[Read]:
    """One object around a list may be a document or a wrapper, so it stays whole."""
    lists: list[tuple[int, Steps]] = []
    for number, row in enumerate(rows):
        lists = []
        if number == 0 and isinstance(row, Row) and "_id" not in row.doc:
            lists = list(_lists(row.doc, ()))
        yield row
    if lists:
        count, steps = max(lists, key=lambda each: each[0])
        assume(
            f"the file is read as one document; to import its list of {count} as rows, "
            f"add --rows {shlex.quote(pointer(steps)):.200}"
        )


def _lists(value: Object, steps: Steps) -> Iterator[tuple[int, Steps]]:
    for key, each in value.items():
        if type(each) is list and each and all(type(item) is dict for item in each):
            yield len(each), (*steps, key)
        elif type(each) is dict and len(steps) < _WRAPPER_LEVELS:
            yield from _lists(each, (*steps, key))
