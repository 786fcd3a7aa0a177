"""A sheet of an `.xlsx` workbook. Its rows stream, but its distinct texts are all in memory."""

import datetime
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from typing import IO, Any

from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import is_datetime
from openpyxl.utils.escape import unescape
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse

from sofadb.errors import BadRequest, SofaError
from sofadb.transfer.readers import headers
from sofadb.transfer.readers.cells import Cell, as_text
from sofadb.transfer.readers.headers import Sampled
from sofadb.transfer.readers.options import Options
from sofadb.transfer.readers.source import BLANK, Assume, Read, Rejected
from sofadb.transfer.readers.tables import Records, Table
from sofadb.transfer.readers.unpacking import BOMB, Input, is_bomb

_MAX_UNPACKED = 1 << 30
_MAX_PART = 16 << 20
"""For styles and the like, which are parsed whole."""
_MAX_ROWS = 1 << 20
"""As many as the format allows."""
_PADDED = re.compile("0{2,}")
_AS_CSV = "save the sheet as CSV"


def read_workbook(file: Input, options: Options, assume: Assume) -> Iterator[Read]:
    # Its warnings are of features that it could not save again.
    warnings.filterwarnings("ignore", module="openpyxl")
    with file.kept() as kept, _explained():
        size = kept.seek(0, 2)
        sheet = _Sheet(kept, size, options.sheet, assume)
        sample = sheet.sample(options.header_line or 1)
        if not sample:
            if options.header_line:
                raise BadRequest(f"there is no header on line {options.header_line}, or below it")
            return
        if not (options.header_line or options.columns):
            if place := headers.find_header(sample):
                assume(headers.titles_note(sample[:place], sample[place]))
            sample = sample[place or 0 :]
            headers.refuse_doubtful(sample)
        first = sample[0].line + (not options.columns)
        width = len(options.columns or sample[0].cells)
        yield from Table(sample, options, None, assume).read(
            lambda: sheet.records(first, width, lambda share: file.reach(int(share * size))),
            typed=True,
        )


@contextmanager
def _explained() -> Iterator[None]:
    """openpyxl lets out whatever its parsers raise, from `KeyError` to `zlib.error`."""
    try:
        yield
    except SofaError:
        raise
    except Exception as error:
        raise BadRequest(
            f"it is damaged, or no .xlsx workbook: save it again as .xlsx, or {_AS_CSV}"
        ) from error


class _Archive(zipfile.ZipFile):
    """No part unpacks to more than its stated size, so the bounds can be checked beforehand."""

    def check(self, size: int) -> None:
        parts = self.infolist()
        if "[Content_Types].xml" not in self.namelist():
            raise BadRequest(f"it is a zip file, but no .xlsx workbook: unpack it, or {_AS_CSV}")
        if any(part.compress_type > zipfile.ZIP_DEFLATED for part in parts):
            raise zipfile.BadZipFile
        unpacked = sum(part.file_size for part in parts)
        if is_bomb(size, unpacked):
            raise BadRequest(f"{BOMB}: if you trust it, {_AS_CSV}")
        if unpacked > _MAX_UNPACKED:
            raise BadRequest(f"it unpacks to over {_MAX_UNPACKED >> 30} GiB: {_AS_CSV}")

    def read(self, name: str | zipfile.ZipInfo, pwd: bytes | None = None) -> bytes:
        with self.open(name) as part:
            if len(data := part.read(_MAX_PART + 1)) > _MAX_PART:
                raise BadRequest(f"its {name!s:.80} is over {_MAX_PART >> 20} MiB: {_AS_CSV}")
            return data


class _Reader(ExcelReader):
    def read_strings(self) -> None:
        """openpyxl's own drops every `x005F_`, after which an escape and its text look alike."""
        manifest: Any = self.package
        if part := manifest.find(SHARED_STRINGS):
            with self.archive.open(part.PartName[1:]) as strings:
                for _, node in iterparse(strings):
                    if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                        text: Any = Text.from_tree(node)
                        self.shared_strings.append(text.content)
                        node.clear()


