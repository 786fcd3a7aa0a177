"""Telling which format a file has, by its name and by how it begins."""

import re
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import PurePath

from msgspec.structs import replace

from sofadb.errors import BadRequest
from sofadb.transfer.readers import dumps, jsonfiles
from sofadb.transfer.readers.csvfiles import is_table, read_csv
from sofadb.transfer.readers.geojson import read_features
from sofadb.transfer.readers.mongodb import from_mongodb
from sofadb.transfer.readers.names import rename_reserved
from sofadb.transfer.readers.options import Options
from sofadb.transfer.readers.source import BLANK, Assume, Read, Row, Source
from sofadb.transfer.readers.splitter import Splitter
from sofadb.transfer.readers.unpacking import Input

_DUMPS = {
    "all-docs": dumps.read_all_docs,
    "docs": dumps.read_docs,
    "couchbackup": dumps.read_couchbackup,
    "pouchdb-dump": dumps.read_pouchdb_dump,
}
FORMATS = ("json", "jsonl", "csv", "xlsx", "geojson", *_DUMPS)
_SUFFIXES = {".csv": "csv", ".tsv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_NOT_LINES = re.compile(r"\s*(\[\s*\{|\{\n\s)")
"""An array or indented objects, as `jq` writes them to a file of any name."""
_DUMP_ROW = re.compile(r'\{\s*"(id|key|doc)"')
_FEATURE = re.compile(r'"type"\s*:\s*"Feature"')
_MAX_HEADER = 1 << 14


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
        if not (head := source.head.lstrip(BLANK)):
            return
        kind = options.format or _recognise(head, name, options)
        options.check(kind)
        if kind not in (options.format, "csv", "json", "jsonl"):
            assume(f"the file is read as --format {kind}")
        if kind == "csv":
            yield from read_csv(source, opened, options, assume)
        elif kind == "geojson":
            yield from read_features(source, assume, options.id_field)
        elif kind in _DUMPS:
            yield from _DUMPS[kind](source, assume)
        else:
            yield from _read_json(source, kind, options, assume)


def _read_json(source: Source, kind: str, options: Options, assume: Assume) -> Iterator[Read]:
    """With `--format`, the documents are meant as they are written."""
    literal = options.format is not None
    if options.rows is not None:
        rows = from_mongodb(jsonfiles.read_list(source, options.rows, assume), assume, literal)
        return (
            replace(row, doc=rename_reserved(row.doc, assume)) if isinstance(row, Row) else row
            for row in rows
        )
    rows = jsonfiles.read_lines(source) if kind == "jsonl" else jsonfiles.read_values(source)
    if not (literal or options.id_field or source.head.lstrip(BLANK).startswith("[")):
        rows = jsonfiles.noticing_wrapper(rows, assume)
    return from_mongodb(rows, assume, literal)


def _recognise(head: str, name: str, options: Options) -> str:
    by_name = _SUFFIXES.get(PurePath(name.lower().removesuffix(".gz")).suffix)
    if by_name == "csv":
        return "csv"
    lines = [line for line in head.split("\n", 20)[:20] if line.strip(BLANK)]
    if head[0] in "[{":
        if options.rows is not None:
            return "json"
        if kind := _by_lines(lines) or _by_list(head):
            return kind
    if by_name and not _NOT_LINES.match(head):
        return by_name
    if head[0] == "[":
        return "json"
    if head[0] == "{":
        # Objects that span lines are indented, or close on a line of their own.
        whole = lines[0].rstrip(BLANK).endswith("}")
        return "jsonl" if whole or all(line[0] == "{" for line in lines) else "json"
    other = head[0] == "<" or any(line.startswith('{"') for line in lines)
    if options.given_for("csv") or (not other and is_table(head)):
        return "csv"
    raise BadRequest(
        f"it begins with {head[:20]!r}, which is neither JSON nor a table of several columns: "
        "add --format csv or --format jsonl"
    )


def _by_lines(lines: list[str]) -> str | None:
    """The dumps that have a batch on each line."""
    first, *rest = (line[:_MAX_HEADER].strip(BLANK) for line in lines)
    if dumps.COUCHBACKUP_HEADER.fullmatch(first):
        return "couchbackup"
    if first.startswith('[{"_id":') and rest and all(line.startswith("[") for line in rest):
        return "couchbackup"
    if dumps.POUCHDB_HEADER.fullmatch(first) and '"_id"' not in first:
        return "pouchdb-dump"
    if first.startswith('{"docs":') and any(map(dumps.POUCHDB_SEQ.fullmatch, rest)):
        return "pouchdb-dump"
    return None


def _by_list(head: str) -> str | None:
    """The formats that are an object around one list. A document with such a list has more."""
    for key in ("rows", "docs", "features"):
        if head[0] != "{" or f'"{key}"' not in head:
            continue
        splitter, first = Splitter((key,)), ""
        # The reader proper reports what is broken.
        with suppress(BadRequest):
            for _, item in splitter.feed(head):
                first = first or item
        beside = splitter.beside
        if not splitter.lists or splitter.values > splitter.lists + (splitter.lists > 1):
            continue
        counted = beside.keys() - {"error", "reason"}
        if key == "rows" and counted <= dumps.AROUND_ROWS and (counted or _DUMP_ROW.match(first)):
            return "all-docs"
        if key == "docs" and beside.keys() <= dumps.AROUND_DOCS and first[:1] in "{":
            return "docs"
        if key == "features" and "_id" not in beside and splitter.values == 1:
            # The type may come after the features, and so beyond the head.
            unseen = "type" not in beside and _FEATURE.search(first)
            if unseen or beside.get("type") == '"FeatureCollection"':
                return "geojson"
    return None
