"""CSV and its relatives: a document for each row, with the header's names as keys."""

import csv
from collections import deque
from collections.abc import Iterator
from itertools import islice, zip_longest

from sofadb.errors import BadRequest
from sofadb.jsontext import Object
from sofadb.transfer.readers.cells import convert
from sofadb.transfer.readers.layout import CsvOptions, Layout, find_layout
from sofadb.transfer.readers.rows import MAX_ROW, TOO_LONG, Read, Rejected, Row
from sofadb.transfer.readers.source import BLANK, Source

_MAX_CELL = 8 << 20


def read_table(source: Source, options: CsvOptions) -> Iterator[Read]:
    csv.field_size_limit(_MAX_CELL)
    layout = find_layout(source.head, options)
    if fault := source.fault("".join(layout.names)):
        raise BadRequest(f"line {layout.line}: {fault}")
    types = dict(options.types)
    if unknown := [name for name in types if name not in layout.names]:
        raise BadRequest(f"--type: there is no column {unknown[0]!r}, only {layout.names!r:.200}")
    # Spreadsheets choose another delimiter where the comma is the decimal mark.
    decimal = options.decimal or ("." if layout.delimiter == "," else None)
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
                yield Row(line, doc, len(text) + sum(map(len, doc)))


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
                doc[name] = convert(cell, types.get(name, "text"), decimal)
            except ValueError as error:
                raise ValueError(f"column {name!r}: {cell!r:.60} {error}") from None
    return doc
