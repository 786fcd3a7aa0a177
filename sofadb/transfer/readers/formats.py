"""Telling which format a file has, by its name and by how it begins."""

import re
from collections.abc import Iterator

from sofadb.errors import BadRequest
from sofadb.transfer.readers.csvfiles import CsvOptions, read_table
from sofadb.transfer.readers.jsonfiles import DUMP, read_dump, read_lines, read_values
from sofadb.transfer.readers.source import BLANK, Read, Source

_JSON_READERS = {"json": read_values, "jsonl": read_lines, "all-docs": read_dump}
FORMATS = (*_JSON_READERS, "csv")
_SUFFIXES = {".csv": "csv", ".tsv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_NOT_LINES = re.compile(r"\s*(\[\s*\{|\{\n\s)")
"""An array or indented objects, as `jq` writes them to a file of any name."""
_DUMP_ROW = re.compile(r'\s*\{\s*"(id|key|doc)"')


def read(source: Source, suffix: str, named: str | None, options: CsvOptions) -> Iterator[Read]:
    if not source.head.strip(BLANK):
        return iter(())
    by_name = _SUFFIXES.get(suffix.lower())
    if by_name == "jsonl" and _NOT_LINES.match(source.head):
        by_name = None
    kind = named or by_name or _recognise(source.head, options)
    if kind == "csv":
        return read_table(source, options)
    if options != CsvOptions():
        raise BadRequest(f"it is read as {kind}: leave out the CSV options, or add --format csv")
    return _JSON_READERS[kind](source)


def _recognise(head: str, options: CsvOptions) -> str:
    head = head.lstrip(BLANK)
    if (dump := DUMP.match(head)) and (dump["counts"] or _DUMP_ROW.match(head, dump.end())):
        return "all-docs"
    if head.startswith("["):
        return "json"
    if head.startswith("{"):
        # Objects that span lines are indented, or close on a line of their own.
        lines = [line for line in head.split("\n", 20)[:20] if line.strip(BLANK)]
        whole = [line for line in lines if re.fullmatch(r"\{.*\}", line.strip(BLANK))]
        return "jsonl" if lines[0] in whole or all(line[0] == "{" for line in lines) else "json"
    if options != CsvOptions():
        return "csv"
    raise BadRequest(
        f"it begins with {head[:20]!r}, which is no JSON document, and its name does not end in "
        ".csv: add --format csv or --format jsonl"
    )
