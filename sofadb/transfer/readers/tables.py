"""A table, from CSV or a workbook: a document for each row, with the header's names as keys."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest

import msgspec

from sofadb.errors import BadRequest
from sofadb.jsontext import Object
from sofadb.transfer.readers.cells import Cell, Inference, as_text, convert
from sofadb.transfer.readers.headers import Sampled, is_export, row_labels
from sofadb.transfer.readers.names import SPECIAL, free_name, renamed_note
from sofadb.transfer.readers.options import Options
from sofadb.transfer.readers.source import BLANK, Assume, Read, Rejected, Row

Records = Iterator[tuple[int, Sequence[Cell]] | Rejected]
"""The rows below the header, each with its line."""


class _Column(msgspec.Struct):
    header: str
    key: str
    """Empty for a column that must hold nothing."""
    decimal: str | None
    kind: str | None = None


class Table:
    """`sample` starts with the header. `decimal` is the mark, if the format settles it."""

    def __init__(
        self, sample: Sequence[Sampled], options: Options, decimal: str | None, assume: Assume
    ) -> None:
        self._options, self._assume = options, assume
        header = sample[0]
        if options.columns:
            header = header._replace(cells=list(options.columns))
        self._names = header.names
        self._edited = is_export(self._names)
        keys = self._names
        if self._edited:
            pairs = zip(keys, header.cells, strict=True)
            keys = [name if name in ("_id", "_rev") else written for name, written in pairs]
        for name, count in Counter(filter(None, keys)).items():
            if count > 1:
                raise BadRequest(
                    f"line {header.line}: {count} columns are named {name!r:.80}: rename one"
                )
        self._columns = [_Column(key, key, options.decimal or decimal) for key in keys]
        labels = [] if self._edited or options.columns else row_labels(sample)
        self._missing = "NA" if labels else ""
        if not self._edited:
            self._rename(labels)
        for name, kind in options.types:
            self._column(name).kind = kind

    def _rename(self, labels: list[int]) -> None:
        # Any other special name is text in a cell, unless --type makes it what it has to be.
        kept = {"_id", "_rev", *SPECIAL.intersection(dict(self._options.types))}
        for index, column in enumerate(self._columns):
            if index in labels:
                column.key = free_name("index", [each.key for each in self._columns])
                self._assume(f"column {index + 1} has no name, and is stored as {column.key!r}")
            elif column.key.startswith("_") and column.key not in kept:
                column.key = free_name(column.key, [each.key for each in self._columns])
                self._assume(renamed_note(column.header, column.key))

    def _column(self, name: str) -> _Column:
        for column in self._columns:
            if name in (column.header, column.key):
                return column
        raise BadRequest(f"--type: there is no column {name!r}, only {self._names!r:.200}")

    def read(self, records: Callable[[], Records], typed: bool = False) -> Iterator[Read]:
        """To infer types, it calls `records` twice. A workbook's are `typed`."""
        if self._options.infer_types and self._edited:
            self._assume(
                "--infer-types is ignored: with _id and _rev, the documents have the types"
            )
        elif self._options.infer_types:
            self._infer(records())
        id_field = self._options.id_field
        renamed = (c.key for c in self._columns if c.header == id_field and c.key != id_field)
        id_key = next(renamed, None)
        for record in self._checked(records()):
            if isinstance(record, Rejected):
                yield record
                continue
            line, cells = record
            try:
                doc = self._document(cells)
            except ValueError as error:
                yield Rejected(line, str(error))
            else:
                size = sum(map(len, map(as_text, cells))) + sum(map(len, doc))
                yield Row(line, doc, size, self._edited, id_key, typed)

    def _checked(self, records: Records) -> Records:
        """Leaves out the empty rows, and rejects those that do not match the header."""
        names = self._names
        for record in records:
            if isinstance(record, Rejected):
                yield record
                continue
            line, cells = record
            if not any(not isinstance(cell, str) or cell.strip(BLANK) for cell in cells):
                continue
            trimmed = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
            cells = trimmed if self._options.trim else cells
            if any(names[len(cells) :]) or any(cell != "" for cell in cells[len(names) :]):
                reason = f"the header has {len(names)} cells, and this row has {len(cells)}"
                yield Rejected(line, reason)
            elif len(names) > 1 and trimmed == names:
                yield Rejected(line, "the row repeats the header")
            else:
                yield line, cells[: len(names)]

    def _infer(self, records: Records) -> None:
        inferences = [Inference(column.decimal) for column in self._columns]
        for record in self._checked(records):
            if not isinstance(record, Rejected):
                for inference, cell in zip(inferences, record[1], strict=False):
                    if cell != self._missing:
                        inference.see(cell)
        for column, inference in zip(self._columns, inferences, strict=True):
            is_id = self._options.id_field in (column.header, column.key)
            if column.kind or is_id or column.key in ("", "_id", "_rev"):
                continue
            if inference.kind != "text":
                column.kind, column.decimal = inference.kind, inference.decimal
                self._assume(f"column {column.key!r:.80} has the type {column.kind}")
            elif inference.in_doubt:
                self._assume(
                    f"column {column.key!r:.80} stays text, because {inference.decimal!r} may set "
                    "off fractions or thousands (see --decimal)"
                )

    def _document(self, cells: Sequence[Cell]) -> Object:
        doc: Object = {}
        for number, (column, cell) in enumerate(zip_longest(self._columns, cells), 1):
            key, cell = column.key, "" if cell is None else cell
            if not key:
                if as_text(cell).strip():
                    raise ValueError(f"column {number} has a value, but no name in the header")
            elif key == "_id" and isinstance(cell, str) and cell != cell.strip():
                raise ValueError(f"the id {cell!r:.60} has spaces around it: add --trim")
            elif cell == "" and (key == "_rev" or (key == "_id" and self._edited)):
                continue
            elif column.kind is None:
                doc[key] = cell
            elif cell and cell == self._missing and column.kind != "text":
                doc[key] = None
                self._assume("NA is a missing value, as R writes it, and is null in typed columns")
            else:
                try:
                    doc[key] = convert(cell, column.kind, column.decimal)
                except ValueError as error:
                    raise ValueError(f"column {key!r}: {cell!r:.60} {error}") from None
        return doc
