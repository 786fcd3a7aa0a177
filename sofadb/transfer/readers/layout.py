"""Finding the delimiter and the header of a table, or saying which option would settle them."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

import msgspec

from sofadb.errors import BadRequest
from sofadb.transfer.readers.source import BLANK

_DELIMITERS = ",;\t|"
_SAMPLE_ROWS = 50
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d[\d.,/:-]*")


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


def find_layout(head: str, options: CsvOptions) -> Layout:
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
    if not (options.header_line or options.columns):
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
        if _NUMBER.fullmatch(name):
            raise _no_header(line, f"{name!r} looks like a value, not like a column's name")


def _no_header(line: int, cause: str) -> BadRequest:
    return BadRequest(
        f"line {line} may not be the header: {cause}. "
        "Name the header's line with --header-line N, or use --columns if there is none"
    )