def _load(file: IO[bytes], size: int, values: bool) -> Any:
    (archive := _Archive(file)).check(size)
    reader = _Reader(file, read_only=True, data_only=values, keep_links=False)
    reader.archive = archive
    try:
        reader.read()
    except ValueError as error:
        raise error.__cause__ or error from None
    return reader.wb


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    # Some programs state a size that is too small, and cells beyond it would be lost.
    sheet.reset_dimensions()
    for line, row in enumerate(sheet.iter_rows(), 1):
        if line > _MAX_ROWS:
            raise BadRequest(f"the sheet has more than {_MAX_ROWS} rows: {_AS_CSV}")
        yield line, row


class _Sheet:
    def __init__(self, file: IO[bytes], size: int, name: str | None, assume: Assume) -> None:
        self._file, self._size, self._assume = file, size, assume
        sheets = {sheet.title: sheet for sheet in _load(file, size, values=True).worksheets}
        self._lengths = {title: sheet.max_row for title, sheet in sheets.items()}
        if name is None:
            name = self._only(sheets)
        elif name not in sheets:
            raise BadRequest(f"--sheet: there is no sheet {name!r}, only {list(sheets)!r:.200}")
        self._sheet = sheets[name]

    def _only(self, sheets: dict[str, Any]) -> str:
        used = [
            title
            for title, sheet in sheets.items()
            if any(cell.value is not None for _, row in _rows(sheet) for cell in row)
        ]
        shown = [title for title in used if sheets[title].sheet_state == "visible"] or used
        if len(shown) > 1:
            raise BadRequest(f"it has the sheets {shown!r:.200}: name one with --sheet")
        if len(used) > 1:
            self._assume(f"the sheet {shown[0]!r} is read, and no hidden one (see --sheet)")
        return shown[0] if shown else next(iter(sheets))

    def sample(self, first: int) -> list[Sampled]:
        """The first rows that are not empty, all of one width."""
        texts = (
            (line, [as_text(_value(cell)) for cell in row])
            for line, row in islice(_rows(self._sheet), first - 1, None)
        )
        filled = (each for each in texts if "".join(each[1]).strip(BLANK))
        rows = list(islice(filled, headers.SAMPLE_ROWS))
        lines, width = {line for line, _ in rows}, max((len(row) for _, row in rows), default=0)
        return [
            Sampled(line, row + [""] * (width - len(row)), line - 1 not in lines)
            for line, row in rows
        ]

    def records(self, first: int, width: int, on_share: Callable[[float], None]) -> Records:
        length, formulas = self._lengths[self._sheet.title] or _MAX_ROWS, self._formulas()
        for line, row in islice(_rows(self._sheet), first - 1, None):
            on_share(min(1, line / length))
            if blanks := [at for at, cell in enumerate(row) if _may_lack_result(cell)]:
                written = next(cells for number, cells in formulas if number == line)
                if lacking := [written[at] for at in blanks if written[at].data_type == "f"]:
                    yield Rejected(
                        line,
                        f"the formula in {lacking[0].coordinate} has no saved result: "
                        "open the workbook in a spreadsheet, and save it",
                    )
                    continue
            if any(cell.data_type == "e" for cell in row):
                self._assume("cells that show an error, such as #N/A, are stored as that text")
            yield line, [*map(_value, row), *[""] * (width - len(row))]
        on_share(1)

    def _formulas(self) -> Iterator[tuple[int, tuple[Any, ...]]]:
        """openpyxl shows either a formula or its result. This is read only as far as needed."""
        yield from _rows(self._with_formulas)

    @cached_property
    def _with_formulas(self) -> Any:
        return _load(self._file, self._size, values=False)[self._sheet.title]


def _may_lack_result(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and cell is not EMPTY_CELL


def _value(cell: Any) -> Cell:
    value = cell.value
    if value is None or isinstance(value, str):
        return _text(value or "")
    if isinstance(value, bool):
        return value
    if isinstance(value, int):
        # The format 00000 is how a sheet keeps the zeros of a postcode.
        code = cell.number_format
        return f"{value:0{len(code)}}" if _PADDED.fullmatch(code) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else "#NUM!"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if not isinstance(value, datetime.datetime | datetime.time):
        return str(value)
    at_midnight = isinstance(value, datetime.datetime) and value.time() == datetime.time()
    if at_midnight and is_datetime(cell.number_format.lower()) == "date":
        return value.isoformat().partition("T")[0]
    return value.isoformat(timespec="milliseconds" if value.microsecond else "seconds")


def _text(text: str) -> str:
    """A workbook spells what XML cannot hold as `_x000D_`, in UTF-16."""
    if "_x" not in text:
        return text
    return unescape(text).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
