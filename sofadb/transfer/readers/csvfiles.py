"""CSV and its relatives: telling the delimiter, and cutting the text into cells."""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice

import msgspec

from sofadb.errors import BadRequest
from sofadb.transfer.readers import headers
from sofadb.transfer.readers.headers import Sampled
from sofadb.transfer.readers.options import Options
from sofadb.transfer.readers.source import BLANK, MAX_ROW, TOO_LONG, Assume, Read, Rejected, Source
from sofadb.transfer.readers.tables import Records, Table

_MAX_CELL = 8 << 20
_DELIMITERS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"(?:([ ,;\t|])"[^"]*")*')
"""A header as R writes it."""


class _Layout(msgspec.Struct, frozen=True):
    delimiter: str
    sample: list[Sampled]
    """From the header on, or with `--columns`, from the first row."""
    padded: bool
    """A space follows every delimiter of the header, so it is not part of a cell."""


def read_csv(
    source: Source, again: Callable[[], Source], options: Options, assume: Assume
) -> Iterator[Read]:
    layout = _find_layout(source.head, options, assume)
    header = layout.sample[0]
    if not options.columns and (fault := source.fault("".join(header.cells))):
        raise BadRequest(f"line {header.line}: {fault}")
    # Spreadsheets choose another delimiter where the comma is the decimal mark.
    decimal = "." if layout.delimiter in ", " else None
    sources = chain([source], iter(again, None))
    table = Table(layout.sample, options, decimal, assume)
    return table.read(lambda: _records(next(sources), layout, not options.columns))


def is_table(head: str) -> bool:
    """Whether a text that might be anything has rows of several cells."""
    lines, line, delimiters = _beginning(head, Options())
    samples = [_sample(lines, line, each) for each in delimiters]
    return any(headers.fits(rows[at:]) for rows in samples for at in range(len(rows[:-1]))) or any(
        _lacks_corner(lines, rows, each) for each, rows in zip(delimiters, samples, strict=True)
    )


def _records(source: Source, layout: _Layout, has_header: bool) -> Records:
    first = layout.sample[0].line
    lines = islice(source.lines(), first - 1, None)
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
                if (line := taken[0][0]) != first or not has_header:
                    fault = source.fault("".join(cells))
                    yield Rejected(line, fault) if fault else (line, cells)
                taken.clear()
            return
        except csv.Error:
            line = taken[0][0]
            reason = (
                'a quote is misplaced or not closed (within quotes, write it as ""), '
                f"or a cell is too long (over {_MAX_CELL >> 20} MiB)"
            )
            if line == first:
                raise BadRequest(f"line {line}: {reason}") from None
            yield Rejected(line, reason)
            # A stray quote has swallowed the lines below it, which are rows of their own.
            again.extendleft(reversed(taken[1:]))
            taken.clear()


def _find_layout(head: str, options: Options, assume: Assume) -> _Layout:
    """The delimiter and the header. In doubt, it says which option would settle them."""
    lines, line, delimiters = _beginning(head, options)
    samples = {each: _sample(lines, line, each) for each in delimiters}
    told = bool(options.header_line or options.columns)
    for each, rows in samples.items():
        if not options.columns and _lacks_corner(lines, rows, each):
            rows[0].cells.insert(0, "")
    delimiter, place = (None, 0) if told else _find_header(samples)
    if delimiter is None:
        delimiter = _choose(line, samples, told)
    rows = samples[delimiter]
    if place:
        assume(headers.titles_note(rows[:place], rows[place]))
    rows = rows[place:]
    cells = rows[0].cells
    if padded := len(cells) > 1 and all(cell.startswith(" ") for cell in cells[1:]):
        rows = _sample(lines, rows[0].line, delimiter, padded)
    if not told:
        headers.refuse_doubtful(rows)
    return _Layout(delimiter, rows, padded)


