"""Telling which format a file has, by its name and by how it begins."""

import re
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import PurePath

from sofadb.errors import BadRequest
from sofadb.transfer.readers.csvfiles import is_table, read_csv
from sofadb.transfer.readers.jsonfiles import DUMP, read_dump, read_lines, read_values
from sofadb.transfer.readers.options import Options
from sofadb.transfer.readers.source import BLANK, Assume, Read, Source
from sofadb.transfer.readers.unpacking import Input

_JSON_READERS = {"json": read_values, "jsonl": read_lines, "all-docs": read_dump}
FORMATS = (*_JSON_READERS, "csv", "xlsx")
_SUFFIXES = {".csv": "csv", ".tsv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_NOT_LINES = re.compile(r"\s*(\[\s*\{|\{\n\s)")
"""An array or indented objects, as `jq` writes them to a file of any name."""
_DUMP_ROW = re.compile(r'\s*\{\s*"(id|key|doc)"')


def read(file: Input, name: str, options: Options, assume: Assume) -> Iterator[Read]:
    if file.is_zip or options.format == "xlsx":
        # openpyxl is slow to load.
        from sofadb.transfer.readers.workbooks import read_workbook

        options.check("xlsx")
        yield from read_workbook(file, options, assume)
        return

    def opened() -> Source:
        return Source(file.open(), options.encoding)

    with file.kept() if options.infer_types else nullcontext():
        source = opened()
        if not source.head.strip(BLANK):
            return
        by_name = _SUFFIXES.get(PurePath(name.lower().removesuffix(".gz")).suffix)
        if by_name == "jsonl" and _NOT_LINES.match(source.head):
            by_name = None
        kind = options.format or by_name or _recognise(source.head, options)
        options.check(kind)
        if kind == "csv":
            yield from read_csv(source, opened, options, assume)
        else:
            yield from _JSON_READERS[kind](source)


def _recognise(head: str, options: Options) -> str:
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
    if options.given_for("csv") or is_table(head):
        return "csv"
    raise BadRequest(
        f"it begins with {head[:20]!r}, which is no JSON document, and its name does not end in "
        ".csv: add --format csv or --format jsonl"
    )
