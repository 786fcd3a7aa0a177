"""CSV and its relatives: a document for each row, with the header's names as keys."""

import csv
import io
import math
import re
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, zip_longest

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.jsontext import Json, Object
from sofadb.transfer.readers.source import BLANK, MAX_ROW, TOO_LONG, Read, Rejected, Row, Source

_MAX_CELL = 8 << 20
_DELIMITERS = ",;\t|"
_SAMPLE_ROWS = 50
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_LIKE_A_VALUE = re.compile(r"[-+]?\d[\d.,/:-]*")
TYPES = ("text", "integer", "number", "boolean", "json")

_INTEGER = re.compile(r"[-+]?[0-9]+")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class CsvOptions(msgspec.Struct, frozen=True):
    """What the user has said about a table."""

    delimiter: str | None = None
    header_line: int | None = None
    columns: tuple[str, ...] = ()
    types: tuple[tuple[str, str], ...] = ()
    decimal: str | None = None
    trim: bool = False


class Layout(msgspec.Struct, frozen=True):
    delimiter: str
    line: int
    """Where the header is, or with `--columns`, the first row."""
    names: list[str]
    padded: bool
    """A space follows every delimiter of the header, so it is not part of a cell."""


def read_table(source: Source, options: CsvOptions) -> Iterator[Read]:
    csv.field_size_limit(_MAX_CELL)
    layout = _find_layout(source.head, options)
    if fault := source.fault("".join(layout.names)):
        raise BadRequest(f"line {layout.line}: {fault}")
    types = dict(options.types)
    if unknown := [name for name in types if name not in layout.names]:
        raise BadRequest(f"--type: there is no column {unknown[0]!r}, only {layout.names!r:.200}")
    # Spreadsheets choose another delimiter where the comma is the decimal mark.
    decimal = options.decimal or ("." if layout.delimiter == "," else None)
    edited = {"_id", "_rev"} <= set(layout.names)
    for line, cells in _records(source, layout):
        if line == layout.line and not options.columns:
            continue
        if isinstance(cells, str):
            yield Rejected(line, cells)
        elif fault := source.fault(text := "".join(cells)):
            yield Rejected(line, fault)
        elif text.strip(BLANK):
            cells = [cell.strip() for cell in cells] if options.trim else cells
            try:
                doc = _document(layout.names, cells, types, decimal)
            except ValueError as error:
                yield Rejected(line, str(error))
            else:
                if edited and not doc.get("_id"):
                    doc.pop("_id", None)
                yield Row(line, doc, len(text) + sum(map(len, doc)), edited)


def _records(source: Source, layout: Layout) -> Iterator[tuple[int, list[str] | str]]:
    """Each record's first line, with its cells or else with what is wrong."""
    lines = islice(source.lines(), layout.line - 1, None)
    taken: list[tuple[int, str]] = []
    again: deque[tuple[int, str]] = deque()

    def feed() -> Iterator[str]:
        size = 0
        while numbered := (again.popleft() if again else next(lines, None)):
            text = numbered[1] if taken else numbered[1].lstrip("\ufeff")
            size = len(text) + (size if taken else 0)
            taken.append(numbered)
            if size > MAX_ROW:
                raise csv.Error(TOO_LONG)
            yield text

    while True:
        try:
            for cells in csv.reader(
                feed(), delimiter=layout.delimiter, skipinitialspace=layout.padded, strict=True
            ):
                yield taken[0][0], cells
                taken.clear()
            return
        except csv.Error as error:
            line = taken[0][0]
            reason = f"a quote is misplaced or not closed, or a cell is too long ({error})"
            if line == layout.line:
                raise BadRequest(f"line {line}: {reason}") from None
            yield line, reason
            # A stray quote has swallowed the lines below it, which are rows of their own.
            again.extendleft(reversed(taken[1:]))
            taken.clear()


def _document(
    names: list[str], cells: list[str], types: dict[str, str], decimal: str | None
) -> Object:
    if any(names[len(cells) :]) or any(cells[len(names) :]):
        raise ValueError(f"the header has {len(names)} cells, and this row has {len(cells)}")
    if len(names) > 1 and [cell.strip() for cell in cells] == names:
        raise ValueError("the row repeats the header")
    doc = {}
    for number, (name, cell) in enumerate(zip_longest(names, cells, fillvalue=""), 1):
        if not name and cell.strip():
            raise ValueError(f"column {number} has a value, but no name in the header")
        if name == "_id" and cell != cell.strip():
            raise ValueError(f"the id {cell!r:.60} has spaces around it: add --trim")
        if name and (cell or name != "_rev"):
            try:
                doc[name] = _convert(cell, types.get(name, "text"), decimal)
            except ValueError as error:
                raise ValueError(f"column {name!r}: {cell!r:.60} {error}") from None
    return doc