def _beginning(head: str, options: Options) -> tuple[list[str], int, str]:
    """The lines, the number of the first that may be the header, and the possible delimiters."""
    lines = head.split("\n")
    delimiter, line = options.delimiter, 1
    if declared := _DECLARED.fullmatch(lines[0]):
        delimiter, line = delimiter or declared[1], 2
    line = options.header_line or line
    while line <= len(lines) and not lines[line - 1].strip(BLANK + _DELIMITERS + '"'):
        line += 1
    if line > len(lines):
        raise BadRequest(f"there is no header on line {options.header_line or 1}, or below it")
    quoted = _QUOTED.fullmatch(lines[line - 1])
    return lines, line, delimiter or (" " if quoted and quoted[1] == " " else _DELIMITERS)


def _sample(lines: list[str], line: int, delimiter: str, padded: bool = False) -> list[Sampled]:
    csv.field_size_limit(_MAX_CELL)
    text = io.StringIO("\n".join(lines[line - 1 :]))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=padded)
    rows: list[Sampled] = []
    start, gap = line, False
    # The reader proper reports a bad row, with its line.
    with suppress(csv.Error):
        for cells in reader:
            if filled := "".join(cells).strip(BLANK):
                rows.append(Sampled(start, cells, gap))
            start, gap = line + reader.line_num, not filled
            if len(rows) == headers.SAMPLE_ROWS:
                break
    return rows or [Sampled(line, [""], False)]


def _lacks_corner(lines: list[str], rows: list[Sampled], delimiter: str) -> bool:
    """R's `write.table` puts a label before each row, and no cell for it in the header."""
    header, *below = rows
    if not below or below[0].after_gap or not all(header.names):
        return False
    labels = [row.cells[0] for row in below]
    if (
        any(len(row.cells) != len(header.cells) + 1 for row in below)
        or not any(row.names[-1] for row in below)
        or len(set(labels) - {""}) < len(labels)
        or headers.heads_values(below)
    ):
        return False
    # A title, or a header that lacks its last name, is one cell short too.
    if labels == [str(number + 1) for number in range(len(labels))]:
        return len(header.cells) > 1 or lines[header.line - 1].startswith('"')
    quoted = _QUOTED.fullmatch(lines[header.line - 1]) and lines[below[0].line - 1][0] == '"'
    return len(header.cells) > 1 and bool(quoted or delimiter == "\t")


def _find_header(samples: dict[str, list[Sampled]]) -> tuple[str | None, int]:
    """The delimiter with which there is a clear header, and that header's place."""
    places = {each: headers.find_header(rows) for each, rows in samples.items()}
    plain = [each for each, place in places.items() if place == 0]
    titled = {each: place for each, place in places.items() if place}
    for each, place in list(titled.items()):
        # A row that fits the first line as well is data, with that other delimiter in a cell.
        line = samples[each][place].line
        for first, *rows in (samples[other] for other in plain):
            if any(row.line == line and len(row.cells) == len(first.cells) for row in rows):
                titled.pop(each, None)
    lines = {each: samples[each][place].line for each, place in titled.items()}
    found = [each for each in titled if lines[each] == min(lines.values())] or plain
    if len(found) > 1:
        raise _which_delimiter(samples[found[0]][titled.get(found[0], 0)].line, found)
    return (found[0], titled.get(found[0], 0)) if found else (None, 0)


def _choose(line: int, samples: dict[str, list[Sampled]], told: bool) -> str:
    """The delimiter, if the first line is to be the header."""
    fitting = [each for each, rows in samples.items() if headers.fits(rows)]
    if not (fitting or told):
        for rows in samples.values():
            headers.refuse_doubtful(rows)
    fitting = fitting or [each for each, rows in samples.items() if len(rows[0].cells) > 1]
    if len(fitting) > 1:
        raise _which_delimiter(line, fitting)
    return fitting[0] if fitting else next(iter(samples))


def _which_delimiter(line: int, delimiters: list[str]) -> BadRequest:
    choices = " or ".join(map(repr, delimiters))
    return BadRequest(f"line {line}: the delimiter may be {choices}: name it with --delimiter")
