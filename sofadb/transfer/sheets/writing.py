"""Writing a table as CSV, TSV or a workbook."""

import asyncio
import codecs
import re
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import BinaryIO, Protocol

from sofadb import jsontext
from sofadb.errors import SetupError, TooLarge
from sofadb.jsontext import Json, Object
from sofadb.merge.values import is_number
from sofadb.transfer.sheets.cells import id_text, marked, marked_name, text_of
from sofadb.transfer.sheets.columns import Columns, Path, data_of, in_cell, name_of, value_at
from sofadb.transfer.sheets.rewrites import DIGITS, MAX_CELL, may_be_rewritten
from sofadb.wording.system import os_cause

MAX_ROWS = 1_048_576
"""Those of a worksheet, with the header."""

_DELIMITERS = {"csv": ",", "tsv": "\t"}
FORMATS = (*_DELIMITERS, "xlsx")
_BATCH_BYTES = 256 << 10
_NEEDS_QUOTES = re.compile(r'[,;|\t"\n]|^\s|\s$')
"""Any delimiter, since a spreadsheet may split at several, and take the rest for a formula."""
_TEXT_FORMAT = "@"


class _Writer(Protocol):
    def row(self, doc_id: str, values: list[Json]) -> None: ...

    def finish(self) -> None: ...

    def close(self) -> None:
        """Comes last, also after a failure."""


class Table:
    """The header depends on every document, so they wait in a temporary file."""

    def __init__(self, form: str, fields: list[Path] | None, waiting: BinaryIO) -> None:
        self._form, self._fields, self._waiting = form, fields, waiting
        self._columns = Columns(fields)
        self._rows = 1

    def add(self, doc: Object) -> None:
        self._rows += 1
        if self._form == "xlsx" and self._rows > MAX_ROWS:
            raise TooLarge(
                f"a worksheet holds {MAX_ROWS - 1} documents, and there are more: "
                "choose some with --selector, or export CSV"
            )
        self._columns.add(data := data_of(doc, self._fields))
        try:
            self._waiting.write(jsontext.encode([doc["_id"], doc["_rev"], data]) + b"\n")
        except OSError as error:
            raise SetupError(
                f"cannot write a temporary file in {tempfile.gettempdir()}: {os_cause(error)}; "
                "set TMPDIR to a folder with room for the documents"
            ) from None

    async def write(
        self, file: BinaryIO, with_bom: bool, progress: Callable[[int], object]
    ) -> None:
        paths = self._columns.paths()
        names = ["_id", "_rev", *map(name_of, paths)]
        writer: _Writer
        if self._form == "xlsx":
            writer = _Workbook(file, names, [True, True, *map(self._columns.is_text, paths)])
        else:
            writer = _Delimited(file, names, _DELIMITERS[self._form], with_bom)

        def write_some() -> int:
            lines = self._waiting.readlines(_BATCH_BYTES)
            for doc_id, rev, data in map(jsontext.decode, lines):
                writer.row(doc_id, [rev, *(in_cell(value_at(data, path)) for path in paths)])
            return len(lines)

        self._waiting.seek(0)
        # One thread, so that closing waits for the rows that Ctrl-C has interrupted.
        with ThreadPoolExecutor(1) as thread:
            try:
                while count := await asyncio.wrap_future(thread.submit(write_some)):
                    progress(count)
                await asyncio.wrap_future(thread.submit(writer.finish))
            finally:
                thread.submit(writer.close)


@contextmanager
def new_table(form: str, fields: list[Path] | None) -> Iterator[Table]:
    with tempfile.TemporaryFile() as waiting:
        yield Table(form, fields, waiting)


class _Delimited:
    def __init__(self, file: BinaryIO, names: list[str], delimiter: str, with_bom: bool) -> None:
        self._file, self._delimiter = file, delimiter
        if with_bom:
            file.write(codecs.BOM_UTF8)
        self._write([_quoted(marked_name(name, calculated=True)) for name in names])

    def row(self, doc_id: str, values: list[Json]) -> None:
        first = _quoted(marked_name(id_text(doc_id), calculated=True))
        self._write([first, *map(self._cell, values)])

    def _cell(self, value: Json) -> str:
        text = text_of(value)
        if type(value) is not str:
            return _quoted(text)
        # With its quotes, a spreadsheet can be told to keep 007 as text.
        return _quoted(marked(text, calculated=True), may_be_rewritten(text))

    def _write(self, texts: list[str]) -> None:
        self._file.write(f"{self._delimiter.join(texts)}\r\n".encode())

    def finish(self) -> None:
        pass

    def close(self) -> None:
        pass


def _quoted(text: str, always: bool = False) -> str:
    return '"' + text.replace('"', '""') + '"' if always or _NEEDS_QUOTES.search(text) else text


class _Workbook:
    def __init__(self, file: BinaryIO, names: list[str], is_text: list[bool]) -> None:
        # Imported here, because it would slow the start of every other export.
        from openpyxl import Workbook
        from openpyxl.cell import WriteOnlyCell
        from openpyxl.utils import get_column_letter

        self._file, self._names, self._new_cell = file, names, WriteOnlyCell
        self._book = Workbook(write_only=True)
        self._sheet = self._book.create_sheet("Documents")
        self._sheet.freeze_panes = "B2"
        for number, name in enumerate(names, 1):
            column = self._sheet.column_dimensions[get_column_letter(number)]
            column.width = min(max(14, len(name) + 2), 50)
            if is_text[number - 1]:
                # So that 008, typed into an empty cell, keeps its zeros.
                column.number_format = _TEXT_FORMAT
        self._sheet.append([self._text(name, "the header", name) for name in names])

    def row(self, doc_id: str, values: list[Json]) -> None:
        first = self._text(id_text(doc_id), doc_id, "_id")
        pairs = zip(values, self._names[1:], strict=True)
        self._sheet.append([first, *(self._cell(value, doc_id, name) for value, name in pairs)])

    def _cell(self, value: Json, doc_id: str, name: str) -> object:
        if type(value) is bool or (is_number(value) and _fits(value)):
            return value
        return self._text(text, doc_id, name) if (text := text_of(value)) else None

    def _text(self, text: str, doc_id: str, name: str) -> object:
        text = marked(text, calculated=False)
        if (length := len(text.encode("utf-16-le")) // 2) > MAX_CELL:
            raise TooLarge(
                f"{name!r:.60} of {doc_id!r:.60} has {length} characters, and a workbook's cell "
                f"holds {MAX_CELL}: leave it out with --fields or --selector, or export CSV"
            )
        cell = self._new_cell(self._sheet, text)
        # Left to itself, the library makes a formula of =1+1 and an error of #N/A.
        cell.data_type, cell.number_format = "s", _TEXT_FORMAT
        return cell

    def finish(self) -> None:
        self._book.save(self._file)

    def close(self) -> None:
        if not self._sheet.closed:
            self._sheet.close()


def _fits(number: float) -> bool:
    """Larger and smaller numbers go as text, to keep their digits."""
    return bool(number == 0 or 10**-DIGITS < abs(number) < 10**DIGITS)