def _find_layout(head: str, options: CsvOptions) -> Layout:
    """The delimiter and the header. In doubt, it says which option would settle them."""
    lines = head.split("\n")
    delimiter, line = options.delimiter, 1
    if declared := _DECLARED.fullmatch(lines[0]):
        delimiter, line = delimiter or declared[1], 2
    line = options.header_line or line
    while line <= len(lines) and not lines[line - 1].strip(BLANK + _DELIMITERS + '"'):
        line += 1
    if line > len(lines):
        raise BadRequest(f"there is no header on line {options.header_line or 1}, or below it")
    text = "\n".join(lines[line - 1 :])
    samples = {each: _sample(text, each) for each in delimiter or _DELIMITERS}
    if not (options.header_line or options.columns):
        _refuse_title(line, samples)
    delimiter = delimiter or _choose(line, samples)
    header, *rows = samples[delimiter]
    padded = len(header) > 1 and all(cell.startswith(" ") for cell in header[1:])
    if padded:
        header, *rows = _sample(text, delimiter, padded)
    names = [name.strip().strip(BLANK) for name in options.columns or header]
    if {"_id", "_rev"} <= set(names):
        written = options.columns or header
        names = [n if n in ("_id", "_rev") else w for n, w in zip(names, written, strict=True)]
    elif not (options.header_line or options.columns):
        _refuse_doubtful(line, names, rows)
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise BadRequest(f"line {line}: {count} columns are named {name!r:.80}: rename one")
    return Layout(delimiter, line, names, padded)


def _sample(text: str, delimiter: str, padded: bool = False) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=padded)
    rows: list[list[str]] = []
    # The reader proper reports a bad row, with its line.
    with suppress(csv.Error):
        rows.extend(islice((row for row in reader if "".join(row).strip(BLANK)), _SAMPLE_ROWS))
    return rows or [[""]]


def _fits(rows: list[list[str]]) -> bool:
    """Whether the first row has several cells, and at least half of the others have as many."""
    header, *rest = rows
    return len(header) > 1 and 2 * sum(len(row) == len(header) for row in rest) >= len(rest)


def _choose(line: int, samples: dict[str, list[list[str]]]) -> str:
    splitting = [each for each, rows in samples.items() if len(rows[0]) > 1]
    fitting = [each for each in splitting if _fits(samples[each])] or splitting
    if len(fitting) > 1:
        choices = " or ".join(map(repr, fitting))
        raise BadRequest(f"line {line}: the delimiter may be {choices}: name it with --delimiter")
    return fitting[0] if fitting else ","


def _refuse_title(line: int, samples: dict[str, list[list[str]]]) -> None:
    if any(map(_fits, samples.values())):
        return
    for header, *rows in samples.values():
        if 2 * sum(len(row) > len(header) for row in rows) >= len(rows) > 0:
            raise _no_header(line, f"{header[0]!r:.60} has fewer cells than the rows below it")


def _refuse_doubtful(line: int, names: list[str], rows: list[list[str]]) -> None:
    for index, name in enumerate(names):
        if not name and any("".join(row[index : index + 1]).strip() for row in rows):
            raise _no_header(line, f"column {index + 1} has values, but no name")
        if _LIKE_A_VALUE.fullmatch(name):
            raise _no_header(line, f"{name!r} looks like a value, not like a column's name")


def _no_header(line: int, cause: str) -> BadRequest:
    return BadRequest(
        f"line {line} may not be the header: {cause}. "
        "Name the header's line with --header-line N, or use --columns if there is none"
    )


def _convert(cell: str, kind: str, decimal: str | None) -> Json:
    """Raises `ValueError` with what is wrong. `decimal` is None if it may not be a point."""
    if kind == "text":
        return cell
    if not (text := cell.strip()):
        return None
    if kind == "json":
        try:
            return jsontext.parse(text.encode(), "it")
        except BadRequest:
            raise ValueError("is not JSON") from None
    if kind == "boolean":
        if text.lower() not in _BOOLEANS:
            raise ValueError(f"is none of {', '.join(_BOOLEANS)}")
        return _BOOLEANS[text.lower()]
    text = text.replace("\N{MINUS SIGN}", "-")
    if _INTEGER.fullmatch(text):
        return int(text)
    if kind == "integer":
        raise ValueError("is not an integer in plain digits")
    return _fraction(text, decimal)


def _fraction(text: str, decimal: str | None) -> float:
    if decimal is None and _MAYBE_THOUSANDS.fullmatch(text):
        raise ValueError("may be a fraction or thousands: name the decimal mark with --decimal")
    if decimal == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    if not _NUMBER.fullmatch(text):
        raise ValueError(
            f"is not a number like 1234{decimal or '.'}5, without units or thousands separators "
            "(--decimal sets the mark)"
        )
    if not math.isfinite(value := float(text)):
        raise ValueError("is too large a number")
    return value
